//! How sixhop starts and ends.

use anyhow::{Context, Result, ensure};
use sixhop_netns::{PATIENCE, wait_until};

use super::{Outcome, carries};
use crate::catalog::Kernel;
use crate::config::Config;
use crate::network::LAN;
use crate::router::Router;
use crate::testbed::Testbed;

const CAPABILITIES: &str = "-all,+net_admin,+net_raw,+bpf,+ipc_lock";

/// An operator's IPv6 settings, which the kernel forgets when sixhop turns its IPv6 off. `$verb` is
/// `add` or `delete`.
const OPERATORS_SETTINGS: &str = "
    ip -6 address $verb fd00:1::1/64 dev $device
    ip -6 route $verb fd00:2::/64 via fe80::2 dev $device metric $(cat /sys/class/net/$device/ifindex)
    ip -6 neighbor $verb fd00:1::3 lladdr 02:00:00:00:00:03 dev $device
    ip -6 neighbor $verb proxy fd00:1::4 dev $device";

/// Prints all that sixhop may change on a device and on the NIC under it.
const DEVICE_STATE: &str = "
    for name in $(echo $nic $device | tr ' ' '\\n' | uniq); do
        ip link show $name
        grep -H . /sys/class/net/$name/flags /sys/class/net/$name/gro_flush_timeout \
            /sys/class/net/$name/napi_defer_hard_irqs /proc/sys/net/ipv6/conf/$name/disable_ipv6
        ethtool -k $name | grep -v fixed || true
        ethtool -l $name 2>&1 || true
        ethtool -g $name 2>&1 || true
    done
    ip -6 -oneline address show dev $device
    ip -6 route show dev $device
    ip -6 neighbor show dev $device nud permanent
    ip -6 neighbor show proxy dev $device
    ip -0 maddress show dev $device";

pub fn ordinary_user(router: &mut Router) -> Result<Outcome> {
    router.stop()?;
    // As for the service, the control socket is where root's commands look for it.
    router.testbed.guest.run("mkdir -p /run/sixhop; chown -R 1000 /run/sixhop")?;
    let config = Config::global("# As an ordinary user.");
    let mut outcome = Outcome::Passed;
    router.launcher = as_user(CAPABILITIES);
    if let Some(error) = router.try_start(&config)? {
        // An old verifier lets a program compare packet pointers only with CAP_PERFMON.
        let explained = router.testbed.kernel == Kernel::Oldest && error.contains("cap_perfmon");
        ensure!(explained, "sixhop did not start: {error}");
        router.launcher = as_user(&format!("{CAPABILITIES},+perfmon"));
        router.start(&config)?;
        outcome = Outcome::Found("+perfmon".into());
    }
    router.connect_hosts()?;
    carries(router, 1500)?;
    router.stop()?;
    router.launcher.clear();
    router.testbed.guest.run("rm -r /run/sixhop")?;
    Ok(outcome)
}

/// Returns the words that run a program as an ordinary user with these capabilities.
fn as_user(capabilities: &str) -> String {
    format!(
        "SIXHOP_SOCKET=/run/sixhop/sixhop.sock XDG_RUNTIME_DIR=/run \
         /usr/bin/setpriv --reuid 1000 --regid 1000 --clear-groups \
         --inh-caps {capabilities} --ambient-caps {capabilities} --bounding-set {capabilities}"
    )
}

pub fn stop(router: &mut Router) -> Result<Outcome> {
    restores_devices(router, |router, config| router.use_config(config))
}

pub fn kill(router: &mut Router) -> Result<Outcome> {
    restores_devices(router, |router, config| {
        router.start(config)?;
        router.signal("KILL")?;
        router.use_config(config).context("after SIGKILL")?;
        carries(router, 1400)
    })
}

/// Calls `run` with a configuration that changes much on a device, stops sixhop, and compares the
/// devices with their earlier state.
fn restores_devices(
    router: &mut Router,
    run: impl FnOnce(&mut Router, &Config) -> Result<()>,
) -> Result<Outcome> {
    router.stop()?;
    let testbed = &router.testbed;
    // An earlier stop may have left LRO off, where the driver has it.
    testbed.on_both_sides(&format!(
        "ethtool -K $nic lro on || true; verb=add; {OPERATORS_SETTINGS}"
    ))?;
    testbed.guest.wait_until(
        "the kernel's addresses",
        "test -z \"$(ip -6 address show tentative; ip link | grep NO-CARRIER)\"",
    )?;
    let before = device_state(testbed)?;

    let poll = if testbed.kernel > Kernel::Oldest { "busy" } else { "adaptive" };
    let config = Config { global: format!("poll = {poll:?}"), ..Config::interface("mtu = 1400") };
    run(router, &config)?;
    router.stop()?;

    let testbed = &router.testbed;
    let mut difference = String::new();
    wait_until("the devices to be as they were", PATIENCE, || {
        difference = differing_lines(&before, &device_state(testbed)?);
        Ok(difference.is_empty())
    })
    .with_context(|| format!("changed: {difference}"))?;
    let ping = format!("ping -c 1 -w 30 {}", LAN.ipv4(1));
    testbed.lan.namespace.run(&ping).context("the kernel does not receive after the stop")?;
    testbed.on_both_sides(&format!("verb=delete; {OPERATORS_SETTINGS}"))?;
    Ok(Outcome::Passed)
}

/// Returns the lines of [`DEVICE_STATE`] for both sides.
fn device_state(testbed: &Testbed) -> Result<Vec<String>> {
    let text = testbed.on_both_sides(DEVICE_STATE)?;
    Ok(text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect())
}

/// Lists the lines that one state has more often than the other.
fn differing_lines(before: &[String], after: &[String]) -> String {
    let mut added = after.to_vec();
    let mut changes = Vec::new();
    for line in before {
        match added.iter().position(|other| other == line) {
            Some(index) => drop(added.remove(index)),
            None => changes.push(format!("was `{line}`")),
        }
    }
    changes.extend(added.iter().map(|line| format!("is `{line}`")));
    changes.join(", ")
}
