//! `sixhop reload` and SIGHUP, on a router whose hosts keep sending throughout.

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_netns::{Namespace, Need, PATIENCE, Signal, Veth, require, wait_for_slaac};
use sixhop_tests::linux::{
    Link, Network, Setup, Site, SteadyPing, assert_fails, assert_has, ping, wait_for_no_output,
    wait_for_output, wait_for_ping,
};

use crate::skip_unless;

/// Applies `edit` to the file, reloads, and returns the report.
fn reload(router: &Site, edit: impl FnOnce(String) -> String) -> Result<Value> {
    rewrite(router, edit)?;
    router.json("reload")
}

fn rewrite(router: &Site, edit: impl FnOnce(String) -> String) -> Result<()> {
    router.write("router.toml", edit(std::fs::read_to_string(router.path("router.toml"))?))
}

fn extra(driver: &str) -> String {
    format!(
        "[interface.extra]\ndriver = '{driver}'\naddresses = ['fd00:3::1/64']\nadvertise = {{}}\n"
    )
}

/// Before the others, so that their places in the file change.
fn with_extra(driver: &str) -> impl FnOnce(String) -> String {
    move |text| text.replace("[interface.left]\n", &(extra(driver) + "[interface.left]\n"))
}

fn interfaces_come_and_go(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    ping(&left.namespace, right.address)?;
    let steady = SteadyPing::start(&left.namespace, right.address)?;
    for driver in ["xdp", "tap", "xdp"] {
        let host = Namespace::new()?;
        if driver == "xdp" {
            Veth { queues: 2 }.join((&router.namespace, "extra"), (&host, "eth0"))?;
        }
        assert_eq!(
            reload(router, with_extra(driver))?["changes"],
            json!(["interface extra: added"])
        );
        if driver == "tap" {
            router.namespace.move_device("extra", (&host, "eth0"))?;
        }
        wait_for_slaac(&host)?;
        wait_for_ping(&host, right.address)?;
        ping(&host, format!("-s 1400 {}", left.address))?;
        router.sixhop("route add fd00:33::/48 via fe80::3 dev extra")?;
        assert_has(&router.sixhop("route get fd00:33::1")?, &["extra"]);

        let report = reload(router, |text| text.replace(&extra(driver), ""))?;
        assert_eq!(report["changes"], json!(["interface extra: removed"]));
        assert!(!router.sixhop("route")?.contains("fd00:3"));
        if driver == "xdp" {
            // The final advertisement has come, and the device is the kernel's again.
            wait_for_no_output(&host, "ip -6 route", "default")?;
            assert!(!router.namespace.run("ip link show extra")?.contains("xdp"));
            assert_eq!(router.namespace.sysctl("net.ipv6.conf.extra.disable_ipv6")?, "0");
            router.namespace.run("ip link del extra")?;
        }
    }
    steady.finish()?;
    network.finish()
}

#[test]
fn interfaces_come_and_go_beside_taps() -> Result<()> {
    interfaces_come_and_go(Setup(Link::Tap, Link::Tap, 1))
}

#[test]
fn interfaces_come_and_go_beside_xdp_on_two_workers() -> Result<()> {
    interfaces_come_and_go(Setup(Link::Xdp(2), Link::Xdp(1), 2))
}

