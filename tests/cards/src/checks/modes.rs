//! The modes in which AF_XDP runs, and the queues that it binds.

use anyhow::{Context, Result, ensure};

use super::{Outcome, carries};
use crate::catalog::{Kernel, Mode};
use crate::config::Config;
use crate::network::{LAN, WAN};
use crate::router::Router;

pub fn automatic(router: &mut Router) -> Result<Outcome> {
    router.use_config(&Config::default())?;
    let mode = router.mode(LAN)?.min(router.mode(WAN)?);
    let expected = router.testbed.card.expected_mode(router.testbed.kernel);
    ensure!(mode >= expected, "the mode is {}, and not {}", mode.name(), expected.name());
    if let Some(reason) = router.testbed.card.refusal {
        let shown = router.testbed.guest.run("sixhop interface")?;
        ensure!(router.log()?.contains(reason), "the log lacks the kernel's reason, `{reason}`");
        ensure!(shown.contains(reason), "`sixhop interface` lacks the kernel's reason, `{reason}`");
    }
    Ok(Outcome::Found(mode.name().into()))
}

pub fn busy(router: &mut Router) -> Result<Outcome> {
    router.stop()?;
    if let Some(error) = router.try_start(&Config::global(r#"poll = "busy""#))? {
        let too_old = router.testbed.kernel == Kernel::Oldest && error.contains("5.11");
        ensure!(too_old, "sixhop did not start: {error}");
        return Ok(Outcome::NotApplicable(error));
    }
    router.connect_hosts()?;
    carries(router, 1500)?;
    Ok(Outcome::Passed)
}

pub fn forced(router: &mut Router) -> Result<Outcome> {
    for mode in [Mode::Generic, Mode::Copy, Mode::ZeroCopy] {
        force(router, mode).with_context(|| format!("xdp_mode = {:?}", mode.name()))?;
    }
    Ok(Outcome::Passed)
}

fn force(router: &mut Router, mode: Mode) -> Result<()> {
    let best = router.testbed.card.expected_mode(router.testbed.kernel);
    router.stop()?;
    let config = Config::interface(&format!("xdp_mode = {:?}", mode.name()));
    if let Some(error) = router.try_start(&config)? {
        ensure!(mode > best, "the driver has this mode, but sixhop did not start: {error}");
        ensure!(error.contains(mode.name()), "the error does not name the mode: {error}");
        return Ok(());
    }
    let running = router.mode(LAN)?;
    ensure!(running == mode, "the mode is {}", running.name());
    router.connect_hosts()?;
    carries(router, 1500)
}

/// A multi-queue TAP device allocates 256 queues, and uses one for each open file. Here a second
/// sixhop holds one file. Before Linux 6.8 the device has no `ethtool -l`, like ixgbevf and sfc.
pub fn allocated_queues(router: &mut Router) -> Result<Outcome> {
    if router.testbed.card.name != "virtio" {
        return Ok(Outcome::Skipped);
    }
    router.stop()?;
    let guest = &router.testbed.guest;
    // The old log must go first, or its "ready" line would be taken for that of a new node.
    guest.run("rm -f /run/router.log; modprobe tun; ip tuntap add tap0 mode tap multi_queue")?;
    for (driver, address) in [("tap", "fd00::1"), ("xdp", "fd00::2")] {
        guest
            .run(&format!(
            "SIXHOP_SOCKET=/run/{driver}.sock sixhop run --{driver} tap0 --address {address}/64 \
                 >/run/router.log 2>&1 &
             echo $! >/run/{driver}.pid
             until grep -qs ' ready\\|^ready' /run/router.log; do kill -0 $!; sleep 0.1; done
             mv /run/router.log /run/earlier.log"
        ))
            .with_context(|| format!("sixhop did not start with `--{driver}`"))?;
    }
    // Older kernels report the carrier up to a second late, and a node is ready without it.
    guest.wait_until("a reply", "SIXHOP_SOCKET=/run/xdp.sock sixhop ping -c 1 -W 2 fd00::1")?;
    guest.run("kill $(cat /run/xdp.pid /run/tap.pid)")?;
    guest.wait_until("both nodes to stop", "! pidof sixhop")?;
    guest.run("ip link delete tap0")?;
    Ok(Outcome::Passed)
}
