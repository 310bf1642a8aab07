//! The commands that inspect and change a node, as tables and as JSON.

use anyhow::{Context, Result};
use serde_json::json;
use sixhop_netns::{Need, PATIENCE, Veth, require, wait_until};
use sixhop_tests::linux::{Link, Network, Setup, Site, assert_fails, assert_has, ping};

use crate::skip_unless;

const MIXED: Setup = Setup(Link::Xdp(1), Link::Tap, 1);

#[test]
fn reports_describe_the_network() -> Result<()> {
    skip_unless!(MIXED.is_possible_with(&["ping"]));
    let network = Network::start(MIXED)?;
    let (router, left, right) = (&network.router, &network.left, &network.right);
    ping(&left.namespace, right.address)?;
    ping(&left.namespace, left.router)?;

    assert_has(&router.sixhop("status")?, &["role router", "state ready", "2 of 2 up"]);
    let before_the_command: serde_json::Value = router.sixhop("--json status")?.parse()?;
    assert_eq!(before_the_command["role"], "router");

    let interface = router.entry("interface", "name", "left")?;
    let mac = interface["mac"].as_str().context("no MAC")?;
    assert_has(&router.namespace.run("ip link show left")?, &[mac]);
    assert!(interface["received"].as_u64() >= Some(6) && interface["sent"].as_u64() >= Some(6));
    let row = format!("left up router, advertising {mac} 1500 left xdp");
    assert_has(&router.sixhop("interface")?, &[&row, "right tap", "copy", "RECEIVED"]);

    assert_has(&router.sixhop("address")?, &["fd00:1::1/64 left static preferred forever forever"]);
    let link_local = router.entry("address", "address", &left.gateway.to_string())?;
    assert_eq!(link_local["origin"], "link-local");

    let neighbor = router.entry("neighbor", "address", &right.address.to_string())?;
    let mac = neighbor["mac"].as_str().context("no MAC")?;
    assert_has(&right.namespace.run("ip link show eth0")?, &[mac]);
    assert_has(&router.sixhop("neighbor")?, &[&format!("{} right {mac}", right.address)]);

    assert_eq!(router.entry("destination", "destination", &left.address.to_string())?["mtu"], 1500);
    assert_has(&router.sixhop("destination")?, &[&format!("{0} {0} left 1500 no", left.address)]);
    assert_eq!(router.json("router")?, json!([]));

    left.namespace.try_run("ping -c 1 -W 30 fd00:9::1")?;
    wait_until("the drop to be counted", PATIENCE, || {
        Ok(router.json("counters")?["dropped"]["no_route"] == 1)
    })?;
    assert!(router.json("counters")?["forwarded"].as_u64() >= Some(6));
    assert_has(&router.sixhop("counters")?, &["forwarded", "no_route 1"]);
    network.finish()
}

#[test]
fn commands_change_the_neighbor_cache() -> Result<()> {
    skip_unless!(MIXED.is_possible_with(&["ping"]));
    let network = Network::start(MIXED)?;
    let (router, left, right) = (&network.router, &network.left, &network.right);
    let state =
        |address: &str| anyhow::Ok(router.entry("neighbor", "address", address)?["state"].take());
    ping(&left.namespace, right.address)?;

    // The right host owns this address but does not answer solicitations for it.
    right.namespace.run("ip address add fd00:2::7 dev lo")?;
    let learned = router.entry("neighbor", "address", &right.address.to_string())?;
    let mac = learned["mac"].as_str().context("no MAC")?;
    router.sixhop(&format!("neighbor add fd00:2::7 lladdr {mac} dev right"))?;
    router.sixhop("neighbor add fd00:1::7 dev left lladdr 02:00:00:00:00:07")?;
    ping(&left.namespace, "fd00:2::7")?;

    assert!(router.json("neighbor flush dev right")?["flushed"].as_u64() >= Some(1));
    assert!(state(&left.address.to_string())?.is_string());
    assert_has(&router.sixhop("neighbor flush")?, &["flushed"]);
    assert_eq!([state("fd00:1::7")?, state("fd00:2::7")?], ["static", "static"]);
    ping(&left.namespace, right.address)?;

    router.sixhop("neighbor del fd00:1::7 dev left")?;
    assert!(state("fd00:1::7")?.is_null());
    assert_fails(&router.try_sixhop("neighbor del fd00:1::7 dev left")?, 1, &["fd00:1::7"]);
    assert_fails(&router.try_sixhop("neighbor flush dev middle")?, 2, &["middle"]);
    network.finish()
}

#[test]
fn commands_reconfigure_a_running_node() -> Result<()> {
    skip_unless!(MIXED.is_possible_with(&["ping", "ndisc6"]));
    let network = Network::start(MIXED)?;
    let (router, left) = (&network.router, &network.left.namespace);
    let state = |address| anyhow::Ok(router.entry("address", "address", address)?["state"].take());

    router.sixhop("address add fd00:1::2/64 dev left")?;
    router.sixhop("interface set left link-local fe80::1")?;
    for address in ["fd00:1::2", "fe80::1"] {
        wait_until(address, PATIENCE, || Ok(state(address)? == "preferred"))?;
        ping(left, format!("-I eth0 {address}"))?;
    }
    router.sixhop("address del fd00:1::2/64 dev left")?;
    assert!(state("fd00:1::2")?.is_null());
    assert_fails(&router.try_sixhop("address del fd00:1::2 dev left")?, 1, &["fd00:1::2"]);
    assert_has(&router.try_sixhop("address add fd00:1::2 dev left")?.stderr, &["fd00:1::2/64"]);

    router.sixhop("role host")?;
    assert_eq!(router.json("status")?["role"], "host");
    wait_until("Linux to give up its default router", PATIENCE, || {
        Ok(!network.right.namespace.run("ip -6 route")?.contains("default"))
    })?;
    network.finish()
}

#[test]
fn a_host_shows_what_it_learned_from_a_router() -> Result<()> {
    skip_unless!(require(&[Need::Xdp]));
    let (router, host) = (Site::new()?, Site::new()?);
    Veth::default().join((&router.namespace, "lan"), (&host.namespace, "eth0"))?;
    router.write(
        "router.toml",
        "role = 'router'\n\
         [interface.lan]\ndriver = 'xdp'\nlink_local = 'fe80::1'\naddresses = ['fd00:1::1/64']\n\
         [interface.lan.advertise]\ndns = ['fd00:1::53']\nsearch = ['lab.test']\n\
         [[interface.lan.advertise.route]]\nprefix = 'fd00:7::/48'\npreference = 'high'\n",
    )?;
    let nodes = [router.start("router.toml")?, host.start("--xdp eth0")?];

    wait_until("the host to make an address", PATIENCE, || {
        Ok(host.entry("address", "origin", "slaac")?["state"] == "preferred")
    })?;
    assert_has(
        &host.sixhop("router")?,
        &[
            "eth0: hop limit 64, MTU 1500",
            "default router fe80::1",
            "route fd00:7::/48 via fe80::1",
            "high preference",
            "on-link prefix fd00:1::/64",
            "DNS server fd00:1::53",
            "search domain lab.test",
        ],
    );
    assert_eq!(host.json("router")?[0]["dns"][0]["value"], "fd00:1::53");
    assert_eq!(host.json("route get fd00:7::1")?["origin"], "advertised");
    nodes.into_iter().try_for_each(|node| node.stop())
}