#[test]
fn the_first_xdp_device_can_be_removed_and_added_and_renamed() -> Result<()> {
    let setup = Setup(Link::Xdp(1), Link::Xdp(1), 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    let steady = SteadyPing::start(&right.namespace, right.router)?;
    let mut whole = String::new();
    reload(router, |text| {
        whole = text.clone();
        let [start, end] =
            ["[interface.left]", "[interface.right]"].map(|it| text.find(it).unwrap());
        [&text[..start], &text[end..]].concat()
    })?;
    assert_eq!(router.json("status")?["interfaces"], 1);
    reload(router, |_| whole)?;
    wait_for_ping(&left.namespace, right.address)?;

    let rename = |text: String| {
        let text = text.replace("[interface.left]\n", "[interface.lan]\ndevice = 'left'\n");
        text.replace("interface.left", "interface.lan")
    };
    let changes = json!(["interface lan: added", "interface left: removed"]);
    assert_eq!(reload(router, rename)?["changes"], changes);
    wait_for_ping(&left.namespace, right.address)?;
    assert_eq!(router.entry("neighbor", "address", &left.address.to_string())?["interface"], "lan");
    steady.finish()?;
    network.finish()
}

#[test]
fn the_running_state_follows_the_file() -> Result<()> {
    let setup = Setup(Link::Xdp(1), Link::Tap, 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    right.namespace.run("ip address add fd00:9::1/128 dev lo")?;
    router.sixhop("route add fd00:7::/48 dev right")?;
    let steady = SteadyPing::start(&left.namespace, right.address)?;
    assert_eq!(router.sixhop("reload")?, "nothing has changed\n");

    router.write("routes", format!("fd00:9::/32 via {} dev right\n", right.address))?;
    let neighbor =
        "[[neighbor]]\ninterface = 'left'\naddress = 'fe80::7'\nmac = '02:00:00:00:00:07'\n";
    let report = reload(router, |text| {
        let text = text.replace("'fd00:1::1/64']", "'fd00:1::1/64', 'fd00:4::1/64']\nmtu = 1400");
        format!("route_files = ['routes']\n{text}{neighbor}")
    })?;
    let changes = [
        "interface left: mtu",
        "interface left: addresses",
        "neighbors: 1 added or changed, 0 removed",
        "routes: 1 added or changed, 0 removed",
    ];
    assert_eq!(report, json!({ "changes": changes, "needs_restart": [] }));
    assert_eq!(router.entry("neighbor", "address", "fe80::7")?["state"], "static");
    let routed = SteadyPing::start(&left.namespace, format!("-I {} fd00:9::1", left.address))?;
    wait_for_output(&left.namespace, "ip -6 address", "fd00:4::")?;
    wait_for_output(&left.namespace, "ip -6 route show default", "mtu 1400")?;

    // The flow moves from one prefix to another, and always has a route.
    router.write("routes", format!("fd00:9::/48 via {} dev right\n", right.address))?;
    reload(router, |text| {
        text.replace(", 'fd00:4::1/64']\nmtu = 1400", "]").replace(neighbor, "")
    })?;
    assert_eq!(router.json("route get fd00:9::1")?["prefix"], "fd00:9::/48");
    assert_fails(&router.try_sixhop("route get fd00:9:1::1")?, 1, &["no route"]);
    assert_eq!(router.entry("neighbor", "address", "fe80::7")?, Value::Null);
    assert_has(&router.namespace.run("ip link show left")?, &["mtu 1500"]);
    wait_for_output(&left.namespace, "ip -6 address show deprecated", "fd00:4::")?;
    // What was added by hand has stayed.
    router.sixhop("route get fd00:7::1")?;
    routed.finish()?;
    steady.finish()?;
    network.finish()
}

#[test]
fn a_change_that_cannot_be_applied_is_reported() -> Result<()> {
    let setup = Setup(Link::Xdp(1), Link::Tap, 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    let steady = SteadyPing::start(&left.namespace, right.address)?;
    let good = std::fs::read_to_string(router.path("router.toml"))?;
    let state = || anyhow::Ok([router.sixhop("route")?, router.namespace.run("ip -o link")?]);
    let before = state()?;
    let changed = good.replace("'fd00:1::1/64']", "'fd00:5::1/64']\nmtu = 1300") + &extra("tap");
    for (more, status, words) in [
        ("adresses = []\n", 2, &["router.toml", "addresses"][..]),
        ("[interface.absent]\ndriver = 'xdp'\n", 1, &["there is no device absent"]),
    ] {
        router.write("router.toml", changed.clone() + more)?;
        assert_fails(&router.try_sixhop("reload")?, status, words);
        assert_eq!(state()?, before);
    }
    std::fs::remove_file(router.path("router.toml"))?;
    assert_fails(&router.try_sixhop("reload")?, 2, &["router.toml"]);

    let text = good.replace("echo = 7", "echo = 77").replace("'tap'", "'tap'\noffloads = false");
    router.write("router.toml", format!("poll = 'busy'\n{text}"))?;
    for _ in 0..2 {
        let words = ["restart: poll, services, interface.right.offloads"];
        assert_fails(&router.try_sixhop("reload")?, 0, &words);
    }
    steady.finish()?;
    network.finish()
}

#[test]
fn sighup_reloads_the_file() -> Result<()> {
    skip_unless!(Setup(Link::Tap, Link::Tap, 1).is_possible_with(&[]));
    let site = Site::new()?;
    site.write("router.toml", "[interface.tap0]\ndriver = 'tap'\n")?;
    let mut node = site.start("router.toml")?;
    for (more, logged) in [
        ("addresses = ['fd00::2/64']\n", "reloaded: interface tap0: addresses"),
        ("x", "cannot reload"),
    ] {
        rewrite(&site, |text| text + more)?;
        node.process().signal(Signal::HUP)?;
        node.process().wait_for_line(logged, PATIENCE)?;
        assert_has(&site.sixhop("address")?, &["fd00::2/64"]);
    }
    node.stop()?;

    let node = site.start("--tap tap0")?;
    assert_fails(&site.try_sixhop("reload")?, 2, &["not started from a file"]);
    node.stop()
}

#[test]
fn a_device_that_is_deleted_is_used_again_when_it_comes_back() -> Result<()> {
    let setup = Setup(Link::Xdp(1), Link::Tap, 1);
    skip_unless!(setup.is_possible_with(&["ping"]));
    let network = Network::start(setup)?;
    let Network { router, left, right, .. } = &network;
    let steady = SteadyPing::start(&right.namespace, right.router)?;
    for queues in [2, 1] {
        router.namespace.run("ip link del left")?;
        router.wait_for_interface("left", "mode", "gone")?;
        Veth { queues }.join((&router.namespace, "left"), (&left.namespace, "eth0"))?;
        wait_for_ping(&left.namespace, right.address)?;
    }
    steady.finish()?;

    // A TAP is taken again when somebody makes it, and a reload makes it too.
    for by_reload in [false, true] {
        right.namespace.run("ip link del eth0")?;
        router.wait_for_interface("right", "mode", "gone")?;
        match by_reload {
            true => router.sixhop("reload")?,
            false => router.namespace.run("ip tuntap add right mode tap")?,
        };
        router.wait_for_interface("right", "up", true)?;
        router.namespace.move_device("right", (&right.namespace, "eth0"))?;
        wait_for_ping(&right.namespace, left.router)?;
    }
    network.finish()
}

/// Returns a router with one interface, whose `keys` are followed by `tables`.
fn small_router(top: &str, keys: &str, tables: &str) -> String {
    let interface = "[interface.a]\ndriver = 'tap'\nnd.dad_transmits = 0";
    format!("role = 'router'\nlimits.neighbors = 4\n{top}\n{interface}\n{keys}\n{tables}")
}

#[test]
fn a_reload_that_finds_no_room_changes_nothing() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let full: Vec<_> = (1..=256).map(|host| format!("fd00:1::{host:x}/64")).collect();
    let node = site.start_with(&small_router("", "", ""))?;
    site.sixhop("address add fd00:9::1/64 dev a")?;
    for host in 1..=4 {
        site.sixhop(&format!("neighbor add fe80::{host} lladdr 02:00:00:00:00:0{host} dev a"))?;
    }
    let prefixes = || -> Result<Vec<Value>> {
        Ok(site
            .json("route")?
            .as_array()
            .into_iter()
            .flatten()
            .map(|it| it["prefix"].clone())
            .collect())
    };
    let (before, route) = (prefixes()?, "[[route]]\nprefix = 'fd09::/32'\ntype = 'prohibit'\n");
    let neighbor =
        "[[neighbor]]\ninterface = 'a'\naddress = 'fe80::5'\nmac = '02:00:00:00:00:05'\n";
    for (keys, tables) in [(String::new(), neighbor), (format!("addresses = {full:?}"), "")] {
        let tables = format!("{route}{tables}");
        site.write("node.toml", small_router("addresses = 'fd00:ff::1'", &keys, &tables))?;
        assert_fails(&site.try_sixhop("reload")?, 1, &["no room", "nothing has changed"]);
        assert_eq!(prefixes()?, before);
    }
    node.stop()
}

#[test]
fn a_reload_changes_the_nodes_own_addresses() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let with =
        |address| small_router(&format!("addresses = '{address}'"), "kernel_interface = 'k'", "");
    let node = site.start_with(&with("fd00:ff::1"))?;
    site.sixhop("ping -c 1 fd00:ff::1")?;
    site.write("node.toml", with("fd00:ff::2"))?;
    assert_eq!(site.json("reload")?["changes"], json!(["addresses"]));
    site.sixhop("ping -c 1 fd00:ff::2")?;
    wait_for_output(&site.namespace, "ip -6 address show dev k", "fd00:ff::2/128")?;
    wait_for_no_output(&site.namespace, "ip -6 address show dev k", "fd00:ff::1")?;
    node.stop()
}

#[test]
fn each_command_that_reads_a_file_shows_its_warnings() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, warning) = (Site::new()?, "only in a /64");
    let mut node =
        site.start_with(&small_router("", "addresses = 'fd00::1/48'", "advertise = {}"))?;
    node.process().wait_for_line(warning, PATIENCE)?;
    for command in ["check node.toml", "reload"] {
        assert_has(&site.try_sixhop(command)?.stderr, &["node.toml:7: ", warning]);
    }
    node.stop()
}

#[test]
fn each_command_that_reads_a_file_shows_all_its_errors() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let node = site.start_with(&small_router("", "", ""))?;
    site.write("node.toml", small_router("poll = 'x'", "mtu = 1", ""))?;
    for command in ["check node.toml", "reload"] {
        assert_fails(&site.try_sixhop(command)?, 2, &["node.toml:3: poll", "node.toml:7: mtu"]);
    }
    node.stop()
}
