//! The filter as an operator uses it, between Linux hosts. The left host is inside, and the right one
//! outside.

use std::fs;
use std::io::ErrorKind;
use std::net::{Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sixhop_netns::{Namespace, Need, PATIENCE, Process, require, tcp, wait_for_slaac, wait_until};
use sixhop_tests::linux::{
    Host, Link, Network, Setup, Site, UdpFlood, assert_fails, assert_has, ping, wait_for_output,
    wait_for_ping,
};

use crate::{on_every_setup, skip_unless};

on_every_setup! { @module a_stateful_rule_file_lets_only_outbound_connections_through:
    tap = Setup(Tap, Tap, 1), tap_to_xdp = Setup(Tap, Xdp(1), 1), two_workers = Setup(Xdp(2), Xdp(2), 2)
}

const TAPS: Setup = Setup(Link::Tap, Link::Tap, 1);

const RULES: &str = r#"table inet filter {
    chain forward {
        type filter hook forward priority filter; policy drop;
        tcp flags syn tcp option maxseg size set 1300
        ct state established,related counter accept comment "known"
        ct state invalid drop
        iifname "left" accept
        tcp dport 25 log prefix "mail: " reject with tcp reset
        tcp dport 26 reject with icmpx admin-prohibited
    }
}"#;

/// Adds the line `new` to the router's configuration after the line `old`, and reloads it.
fn reload_with(router: &Site, old: &str, new: &str) -> Result<Value> {
    let text = fs::read_to_string(router.path("router.toml"))?;
    router.write("router.toml", text.replacen(old, &format!("{old}\n{new}"), 1))?;
    router.json("reload")
}

fn filtering(setup: Setup, rules: &str) -> Result<Network> {
    add_rules(Network::start(setup)?, rules)
}

pub fn add_rules(network: Network, rules: &str) -> Result<Network> {
    network.router.write("rules.nft", rules)?;
    let report = reload_with(&network.router, "role = 'router'", "filter.file = 'rules.nft'")?;
    assert_eq!(report["changes"], json!(["filter: rules added"]));
    Ok(network)
}

/// Tries to connect, for at most `limit`, to a port on which the other side listens.
fn failure_to_connect(
    from: &Host,
    (to, address): (&Namespace, Ipv6Addr),
    port: u16,
    limit: Duration,
) -> Result<ErrorKind> {
    let _listener = to.enter(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)))??;
    let target = SocketAddr::from((address, port));
    let connected = from.namespace.enter(|| TcpStream::connect_timeout(&target, limit))?;
    Ok(connected.err().context("the connection was accepted")?.kind())
}

fn inbound_failure(network: &Network, port: u16, limit: Duration) -> Result<ErrorKind> {
    failure_to_connect(&network.right, (&network.left.namespace, network.left.address), port, limit)
}

pub fn outbound_pair(network: &Network) -> Result<[TcpStream; 2]> {
    tcp::connect_pair(&network.left.namespace, (&network.right.namespace, network.right.address))
}

pub fn assert_carries_both_ways([near, far]: &[TcpStream; 2], bytes: usize) -> Result<()> {
    let data = tcp::noise(bytes);
    assert!(tcp::transfer(near, far, &data)? == data && tcp::transfer(far, near, &data)? == data);
    Ok(())
}

fn rule(router: &Site, line: u64) -> Result<Value> {
    let report = router.json("filter")?;
    let chains = report["chains"].as_array().context("no chains")?;
    let mut rules = chains.iter().flat_map(|it| it["rules"].as_array()).flatten();
    rules.find(|it| it["line"] == line).cloned().context("no such rule")
}

