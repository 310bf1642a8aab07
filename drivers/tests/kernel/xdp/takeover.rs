//! What AF_XDP changes on a device, and restores.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use sixhop_drivers::{Driver, Options};
use sixhop_netns::{Namespace, PATIENCE, Process, Signal, wait_until};

use super::{eth0, on_cable};
use crate::rig::*;

const DISABLED: &str = "net.ipv6.conf.eth0.disable_ipv6";

fn demanding() -> Options {
    Options { mtu: Some(1400), busy_poll: true, ..eth0() }
}

/// Configures the device as an operator might have, and returns how it then looks.
fn configure(home: &Namespace) -> Result<Vec<String>> {
    for line in [
        "ip address add 192.0.2.1/24 dev eth0",
        "ip address add fd00::1/64 dev eth0",
        "ip address add fd00:1::1/64 dev eth0 nodad noprefixroute",
        "ip route add default via fd00::2",
        "ip route add fd00:2::/48 dev eth0 metric 7 table 9",
        "ip route add fd00:3::/48 nexthop via fd00::3 nexthop via fd00::4 weight 2",
        "ip neighbor add fd00::5 lladdr 02:00:00:00:00:05 dev eth0",
        "ip neighbor add proxy fd00::6 dev eth0",
    ] {
        home.run(line)?;
    }
    settings(home)?;
    home.run("ip route add fd00:4::/48 via fd00::2 src fd00::1")?;
    settings(home)
}

/// The device's settings, once DAD has finished.
fn settings(home: &Namespace) -> Result<Vec<String>> {
    wait_until("DAD", PATIENCE, || {
        let addresses = home.run("ip -6 address show dev eth0")?;
        Ok(addresses.contains("fe80:") && !addresses.contains("tentative"))
    })?;
    let mut all = home.run("ip address show dev eth0")?;
    all += &home.run("ip -6 route show table all")?;
    all += &home.run("ip -6 neighbor show nud permanent")?;
    all += &home.run("ip -6 neighbor show proxy")?;
    all += &home.run("ethtool --show-offload eth0")?;
    all += &deferral(home)?;
    let mut lines: Vec<_> = all.lines().map(String::from).collect();
    lines.sort();
    Ok(lines)
}

fn deferral(home: &Namespace) -> Result<String> {
    let script = "mount -t sysfs sysfs /sys && cd /sys/class/net/eth0 && \
                  cat napi_defer_hard_irqs gro_flush_timeout";
    sixhop_netns::output(home.command("unshare").args(["-m", "sh", "-c", script]), PATIENCE)?
        .success()
}

fn has_tools() -> bool {
    sixhop_netns::require(&["ethtool", "unshare"].map(sixhop_netns::Need::Program))
}

#[test]
fn a_stop_restores_everything_and_ipv4_never_notices() -> Result<()> {
    if !has_tools() {
        return Ok(());
    }
    on_cable(1, |cable| {
        let before = configure(&cable.home)?;
        cable.away.run("ip address add 192.0.2.2/24 dev eth0")?;
        let ours = cable.home.enter(|| UdpSocket::bind("192.0.2.1:7"))??;
        let theirs = cable.away.enter(|| UdpSocket::bind("192.0.2.2:7"))??;
        ours.set_read_timeout(Some(PATIENCE))?;
        let ipv4 = || theirs.send_to(b"four", "192.0.2.1:7").and_then(|_| ours.recv(&mut [0; 9]));

        let (device, worker) = cable.start(demanding())?;
        assert_eq!(cable.home.sysctl(DISABLED)?, "1");
        assert_eq!(deferral(&cable.home)?, "2\n200000\n");
        assert!(cable.home.run("ethtool -k eth0")?.contains("rx-vlan-offload: off"));
        assert_eq!(ipv4()?, 4);
        drop((worker, device));
        assert_eq!(settings(&cable.home)?, before);
        assert_eq!(ipv4()?, 4);
        Ok(())
    })
}

/// The process that the next test kills.
#[test]
#[ignore = "another test runs it"]
fn victim() -> Result<()> {
    if std::env::var_os("SIXHOP_TEST_VICTIM").is_some() {
        let mut device = Driver::Xdp.open(&demanding())?;
        let mut pool = sixhop_drivers::Pool::for_worker(0, [&*device])?;
        let _port = device.port(0, &mut pool, &sixhop_drivers::Poller::new()?.waker())?;
        println!("holding the device");
        std::thread::sleep(PATIENCE);
    }
    Ok(())
}

