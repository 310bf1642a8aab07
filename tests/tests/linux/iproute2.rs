//! The syntax of iproute2's `ip`, on a running node.

use anyhow::Result;
use serde_json::{Value, json};
use sixhop_netns::{Need, PATIENCE, require, wait_until};
use sixhop_tests::linux::{Node, Site, assert_fails, assert_has};

use crate::skip_unless;

/// Starts a router with the interfaces `a` and `b`, which are up, and `c`, which has no peer.
fn router() -> Result<(Site, Node)> {
    let site = Site::new()?;
    let configuration = "role = 'router'
        interface.a = { driver = 'tap', addresses = ['fd00:1::1/64'], nd.dad_transmits = 0 }
        interface.b = { driver = 'tap', addresses = ['fd00:2::1/64'], nd.dad_transmits = 0 }
        interface.c = { driver = 'memif', socket = 'c.sock' }";
    site.write("sixhop.toml", configuration)?;
    let node = site.start("sixhop.toml")?;
    site.wait_for_interface("a", "up", true)?;
    site.wait_for_interface("b", "up", true)?;
    Ok((site, node))
}

/// Runs `sixhop -j COMMAND`, and returns one field of each item in its list.
fn column(site: &Site, command: &str, field: &str) -> Result<Value> {
    let list: Value = site.sixhop(&format!("-6 -j {command}"))?.parse()?;
    Ok(list.as_array().into_iter().flatten().map(|item| item[field].clone()).collect())
}

#[test]
fn links_are_selected_by_name_or_state() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    for (command, expected) in [
        ("l", json!(["a", "b", "c"])),
        ("link show dev b", json!(["b"])),
        ("l s c", json!(["c"])),
        ("link ls up", json!(["a", "b"])),
    ] {
        assert_eq!(column(&site, command, "name")?, expected, "{command}");
    }
    assert_fails(&site.try_sixhop("l show dev eth9")?, 2, &["eth9", "a, b, c"]);
    node.stop()
}

#[test]
fn output_options_change_the_tables() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    assert_eq!(site.sixhop("-br l")?.lines().count(), 4);
    assert_has(&site.sixhop("-s -br l")?, &["RECEIVED"]);
    assert!(site.sixhop("-c a")?.contains("\x1b[34mfd00:1::1/64\x1b[0m"));
    assert_eq!(site.sixhop("-color=auto a s a to fd00::/8")?, site.sixhop("a s a to fd00::/8")?);
    assert_has(&site.try_sixhop("-s n")?.stderr, &["no statistics"]);
    node.stop()
}

#[test]
fn link_settings_that_cannot_be_obeyed_fail() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    site.sixhop("link set a up")?;
    assert_fails(&site.try_sixhop("link set dev c up")?, 1, &["c is down"]);
    assert_fails(&site.try_sixhop("l s a down")?, 2, &["follows its device"]);
    assert_fails(&site.try_sixhop("l s a mtu 9000")?, 2, &["sixhop reload"]);
    node.stop()
}

#[test]
fn addresses_are_changed_and_selected_as_with_ip() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    site.sixhop("a a dev a fd00:3::1 valid_lft forever preferred_lft forever scope global")?;
    site.sixhop("addr replace local fd00:4::1/64 dev b")?;
    site.sixhop("addr change fd00:4::1/48 dev b")?;
    assert_fails(&site.try_sixhop("a change fd00:5::1/64 dev b")?, 1, &["no address fd00:5::1"]);
    assert_eq!(column(&site, "a s to fd00:3::/32", "prefix_length")?, json!([128]));
    assert_eq!(column(&site, "a s b to fd00:4::1", "prefix_length")?, json!([48]));
    assert_eq!(column(&site, "a s dev a scope link permanent", "interface")?[0], "a");
    assert_eq!(column(&site, "a s dynamic", "address")?, json!([]));
    assert_eq!(column(&site, "a s c -tentative", "address")?, json!([]));

    site.sixhop("a d fd00:3::1/128 dev a")?;
    assert_eq!(site.sixhop("a flush dev b scope global")?, "flushed 2 addresses\n");
    let left = column(&site, "a s scope global", "address")?.to_string();
    assert!(left.contains("fd00:1::1") && !left.contains(":3:") && !left.contains(":4:"), "{left}");
    node.stop()
}

