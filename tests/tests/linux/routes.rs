//! Changing and listing the routing table of a running router.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde_json::json;
use sixhop_netns::{Need, require};
use sixhop_tests::linux::{Link, Network, Setup, Site, SteadyPing, assert_fails, assert_has, ping};
use sixhop_tests::routing_table::full_table;

use crate::skip_unless;

const MIXED: Setup = Setup(Link::Xdp(2), Link::Tap, 2);

#[test]
fn the_full_table_loads_without_losing_a_ping() -> Result<()> {
    skip_unless!(MIXED.is_possible_with(&["ping"]));
    let table = Vec::from_iter(full_table()?.iter().map(ToString::to_string));
    let network = Network::start(MIXED)?;
    let (router, left, right) = (&network.router, &network.left, &network.right);
    let line = |prefix| format!("{prefix} via {} dev right\n", right.address);
    router.write("table", table.iter().map(line).collect::<String>())?;

    let steady = SteadyPing::start(&left.namespace, right.address)?;
    assert_eq!(router.json("route load table")?["loaded"], table.len());
    let listing = router.sixhop("route")?;
    steady.finish()?;

    let listed: BTreeSet<_> = listing.lines().filter_map(|row| row.split(' ').next()).collect();
    assert_eq!(table.iter().find(|prefix| !listed.contains(prefix.as_str())), None);
    for prefix in table.iter().step_by(table.len() / 5 + 1) {
        let address = format!("{}7", prefix.split('/').next().context("no prefix")?);
        right.namespace.run(&format!("ip address add {address} dev lo"))?;
        ping(&left.namespace, address)?;
    }
    network.finish()
}

#[test]
fn each_type_of_route_has_its_effect() -> Result<()> {
    skip_unless!(MIXED.is_possible_with(&["ping"]));
    let network = Network::start(MIXED)?;
    let (router, left, right) = (&network.router, &network.left.namespace, &network.right);
    right.namespace.run("ip address add fd00:9::1 dev lo")?;
    let answer = || anyhow::Ok(left.try_run("ping -n -c 1 -W 30 fd00:9::1")?.stdout);

    assert_fails(&router.try_sixhop("route get fd00:9::1 --json")?, 1, &["no route to fd00:9::1"]);
    assert_eq!(
        router.sixhop(&format!("route add fd00:9::/32 via {} dev right", right.address))?,
        ""
    );
    ping(left, "fd00:9::1")?;
    let path = json!({ "interface": "right", "via": right.address, "weight": 1, "alive": true });
    assert_eq!(
        router.json("route get fd00:9::1")?,
        json!({
            "prefix": "fd00:9::/32", "kind": "gateway", "origin": "static", "paths": [path],
            "metric": 1024, "mtu": null, "expires_seconds": null, "foreign": false, "active": true,
            "standby": [],
        })
    );
    let row = format!("fd00:9::/32 gateway static {} right", right.address);
    assert_has(&router.sixhop("route get fd00:9::1")?, &["PREFIX", &row]);
    assert_has(&router.sixhop("route")?, &[&row, "fd00:1::/64 on-link connected - left"]);

    router.sixhop("route add prohibit fd00:9::/48")?;
    assert_has(&answer()?, &["Administratively prohibited"]);
    router.sixhop("route add unreachable fd00:9::/48")?;
    assert_has(&answer()?, &["No route"]);
    router.sixhop("route add blackhole fd00:9::/48")?;
    assert_has(&left.try_run("ping -c 1 -W 0.3 fd00:9::1")?.stdout, &["0 received, 100%"]);
    assert_eq!(router.json("route del fd00:9::/48")?, json!({}));
    ping(left, "fd00:9::1")?;

    assert_fails(&router.try_sixhop("route del fd00:9::/48")?, 1, &["fd00:9::/48"]);
    assert_fails(&router.try_sixhop("route del fd00:9::1/48")?, 2, &["write fd00:9::/48"]);
    assert_fails(&router.try_sixhop("route add fd00:8::/32 dev rigth")?, 2, &["rigth", "right"]);
    network.finish()
}

#[test]
fn a_route_file_is_loaded_whole_or_not_at_all() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let node = site.start("--router --tap tap0")?;
    let before = site.json("route")?;
    // Several pages of the listing.
    let prefixes: Vec<_> = (1..=10_000).map(|number| format!("fd01:{number:x}::/32")).collect();
    let lines: String = prefixes.iter().map(|it| format!("{it} via fe80::2 dev tap0\n")).collect();
    site.write("good", &lines)?;
    site.write("bad", lines + "fd02::/16 via fe80::2 dev tap1\n")?;

    assert_fails(&site.try_sixhop("route load bad")?, 2, &["bad:10001", "tap1"]);
    assert_fails(&site.try_sixhop("route load absent")?, 2, &["cannot read absent"]);
    assert_fails(
        &site.script(r#"gzip <good | head -c -100 >cut; "$0" route load cut"#)?,
        2,
        &["cut"],
    );
    assert_eq!(site.json("route")?, before);

    for script in [
        r#"mkdir elsewhere && cd elsewhere && "$0" route load ../good"#,
        r#"gzip <good | "$0" route load -"#,
        r#"cat good | "$0" route load /dev/stdin"#,
        r#""$0" route load <(cat good)"#,
    ] {
        assert_eq!(site.script(script)?.success()?, "loaded 10,000 routes\n");
    }
    let listing = site.json("route list")?;
    let ours = listing.as_array().context("no list")?.iter().filter(|it| it["origin"] == "static");
    assert!(ours.map(|route| &route["prefix"]).eq(&prefixes));

    let head = site.script(r#""$0" route | head -n 2"#)?;
    assert_eq!((head.status.code(), head.stdout.lines().count(), &*head.stderr), (Some(0), 2, ""));
    node.stop()
}
