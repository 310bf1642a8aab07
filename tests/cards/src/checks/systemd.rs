//! The Debian package and its service, under a systemd that boots before the NICs exist.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{PATIENCE, command, output, wait_until};

use super::{Outcome, carries};
use crate::catalog::{CARDS, Card, Kernel};
use crate::config::Config;
use crate::guest::{Cache, Guest, Image};
use crate::network::Side;
use crate::router::Router;
use crate::testbed::Testbed;

pub const NAME: &str = "systemd";
pub const CLAIM: &str = "the service waits for late NICs, survives a crash, and is purged cleanly";
pub const CARD: &Card = &CARDS[0];

const BUILD_DEB: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../apps/packaging/build-deb");

/// systemd's default is to give up after this many failures in ten seconds.
const START_LIMIT: u32 = 5;

pub fn run(cache: &Cache, image: &Image, kernel: Kernel, program: &Path) -> Result<Outcome> {
    let guest = boot_with_service(cache, image, program)?;
    keeps_trying(&guest).with_context(|| journal(&guest))?;
    let mut router = Router::new(Testbed::plug(guest, kernel, CARD)?);
    let result = serves(&mut router).and_then(|()| is_removed_cleanly(&mut router));
    result.with_context(|| journal(&router.testbed.guest))?;
    Ok(Outcome::Passed)
}

/// Installs the package in a Debian system, enables the service, and then starts that systemd.
fn boot_with_service(cache: &Cache, image: &Image, program: &Path) -> Result<Guest> {
    let root = cache.fetch("debian")?.join("root.img");
    let mut build = command(BUILD_DEB);
    build.arg(program).arg(image.directory.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = output(&mut build, 5 * PATIENCE)?.success()?.trim().to_owned();
    let length = fs::metadata(&package)?.len();
    let disk = |file: &str| {
        let file = file.replace(',', ",,");
        ["-drive".into(), format!("file={file},format=raw,if=virtio,snapshot=on")]
    };
    let guest = Guest::boot(image, &[disk(&root.to_string_lossy()), disk(&package)].concat())?;

    // The Debian system has no modules.
    guest.run(&format!(
        "for module in crc32c_generic ext4 tun virtio_blk {}; do modprobe -q $module || true; done
         mount -t ext4 /dev/vda /mnt
         head -c {length} /dev/vdb >/mnt/sixhop.deb
         cp /bin/agent /mnt/usr/local/bin
         PATH=$PATH:/usr/sbin:/sbin chroot /mnt /usr/bin/dpkg --install /sixhop.deb",
        CARD.module
    ))?;
    guest.write("/mnt/etc/sixhop/sixhop.toml", &Config::default().text(Side::nic))?;
    guest.write(
        "/mnt/etc/systemd/system/agent.service",
        include_str!("../../guest/agent.service"),
    )?;
    // Under emulation, failures are too slow to reach the start limit in its default interval. A
    // unit's own setting takes precedence.
    guest.run("echo DefaultStartLimitIntervalSec=1h >>/mnt/etc/systemd/system.conf")?;
    guest.run("chroot /mnt systemctl enable agent sixhop")?;
    // The answer comes from the agent that systemd starts.
    guest.run("kill $$").with_context(|| format!("systemd did not start: {}", guest.console()))?;
    Ok(guest)
}

fn keeps_trying(guest: &Guest) -> Result<()> {
    wait_until("the service to try again and again", 3 * PATIENCE, || {
        ensure!(!guest.try_run("sleep 1; systemctl is-failed sixhop")?.0, "systemd gave up");
        Ok(restarts(guest)? > START_LIMIT)
    })
}

fn serves(router: &mut Router) -> Result<()> {
    wait_for_traffic(router).context("after the NICs were plugged in")?;
    let guest = &router.testbed.guest;
    guest.run("systemctl reload sixhop")?;

    let before = restarts(guest)?;
    guest.run("systemctl kill --signal KILL sixhop")?;
    wait_until("systemd to restart the service", PATIENCE, || Ok(restarts(guest)? > before))?;
    wait_for_traffic(router).context("after a crash")?;

    let stop = "systemctl stop sixhop; cat /proc/sys/net/ipv6/conf/eth?/disable_ipv6";
    let disabled = router.testbed.guest.run(stop)?;
    ensure!(disabled == "0\n0\n", "the stop after a crash left the kernel's IPv6 off");
    router.use_config(&Config::default()).context("by hand, after the service has run")?;
    router.stop()
}

/// Purges the package while a crash has left the service's files in /run.
fn is_removed_cleanly(router: &mut Router) -> Result<()> {
    let guest = &router.testbed.guest;
    guest.run("systemctl start sixhop").context("after a run by hand")?;
    guest.run(
        "echo invalid >/etc/sixhop/sixhop.toml; systemctl kill --signal KILL sixhop
         rm /sixhop.deb",
    )?;
    guest
        .wait_until("an invalid configuration to end the retries", "systemctl is-failed sixhop")?;
    let left = guest.run(
        "dpkg --purge sixhop >/dev/null
         find /etc /run/sixhop* /usr/bin /usr/lib/systemd /var/lib/sixhop* -name '*sixhop*' 2>/dev/null || true
         systemctl list-units --all --no-legend 'sixhop*'",
    )?;
    ensure!(left.is_empty(), "the purge left {left}");
    Ok(())
}

fn wait_for_traffic(router: &mut Router) -> Result<()> {
    router.testbed.guest.wait_until("the service", "sleep 0.5; systemctl is-active sixhop")?;
    router.connect_hosts()?;
    carries(router, 1500)
}

fn restarts(guest: &Guest) -> Result<u32> {
    Ok(guest.run("systemctl show --property NRestarts --value sixhop")?.trim().parse()?)
}

/// Prints the service's journal, and returns the context for an error.
fn journal(guest: &Guest) -> &'static str {
    let journal = guest.run("journalctl --unit sixhop --lines 30 --no-pager");
    eprintln!("{}", journal.unwrap_or_else(|_| guest.console()));
    "sixhop.service"
}
