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