#[test]
fn nodad_assigns_an_address_that_another_node_has() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let node = site.start("--tap tap0")?;
    for address in ["fd00::7/64", "fd00::8/64"] {
        site.namespace.run(&format!("ip address add {address} dev tap0 nodad"))?;
    }
    site.sixhop("a a fd00::7/64 dev tap0 nodad")?;
    site.sixhop("a a fd00::8/64 dev tap0")?;
    wait_until("the outcome of DAD", PATIENCE, || {
        Ok(column(&site, "a s to fd00::/64", "state")? == json!(["preferred", "duplicate"]))
    })?;
    node.stop()
}

#[test]
fn neighbors_are_changed_and_selected_as_with_ip() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    site.sixhop("n a fd00:1::7 lladdr 02:00:00:00:00:01 dev a nud permanent")?;
    site.sixhop("neigh replace fd00:1::7 dev a lladdr 02:00:00:00:00:02 nud perm")?;
    site.sixhop("n add to fd00:2::7 lladdr 02:00:00:00:00:03 dev b")?;
    site.sixhop("n change fd00:2::7 dev b lladdr 02:00:00:00:00:04")?;
    assert_fails(&site.try_sixhop("n change fd00:2::8 dev b")?, 1, &["no neighbor fd00:2::8"]);
    let macs = json!(["02:00:00:00:00:02", "02:00:00:00:00:04"]);
    assert_eq!(column(&site, "n s nud permanent nud failed", "mac")?, macs);
    assert_eq!(column(&site, "n s fd00::/16 dev b", "address")?, json!(["fd00:2::7"]));
    assert_eq!(site.json("n g fd00:1::7 dev a")?["state"], "static");

    assert_eq!(site.json("n flush to fd00::/16")?["flushed"], 0);
    assert_eq!(site.json("n flush fd00::/16 dev a nud all")?["flushed"], 1);
    site.sixhop("n flush all")?;
    site.sixhop("n d fd00:2::7 lladdr 02:00:00:00:00:04 dev b")?;
    assert_eq!(column(&site, "n s nud permanent", "mac")?, json!([]));
    node.stop()
}

/// Returns the static routes that `selector` lists, as `PREFIX METRIC GATEWAY...`.
fn routes(site: &Site, selector: &str) -> Result<Vec<String>> {
    let list = site.json(format!("r l proto static {selector}").trim_end())?;
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let all =
        items(&list).into_iter().flat_map(|it| [vec![it.clone()], items(&it["standby"])].concat());
    let describe = |route: Value| {
        let gateways = items(&route["paths"]).into_iter().map(|path| format!(" {}", path["via"]));
        format!("{} {}{}", route["prefix"], route["metric"], gateways.collect::<String>())
    };
    Ok(all.map(|route| describe(route).replace('"', "")).collect())
}

/// Starts the [`router`] with two default routes and three routes in fd09::/16.
fn router_with_routes() -> Result<(Site, Node)> {
    let (site, node) = router()?;
    for command in [
        "r a default via fe80::a dev a metric 100",
        "route add to default via inet6 fe80::b oif b priority 200",
        "-6 ro add fd09::/16 nexthop via fe80::a dev a nexthop via fe80::b dev b",
        "r r fd09:1::/32 via fe80::b dev b met 5 proto static",
        "r add black fd09:2::/32",
    ] {
        site.sixhop(command)?;
    }
    Ok((site, node))
}

