//! `sixhop run`: its flags, its signals, and its errors at startup.

use anyhow::Result;
use sixhop_netns::{Need, PATIENCE, Process, Signal, Veth, output, require, wait_until};
use sixhop_tests::linux::{OrdinaryUser, Site, assert_fails, assert_has, ping};

use crate::skip_unless;

#[test]
fn a_node_configured_by_flags_is_usable_once_it_is_ready() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("ping")]));
    let site = Site::new()?;
    let node = site.start(
        "--router --tap b --address fd00:1::1/64 --tap a --address fd00:2::1/64 \
         --address fd00:3::1/64",
    )?;
    assert_has(
        &site.sixhop("address")?,
        &["fd00:1::1/64 b static preferred", "fd00:3::1/64 a static preferred"],
    );
    // The namespace that holds the TAPs is a Linux host on both.
    sixhop_netns::wait_for_slaac(&site.namespace)?;
    site.namespace.run("ip address add fd00:1::2/64 dev b nodad")?;
    ping(&site.namespace, "fd00:1::1")?;
    node.end(Signal::INT)?.success()?;
    assert!(site.namespace.run("ip link show a").is_err());
    Ok(())
}

#[test]
fn a_link_that_is_down_does_not_delay_readiness() -> Result<()> {
    skip_unless!(require(&[Need::Xdp]));
    let site = Site::new()?;
    Veth::default().join((&site.namespace, "eth0"), (&site.namespace, "peer"))?;
    site.namespace.run("ip link set peer down")?;
    let node = site.start("--xdp eth0 --address fd00:1::1/64")?;
    assert_has(&site.sixhop("address")?, &["fd00:1::1/64 eth0 static tentative"]);

    site.namespace.run("ip link set peer up")?;
    wait_until("the address to be checked", PATIENCE, || {
        Ok(site.entry("address", "address", "fd00:1::1")?["state"] == "preferred")
    })?;
    node.stop()
}

#[test]
fn sighup_does_not_stop_a_node_that_has_no_file() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let mut node = site.start("--tap tap0")?;
    node.process().signal(Signal::HUP)?;
    node.process().wait_for_line("reload", PATIENCE)?;
    site.sixhop("status")?;
    node.stop()
}

#[test]
fn a_signal_during_start_up_stops_cleanly() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;

    // While it waits for a configuration that never comes.
    site.script("mkfifo slow.toml")?.success()?;
    let reading = Process::spawn(&mut site.command("run slow.toml"))?;
    let writer = sixhop_netns::wait_for("sixhop to open the file", PATIENCE, || {
        let flags = rustix::fs::OFlags::WRONLY | rustix::fs::OFlags::NONBLOCK;
        Ok(rustix::fs::open(site.path("slow.toml"), flags, rustix::fs::Mode::empty()).ok())
    })?;
    assert_eq!(reading.stop(Signal::TERM)?.success()?, "");
    drop(writer);

    // While it opens its devices, or checks its addresses.
    site.write("long.toml", "[interface.tap0]\ndriver = 'tap'\nnd = { dad_transmits = 255 }\n")?;
    let starting = Process::spawn(&mut site.command("run long.toml"))?;
    wait_until("the control socket", PATIENCE, || Ok(site.socket().exists()))?;
    assert_eq!(starting.stop(Signal::INT)?.success()?, "");
    assert!(!site.socket().exists());
    Ok(())
}

#[test]
fn a_wrong_configuration_starts_nothing() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    site.write("key.toml", "[interface.tap0]\ndriver = 'tap'\nadresses = []\n")?;
    assert_fails(&site.try_sixhop("run key.toml")?, 2, &["key.toml:3", "addresses"]);

    site.write("node.toml", "route_files = ['routes']\n[interface.tap0]\ndriver = 'tap'\n")?;
    site.write("routes", "fd01::/16 dev tap0\nfd02::/129 dev tap0\n")?;
    assert_fails(&site.try_sixhop("run node.toml")?, 2, &["routes:2", "0 to 128"]);
    assert!(!site.path("control").exists());
    Ok(())
}

#[test]
fn a_missing_device_fails_the_start_without_changing_other_devices() -> Result<()> {
    skip_unless!(require(&[Need::Xdp, Need::Tap]));
    let site = Site::new()?;
    Veth::default().join((&site.namespace, "eth0"), (&site.namespace, "peer"))?;
    assert_fails(
        &site.try_sixhop("run --tap tap0 --xdp eth0 --xdp eth7")?,
        1,
        &["eth7", "ip link"],
    );
    let links = site.namespace.run("ip link")?;
    assert!(!links.contains("tap0") && !links.contains("xdp"), "{links}");
    assert_eq!(site.namespace.sysctl("net.ipv6.conf.eth0.disable_ipv6")?, "0");
    assert!(!site.socket().exists());
    Ok(())
}

#[test]
fn a_missing_privilege_is_named_with_its_fix() -> Result<()> {
    skip_unless!(require(OrdinaryUser::NEEDS));
    let (namespace, mut user) = (sixhop_netns::Namespace::new()?, OrdinaryUser::new()?);
    Veth::default().join((&namespace, "eth0"), (&namespace, "peer"))?;
    let run = |user: &OrdinaryUser, flags| output(&mut user.command(&namespace, flags), PATIENCE);
    assert_fails(&run(&user, "run --xdp eth0")?, 1, &["eth0", "setcap"]);
    assert_fails(&run(&user, "run --tap tap0")?, 1, &["tap0", "ip tuntap add"]);
    user.tun_mode = "600";
    assert_fails(&run(&user, "run --tap tap0")?, 1, &["/dev/net/tun", "chmod"]);
    Ok(())
}
