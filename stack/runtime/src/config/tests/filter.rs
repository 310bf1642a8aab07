//! `[filter]`: its errors and warnings.

use super::read_beside;

const NODE: &str = "role = 'router'
filter.file = 'rules.nft'
interface.lan = { driver = 'tap', device = 'eth0', addresses = 'fd00:1::1/64' }
interface.guests = { driver = 'tap', device = 'eth0', vlan = 20 }";

fn chain(hook: &str, rules: &str) -> String {
    format!("table inet t {{\nchain c {{\ntype filter hook {hook} priority 0;\n{rules}\n}}\n}}")
}

fn warnings(rules: &str) -> Vec<String> {
    let config = read_beside(NODE, &[("rules.nft", rules)]).unwrap();
    config.warnings().map(|it| it.split_once("rules.nft:").unwrap().1.to_owned()).collect()
}

#[test]
fn an_error_in_the_rules_names_its_file_and_line() {
    let looping = "table ip6 t {\nchain a { jump b; }\nchain b { jump a; }\n\
                   chain c { type filter hook input priority 0; jump a; }\n}";
    for (files, expected) in [
        (vec![], "node.toml:2: file: "),
        (vec![("rules.nft", &*chain("input", "tcp dport nonesuch drop"))], "rules.nft:4: "),
        (vec![("rules.nft", "include \"more.nft\""), ("more.nft", "\nnonsense")], "more.nft:2: "),
        (vec![("rules.nft", looping)], "rules.nft:3: "),
    ] {
        let message = read_beside(NODE, &files).unwrap_err();
        assert!(message.starts_with(expected), "{message}");
    }
}

#[test]
fn the_table_needs_its_file() {
    let message = read_beside("interface.a.driver = 'tap'\n[filter]", &[]).unwrap_err();
    assert!(message.contains("file is missing"), "{message}");
}

#[test]
fn rules_that_cut_off_neighbor_discovery_get_a_warning() {
    let found = warnings(&chain("input", "meta l4proto icmpv6 drop"));
    assert!(
        found.iter().any(|it| it.starts_with("4: ") && it.contains("Neighbor Sol")),
        "{found:?}"
    );
}

#[test]
fn names_of_interfaces_and_devices_get_no_warning() {
    let names = r#"iifname { lan, eth0, "eth0.20", guests, lo } oifname "gue*" accept"#;
    assert_eq!(warnings(&chain("forward", names)), [""; 0]);
}

#[test]
fn each_name_that_matches_no_interface_gets_one_warning() {
    let rules = "iifname wan accept\noifname { wan, \"wg*\" } accept\niif vmap { eth1 : accept }";
    let has = "matches no interface: the node has eth0, eth0.20, guests, lan";
    let expected = ["4: \"wan\"", "5: \"wg*\"", "6: \"eth1\""].map(|it| format!("{it} {has}"));
    assert_eq!(warnings(&chain("forward", rules)), expected);
}

/// Returns the line of the rule that is reported as opening a port in vain.
fn closed_port(wan: &str, rules: &str) -> Option<u32> {
    let node = format!("{NODE}\ninterface.wan = {{ driver = 'tap', device = 'eth1', {wan} }}");
    let rules = chain("forward", rules) + "\nadd chain inet t web { tcp dport 443 accept; }";
    let config = read_beside(&node, &[("rules.nft", &rules)]).unwrap();
    let warning = config.warnings().find(|it| it.contains("opens no port on wan"))?;
    warning.split_once("rules.nft:")?.1.split(':').next()?.parse().ok()
}

#[test]
fn a_port_that_the_inbound_preset_keeps_closed_gets_a_warning() {
    for (rule, line) in [
        ("iifname wan tcp dport 22 accept", 4),
        ("iifname { eth1, lan } udp dport { 53, 500 } ct state new counter accept", 4),
        ("ip6 daddr & ::ffff:ffff:ffff:ffff == ::80 tcp dport 443 accept", 4),
        ("iifname wan jump web", 7),
        ("iifname vmap { lan : accept, wan : goto web }", 7),
    ] {
        assert_eq!(closed_port("role = 'uplink'", rule), Some(line), "{rule}");
        assert_eq!(closed_port("role = 'uplink', inbound = 'all'", rule), None, "{rule}");
    }
}

#[test]
fn a_rule_that_may_be_meant_for_the_inside_gets_no_warning() {
    for rule in [
        "tcp dport 443 accept",
        "iifname lan tcp dport 443 accept",
        "iifname != wan ip6 daddr & ::ffff == ::80 tcp dport 443 accept",
        "iifname lan jump web",
        "iifname vmap { lan : jump web, wan : drop }",
        "iifname wan tcp dport 22 drop",
        "iifname wan udp dport { 500 } accept",
        "iifname wan ct state { established, related } tcp dport 1024-65535 accept",
        "iifname wan ct state != new tcp dport 1024-65535 accept",
        "iifname wan ct direction reply tcp dport 1024-65535 accept",
        "iifname wan ct state established jump web",
        "oifname wan ip6 daddr & ::ffff == ::53 udp dport 53 accept",
        "ip6 saddr fd00:1::/64 ip6 daddr & ::ffff == ::53 udp dport 53 accept",
        "iifname wan drop\nip6 daddr & ::ffff == ::53 udp dport 53 accept",
        "iifname wan udp dport 500 accept",
        "iifname wan tcp dport 1024-65535 ct state established accept",
    ] {
        assert_eq!(closed_port("role = 'uplink'", rule), None, "{rule}");
    }
}