#[test]
fn the_start_after_a_kill_works_and_its_stop_restores_everything() -> Result<()> {
    if !has_tools() {
        return Ok(());
    }
    on_cable(1, |cable| {
        let before = configure(&cable.home)?;
        let mut command = cable.home.command(std::env::current_exe()?);
        command.args(["xdp::takeover::victim", "--exact", "--ignored", "--nocapture"]);
        let mut victim = Process::spawn(command.env("SIXHOP_TEST_VICTIM", "1"))?;
        victim.wait_for_line("holding the device", PATIENCE)?;
        victim.signal(Signal::KILL)?;

        let (device, mut worker) = cable.start(eth0())?;
        assert_carries(&mut worker, &cable.peer, &frames(0..10, 64))?;
        drop((worker, device));
        assert_eq!(settings(&cable.home)?, before);
        Ok(())
    })
}

#[test]
fn restarts_in_a_row_work_even_with_frames_lost() -> Result<()> {
    on_cable(2, |cable| {
        for _ in 0..10 {
            let (device, mut worker) = cable.start(eth0())?;
            assert_carries(&mut worker, &cable.peer, &frames(0..1, 64))?;
            drop((worker, device));
        }
        Ok(())
    })
}

#[test]
fn a_second_instance_is_refused_and_disturbs_nothing() -> Result<()> {
    on_cable(1, |cable| {
        let (mut device, mut worker) = cable.start(eth0())?;
        let message = refusal(&cable.home, Driver::Xdp, &demanding())?;
        assert!(message.contains("eth0 is in use"), "{message}");
        assert_eq!((cable.home.sysctl(DISABLED)?.as_str(), device.link().mtu), ("1", 1500));
        assert_carries(&mut worker, &cable.peer, &frames(0..10, 64))
    })
}

#[test]
fn a_device_that_was_down_without_ipv6_is_left_so() -> Result<()> {
    on_cable(1, |cable| {
        cable.home.run("ip link set eth0 down")?;
        cable.home.set_sysctl(DISABLED, 1)?;
        drop(open(&cable.home, Driver::Xdp, &eth0())?);
        assert_eq!(cable.home.sysctl(DISABLED)?, "1");
        assert_eq!(cable.home.run("ip link show dev eth0 up")?.trim(), "");
        Ok(())
    })
}

/// Returns the path of the state file that this process holds for a device in `home`.
fn state_file(home: &Namespace) -> Result<PathBuf> {
    let inode = home.enter(|| fs::metadata("/proc/thread-self/ns/net"))??.ino();
    let mut open_files = fs::read_dir("/proc/self/fd")?.flat_map(|it| fs::read_link(it?.path()));
    let found = open_files.find(|path| path.to_string_lossy().contains(&format!("-{inode}-")));
    found.context("no state file is open")
}

/// The sample was left by a process that was killed on a little-endian machine, on device 3.
#[test]
#[cfg(target_endian = "little")]
fn a_state_file_of_version_1_is_restored() -> Result<()> {
    if !has_tools() {
        return Ok(());
    }
    on_cable(1, |_| {
        let home = Namespace::new()?;
        home.run("ip link add eth0 index 3 mtu 1400 up type veth peer name eth1")?;
        home.run("ip link set eth1 up")?;
        home.run("ethtool -K eth0 rxvlan off")?;
        home.set_sysctl(DISABLED, 1)?;
        let path = open(&home, Driver::Xdp, &eth0()).and_then(|_device| state_file(&home))?;
        fs::write(&path, include_str!("state-v1.json"))?;

        drop(open(&home, Driver::Xdp, &eth0())?);
        let restored = settings(&home)?.join("\n");
        for setting in [
            "mtu 1500",
            "rx-vlan-offload: on",
            "inet6 fd00::1/64",
            "fd00:2::/48 via fd00::2",
            "lladdr 02:00:00:00:00:05",
        ] {
            assert!(restored.contains(setting), "no {setting} in {restored}");
        }
        assert!(!path.exists());
        Ok(())
    })
}