fn a_stateful_rule_file_lets_only_outbound_connections_through(setup: Setup) -> Result<()> {
    skip_unless!(setup.is_possible_with(&["ss"]));
    let network = filtering(setup, RULES)?;
    let pair = outbound_pair(&network)?;
    // Timestamps take 12 bytes of the clamped MSS.
    assert_has(&network.right.namespace.run("ss -Hti")?, &[" mss:1288 "]);
    assert_carries_both_ways(&pair, 3_000_000)?;
    let known = rule(&network.router, 5)?;
    let [packets, bytes] = ["packets", "bytes"].map(|it| known[it].as_u64().unwrap_or(0));
    assert!(bytes > 6_000_000, "{known}");
    assert!(
        setup.1 != Link::Tap || bytes / packets > 1500,
        "no GSO packet was seen whole: {known}"
    );

    assert_eq!(inbound_failure(&network, 80, Duration::from_millis(500))?, ErrorKind::TimedOut);
    assert_eq!(inbound_failure(&network, 25, PATIENCE)?, ErrorKind::ConnectionRefused);
    assert_eq!(inbound_failure(&network, 26, PATIENCE)?, ErrorKind::PermissionDenied);
    network.finish()
}

#[test]
fn the_commands_name_the_deciding_rule() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&[]));
    let mut network = filtering(TAPS, RULES)?;
    let mut trace =
        Process::spawn(&mut network.router.command("trace -c 1 --reason filter_reject"))?;
    wait_until("the trace", PATIENCE, || Ok(network.router.json("status")?["observers"] == 1))?;
    inbound_failure(&network, 25, PATIENCE)?;
    let decision = r#"forward: reject by rules.nft:8: tcp dport 25 log prefix "mail: " reject"#;
    trace.wait_for_line(decision, PATIENCE)?;
    let (inside, outside) = (network.left.address, network.right.address);
    let line = format!("WARN mail: IN=right OUT=left SRC={outside} DST={inside}");
    network.node().process().wait_for_line(&line, PATIENCE)?;

    let router = &network.router;
    let explain = |options| router.sixhop(&format!("explain {inside} --from {outside} {options}"));
    assert_has(&explain("--port 25")?, &["dropped: filter_reject", decision, "ct state new"]);
    assert_has(
        &explain("--protocol udp --port 25")?,
        &["forward: drop by rules.nft:3: policy drop"],
    );
    assert_has(&explain("--port 25 --ct-state established")?, &["forward: accept by rules.nft:5"]);
    let heading = "table inet filter, chain forward, hook forward, priority 0";
    assert_has(&router.sixhop("filter")?, &[heading, "1 80 rules.nft:8 tcp dport 25"]);
    network.finish()
}

#[test]
fn a_reload_replaces_included_rules_under_an_open_connection() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&["ping"]));
    let network = filtering(TAPS, RULES)?;
    let (router, pair) = (&network.router, outbound_pair(&network)?);
    router.write("rules.nft", RULES.replace(r#"iifname "left" accept"#, "include \"more.nft\""))?;
    router.write("more.nft", "icmpv6 type echo-request reject")?;
    assert_eq!(router.json("reload")?["changes"], json!(["filter: rules replaced"]));
    assert_carries_both_ways(&pair, 100_000)?;
    let pings = || network.left.namespace.try_run(&format!("ping -c 1 {}", network.right.address));
    assert_has(&pings()?.stdout, &["Port unreachable"]);

    router.write("more.nft", "icmpv6 type echo-request accept")?;
    assert_eq!(router.json("reload")?["changes"], json!(["filter: rules replaced"]));
    assert!(pings()?.status.success());
    let before = rule(router, 1)?;
    assert_eq!(router.json("reload")?["changes"], json!([]));
    assert_eq!((&before["packets"], &rule(router, 1)?), (&json!(1), &before));
    network.finish()
}

#[test]
fn a_reload_with_a_wrong_rule_file_changes_nothing() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&[]));
    let network = filtering(TAPS, RULES)?;
    let router = &network.router;
    router.write(
        "rules.nft",
        RULES.replace("tcp dport 26 reject with icmpx admin-prohibited", "masquerade"),
    )?;
    let text = fs::read_to_string(router.path("router.toml"))?;
    router.write("router.toml", format!("addresses = ['fd00:7::1']\n{text}"))?;
    assert_fails(&router.try_sixhop("reload")?, 2, &["rules.nft:9"]);
    assert!(router.entry("address", "address", "fd00:7::1")?.is_null());
    assert_eq!(inbound_failure(&network, 26, PATIENCE)?, ErrorKind::PermissionDenied);
    network.finish()
}