#[test]
fn routes_are_selected_as_with_ip() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    let [first, second, ecmp, specific, blackhole] = [
        "::/0 100 fe80::a",
        "::/0 200 fe80::b",
        "fd09::/16 1024 fe80::a fe80::b",
        "fd09:1::/32 5 fe80::b",
        "fd09:2::/32 1024",
    ];
    for (selector, expected) in [
        ("default", &[first, second][..]),
        ("fd09::/16", &[ecmp]),
        ("to root fd09::/16 table main", &[ecmp, specific, blackhole]),
        ("match fd09:1::7", &[first, second, ecmp, specific]),
        ("dev b", &[second, ecmp, specific]),
        ("via fe80::a dev b", &[]),
        ("metric 200", &[second]),
        ("type blackhole", &[blackhole]),
    ] {
        assert_eq!(routes(&site, selector)?, expected, "{selector}");
    }
    assert_eq!(column(&site, "r s fd00:1::/64 proto kernel", "origin")?, json!(["connected"]));
    assert_fails(&site.try_sixhop("r s dev eth9")?, 2, &["eth9"]);
    node.stop()
}

#[test]
fn route_del_removes_only_what_it_names() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    assert_fails(&site.try_sixhop("r d default via fe80::a dev b")?, 1, &["::/0"]);
    site.sixhop("route del default via fe80::b dev b metric 200 pref medium")?;
    site.sixhop("r d fd09::/16 nexthop via fe80::a dev a weight 1")?;
    site.sixhop("r d blackhole fd09:2::/32 dev lo metric 1024")?;
    site.sixhop("r d fd09:1::/32 via fe80::b%b")?;
    assert_eq!(routes(&site, "")?, ["::/0 100 fe80::a", "fd09::/16 1024 fe80::b"]);
    node.stop()
}

#[test]
fn route_flush_removes_the_static_routes_that_match() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    assert_eq!(site.json("r flush root fd09::/16")?["flushed"], 3);
    assert_has(&site.try_sixhop("r f dev b")?.stderr, &["were kept"]);
    assert_eq!(routes(&site, "")?, ["::/0 100 fe80::a"]);
    assert_eq!(site.sixhop("route flush table main")?, "flushed 1 route\n");
    assert_eq!(site.json("r g fd00:2::7")?["origin"], "connected");
    node.stop()
}

#[test]
fn route_change_needs_an_existing_route() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    assert_fails(&site.try_sixhop("r change default via fe80::c dev a")?, 1, &["route add"]);
    site.sixhop("r change default via fe80::c dev a metric 200")?;
    assert_eq!(routes(&site, "default")?, ["::/0 100 fe80::a", "::/0 200 fe80::c"]);
    node.stop()
}

#[test]
fn route_append_adds_an_ecmp_path() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    site.sixhop("r append default via fe80::c dev a metric 100")?;
    site.sixhop("r prepend default via fe80::d dev a")?;
    let expected = ["::/0 100 fe80::a fe80::c", "::/0 200 fe80::b", "::/0 1024 fe80::d"];
    assert_eq!(routes(&site, "default")?, expected);
    assert_fails(
        &site.try_sixhop("r append fd09:2::/32 via fe80::a dev a")?,
        1,
        &["another metric"],
    );
    node.stop()
}

#[test]
fn route_get_accepts_a_source_and_an_interface() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router_with_routes()?;
    for command in [
        "r g to fd09:1::7/128 fibmatch",
        "r g fd09:1::7 from fd00:1::9 iif a",
        "r g fd09:1::7 oif b",
    ] {
        assert_eq!(site.json(command)?["prefix"], "fd09:1::/32", "{command}");
    }
    assert_fails(&site.try_sixhop("r g fd09:1::7 oif a")?, 1, &["no route"]);
    node.stop()
}

#[test]
fn an_attribute_without_effect_is_reported_to_the_user() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let (site, node) = router()?;
    let route = "fd09::/16 via fe80::a dev a hoplimit 7";
    site.write("routes", route)?;
    for command in [format!("r a {route}"), "r load routes".into()] {
        assert_has(&site.try_sixhop(&command)?.stderr, &["warning", "hoplimit"]);
    }
    node.stop()
}
