//! Route files that the real `ip` prints, and long loads.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};
use serde_json::Value;
use sixhop_netns::{Need, PATIENCE, Process, Signal, require, wait_until};
use sixhop_tests::linux::{Site, assert_fails, wait_for_output};

use crate::skip_unless;

const THREE_PORTS: &str = "role = 'router'\n\
    interface.lan = { driver = 'tap', addresses = ['fd00:1::1/64'], nd.dad_transmits = 0 }\n\
    interface.wan = { driver = 'tap', nd.dad_transmits = 0 }\n\
    interface.cut = { driver = 'tap', nd.dad_transmits = 0 }\n";

const NEXT_HOPS: [&str; 5] = [
    "id 1 via fe80::1 dev lan",
    "id 2 via fe80::2 dev wan",
    "id 3 group 1,3/2",
    "id 4 blackhole",
    "id 5 dev wan",
];

/// A route for Linux, an address that matches it, and what sixhop must do with that address.
#[rustfmt::skip]
const ROUTES: [(&str, &str, &str); 17] = [
    ("default via fe80::9 dev wan proto ra expires 1800 mtu lock 1400 hoplimit 64 pref high",
        "fd99::1", "gateway fe80::9 wan 1"),
    ("throw fd01::/32", "fd01::1", "unreachable"),
    ("unreachable fd02::/32", "fd02::1", "unreachable"),
    ("prohibit fd03::/32", "fd03::1", "prohibit"),
    ("blackhole fd04::/32 proto bird", "fd04::1", "blackhole"),
    ("fd05::/32 nexthop via fe80::1 dev lan weight 256 nexthop via fe80::2 dev cut onlink",
        "fd05::1", "gateway fe80::1 lan 256 fe80::2 cut 1"),
    ("fd06::/32 nhid 1", "fd06::1", "gateway fe80::1 lan 1"),
    ("fd07::/32 nhid 3", "fd07::1", "gateway fe80::1 lan 3 fe80::2 wan 1"),
    ("fd08::/32 nhid 4", "fd08::1", "blackhole"),
    ("fd09::/32 nhid 5", "fd09::1", "on-link wan 1"),
    ("fd0a::/32 dev cut src fd00:1::1 proto 99 features ecn rtt 1500ms rto_min 5ms cwnd lock 4",
        "fd0a::1", "on-link cut 1"),
    ("fd0b::1 via fd00:1::9", "fd0b::1", "gateway fd00:1::9 lan 1"),
    ("fd0c::/32 dev lo", "fd0c::1", "unreachable"),
    ("fd0d::/32 via fe80::1 dev lan metric 4294967295", "fd0d::1", "gateway fe80::2 wan 1"),
    ("fd0d::/32 via fe80::2 dev wan metric 5 pref low", "fd0d::1", "gateway fe80::2 wan 1"),
    ("multicast ff3e::/16 dev lan", "fd00:1::9", "on-link lan 1"),
    ("local fd0e::/32 dev lo", "fd0e::1", "gateway fe80::9 wan 1"),
];

fn in_words(route: &Value) -> Result<String> {
    let paths = route["paths"].as_array().context("no paths")?.iter();
    let fields = paths.flat_map(|path| ["via", "interface", "weight"].map(|field| &path[field]));
    let words = [&route["kind"]].into_iter().chain(fields).filter(|field| !field.is_null());
    Ok(words.map(|field| field.to_string().replace('"', "")).collect::<Vec<_>>().join(" "))
}

#[test]
fn everything_that_ip_prints_is_accepted() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, linux) = (Site::new()?, Site::new()?.namespace);
    for device in ["lan", "wan", "cut"] {
        linux.run(&format!("ip link add name {device} up type veth peer name {device}-end"))?;
    }
    for device in ["lan", "wan"] {
        linux.run(&format!("ip link set dev {device}-end up"))?;
        wait_for_output(&linux, &format!("ip link show dev {device}"), "state UP")?;
    }
    linux.run("ip address add fd00:1::1/64 dev lan nodad")?;
    wait_for_output(&linux, "ip -6 route show table local", "local fd00:1::1")?;
    for hop in NEXT_HOPS {
        let family = if hop.contains("group") { "" } else { "-6" };
        linux.run(&format!("ip {family} nexthop add {hop}"))?;
    }
    for (route, ..) in ROUTES {
        linux.run(&format!("ip -6 route add {route}"))?;
    }
    wait_for_output(&linux, "ip -6 route", "linkdown")?;

    site.write("routes", linux.run("ip -6 route")?)?;
    let node = site.start_with(&format!("route_files = ['routes']\n{THREE_PORTS}"))?;
    let check = |form: &str| -> Result<()> {
        for (route, address, wanted) in ROUTES {
            let found = in_words(&site.json(&format!("route get {address}"))?)?;
            assert_eq!(found, wanted, "{route}, from `{form}`");
        }
        Ok(())
    };
    check("ip -6 route")?;
    let count = site.json("route load routes")?;
    for form in
        ["-o -6 route", "-d -6 route", "-N -d -o -6 route", "-c=always -6 route show table all"]
    {
        site.write("routes", linux.run(&format!("ip {form}"))?)?;
        assert_eq!(site.json("route load routes")?, count, "{form}");
        check(form)?;
    }

    site.write("routes", linux.run("ip -j -6 route")?)?;
    assert_fails(&site.try_sixhop("route load routes")?, 2, &["routes:1", "JSON"]);
    linux.set_sysctl("net.ipv4.nexthop_compat_mode", 0)?;
    site.write("routes", linux.run("ip -6 route")?)?;
    assert_fails(&site.try_sixhop("route load routes")?, 2, &["nexthop_compat_mode"]);
    node.stop()
}

#[test]
fn a_long_read_shows_progress() -> Result<()> {
    skip_unless!(require(&[Need::Tap, Need::Program("mkfifo")]));
    for (command, end) in [("check", "is valid"), ("run", " ready ")] {
        let site = Site::new()?;
        site.write("node.toml", format!("route_files = ['routes']\n{THREE_PORTS}"))?;
        site.script("mkfifo routes")?.success()?;
        // Also opened for reading, so that the call does not block.
        let mut routes = File::options().read(true).write(true).open(site.path("routes"))?;
        let mut sixhop = Process::spawn(&mut site.command(&format!("{command} node.toml")))?;
        wait_until("a line of progress", PATIENCE, || {
            routes.write_all("blackhole fd01::/32\n".repeat(300).as_bytes())?;
            Ok(!sixhop.is_running() || sixhop.stderr().contains("routes so far"))
        })?;
        drop(routes);
        sixhop.wait_for_line(end, PATIENCE)?;
    }
    Ok(())
}

#[test]
fn a_long_load_shows_progress() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let mut node = site.start_with(THREE_PORTS)?;
    site.write("routes", "blackhole fd01::/32\n")?;
    node.process().signal(Signal::STOP)?;
    let mut load = Process::spawn(&mut site.command("route load routes"))?;
    load.wait_for_line("routes: 0% read", PATIENCE)?;
    node.process().signal(Signal::CONT)?;
    assert_eq!(load.wait(PATIENCE)?.success()?, "loaded 1 route\n");
    node.stop()
}