#[test]
fn inbound_established_protects_hosts_without_a_rule_file() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&["ping"]));
    let network = Network::start(TAPS)?;
    let report = reload_with(&network.router, "[interface.right]", "inbound = 'established'")?;
    assert_eq!(report["changes"], json!(["interface right: inbound"]));
    assert_carries_both_ways(&outbound_pair(&network)?, 3_000_000)?;
    ping(&network.right.namespace, network.left.address)?;
    assert_eq!(inbound_failure(&network, 22, PATIENCE)?, ErrorKind::PermissionDenied);
    assert_has(&network.router.sixhop("filter")?, &["right established off"]);
    network.finish()
}

#[test]
fn an_interface_that_a_reload_adds_is_filtered_by_its_devices_name() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&["ping"]));
    let rules = "table ip6 t { chain c { type filter hook forward priority 0; iif tap7 icmpv6 type 128 reject; }; }";
    let network = filtering(TAPS, rules)?;
    let (router, guest) = (&network.router, Namespace::new()?);
    let guests = "driver = 'tap', device = 'tap7', addresses = 'fd00:3::1/64', advertise = {}";
    assert_has(&router.sixhop("reload --json")?, &["rules.nft:1", "tap7", "matches no interface"]);
    let report =
        reload_with(router, "role = 'router'", &format!("interface.guests = {{ {guests} }}"))?;
    assert_eq!(report, json!({ "changes": ["interface guests: added"], "needs_restart": [] }));
    router.namespace.move_device("tap7", (&guest, "eth0"))?;
    wait_for_slaac(&guest)?;
    wait_for_ping(&guest, "fd00:3::1")?;
    assert_has(
        &guest.try_run(&format!("ping -c 1 {}", network.left.address))?.stdout,
        &["Port unreachable"],
    );
    network.finish()
}

#[test]
fn an_interface_that_a_reload_removes_never_meets_the_new_rules() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&[]));
    let rules = |rule| {
        format!("table ip6 t {{ chain c {{ type filter hook prerouting priority 0; {rule}; }}; }}")
    };
    let network = filtering(TAPS, &rules("iifname right meta l4proto udp drop"))?;
    let router = &network.router;
    let _flood = UdpFlood::start(&network.right.namespace, network.left.address)?;
    wait_until("the flood", PATIENCE, || Ok(rule(router, 1)?["packets"] != 0))?;
    // The routes make the reload last long enough for the flood to get through any gap.
    let routes: String = (0..20_000).map(|it| format!("fd09:{it:x}::/32 dev left\n")).collect();
    router.write("routes", routes)?;
    router.write("rules.nft", rules("meta l4proto udp"))?;
    let left = "[interface.left]\ndriver = 'tap'\naddresses = ['fd00:1::1/64']";
    router.write(
        "router.toml",
        format!("role = 'router'\nfilter.file = 'rules.nft'\nroute_files = 'routes'\n{left}"),
    )?;
    assert_has(&router.sixhop("reload")?, &["filter: rules replaced", "interface right: removed"]);
    assert_eq!(rule(router, 1)?["packets"], 0);
    network.finish()
}

#[test]
fn reverse_path_drops_a_forged_source() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&["ping"]));
    let network = Network::start(TAPS)?;
    let (host, target) = (&network.left.namespace, network.right.address);
    reload_with(&network.router, "[interface.left]", "reverse_path = 'strict'")?;
    ping(host, target)?;
    let route = network.router.sixhop(&format!("route get {target} from fd00:2::66 iif left"))?;
    assert_has(&route, &["fd00:2::/64"]);
    host.run("ip address add fd00:2::66/128 dev eth0 nodad")?;
    host.try_run(&format!("ping -c 1 -W 0.2 -I fd00:2::66 {target}"))?;
    wait_until("the drop", PATIENCE, || {
        Ok(network.router.json("counters")?["dropped"]["reverse_path"] == 1)
    })?;
    network.finish()
}

#[test]
fn the_input_and_output_hooks_guard_a_kernel_interface() -> Result<()> {
    skip_unless!(TAPS.is_possible_with(&["ping"]));
    let rules = "table ip6 filter {
        chain input { type filter hook input priority 0; iifname left tcp dport 25 reject; }
        chain output { type filter hook output priority 0; ct state new tcp dport 25 reject; }
    }";
    let network = filtering(TAPS, rules)?;
    let (kernel, host) = (&network.router.namespace, &network.left);
    reload_with(&network.router, "[interface.left]", "kernel_interface = 'k'")?;
    wait_for_output(kernel, "ip address show dev k", &format!("inet6 {}/64", host.router))?;
    wait_for_ping(kernel, host.address)?;
    assert_carries_both_ways(
        &tcp::connect_pair(&host.namespace, (kernel, host.router))?,
        2_000_000,
    )?;

    let inward = failure_to_connect(host, (kernel, host.router), 25, PATIENCE)?;
    let _listener = host.namespace.enter(|| TcpListener::bind("[::]:25"))??;
    let outward = kernel.enter(|| TcpStream::connect((host.address, 25)))?.unwrap_err().kind();
    assert_eq!([inward, outward], [ErrorKind::ConnectionRefused; 2]);
    assert_has(
        &network.router.try_sixhop(&format!("nc {} 25", host.address))?.stderr,
        &["refused"],
    );
    network.finish()
}

#[test]
fn the_rules_are_in_force_before_the_first_packet_leaves() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    site.write(
        "rules.nft",
        "add table ip6 t\nadd chain ip6 t c { type filter hook output priority 0; policy drop; }",
    )?;
    site.write("host.toml", "filter.file = 'rules.nft'\n[interface.lan]\ndriver = 'tap'")?;
    let node = site.start("host.toml")?;
    let counters = site.json("counters")?;
    assert!(
        counters["originated"] == 0 && counters["unsent"]["filter_drop"].is_u64(),
        "{counters}"
    );
    assert_fails(&site.try_sixhop("nc ::1 80")?, 1, &["filter rules"]);
    assert_fails(&site.try_sixhop("ping -c 1 -W 0.1 ::1")?, 1, &["filter rules"]);
    node.stop()
}

#[test]
fn the_metrics_have_a_bounded_number_of_series_for_rules() -> Result<()> {
    skip_unless!(require(&[Need::Tap]));
    let site = Site::new()?;
    let rules: String = (1..=1005).map(|port| format!("udp dport {port} counter\n")).collect();
    let first =
        r#"type filter hook input priority 0; icmpv6 type echo-request counter comment "a\b""#;
    site.write("rules.nft", format!("table ip6 t {{ chain c {{ {first}\n{rules} }}; }}"))?;
    let configuration = "filter.file = 'rules.nft'\nmetrics.listen = '[::1]:9464'";
    site.write("host.toml", format!("{configuration}\n[interface.lan]\ndriver = 'tap'"))?;
    let node = site.start("host.toml")?;
    site.sixhop("ping -c 1 ::1")?;
    let request = r"exec 3<>/dev/tcp/::1/9464; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3";
    let page = site.script(request)?.success()?;
    let labels = r#"family="ip6",table="t",chain="c""#;
    let rule =
        format!(r#"sixhop_filter_rule_packets_total{{{labels},rule="1",comment="a\\b"}} 1 "#);
    let policy = format!(r#"sixhop_filter_policy_packets_total{{{labels},policy="accept"}}"#);
    assert_has(
        &page,
        &[&rule, &policy, "sixhop_filter_rules 1006", "sixhop_filter_omitted_series 6"],
    );
    assert_eq!(page.matches("\nsixhop_filter_rule_bytes_total").count(), 1000);
    node.stop()
}
