//! Each error has its line, its cause and advice.

use super::{assert_refused, in_chain};

#[test]
fn an_unsupported_rule_is_refused() {
    for (rule, words) in [
        ("oifname wan masquerade", "NAT"),
        ("tcp dport 80 dnat ip6 to ::1", "NAT"),
        ("add @s { ip6 saddr }", "dynamic sets"),
        ("meter m { ip6 saddr limit rate 1/second } accept", "dynamic sets"),
        ("meta mark set 1", "a mark"),
        ("ct mark 1 accept", "a mark"),
        ("flow add @f", "a flowtable"),
        ("queue num 1", "to a program"),
        ("ether saddr 02:00:00:00:00:01 drop", "link layer"),
        ("ip6 dscp set cs1", "changing \"ip6 dscp\""),
        ("ct count over 5 drop", "\"ct count\""),
        ("notrack", "\"notrack\""),
        ("log group 1", "netlink group"),
        ("iif 7 drop", "interface index"),
        ("tcp dport { 22 timeout 1m } drop", "change only on a reload"),
        ("counter name tcp dport map { 22 : a }", "from a map"),
    ] {
        assert_refused(&in_chain(rule), 3, words);
    }
}

#[test]
fn a_typo_in_a_rule_gets_a_suggestion() {
    for (rule, meant) in [
        ("tcp dport 22 acept", "accept"),
        ("tcp dport 22 ACCEPT", "accept"),
        ("tpc dport 22", "tcp"),
        ("tcp dprot 22", "dport"),
        ("tcp dport htps", "https"),
        ("ct state establised", "established"),
        ("icmpv6 type nd-neighbour-solicit", "nd-neighbor-solicit"),
        ("limit rate 5/seconds", "second"),
        ("jump othr", "other"),
        ("polcy drop", "policy"),
    ] {
        assert_refused(&in_chain(rule), 3, &format!("did you mean \"{meant}\"?"));
    }
}

#[test]
fn a_wrong_rule_is_refused_with_its_cause() {
    for (rule, words) in [
        ("tcp dport 65536", "0 to 65535"),
        ("tcp dport 22,80", "in braces"),
        ("tcp dport 9-8", "lower value first"),
        ("tcp dport { 1 2 }", "\",\" between"),
        ("tcp dport", "expected a port"),
        ("ip6 saddr 2001:db8::g", "digits and colons"),
        ("ip6 saddr example.org", "host names"),
        ("ip6 saddr ::/129", "over 128"),
        ("ip saddr { 2001:db8::/32 } drop", "write \"ip6\""),
        ("ip6 saddr ::1 ip daddr 10.0.0.1 drop", "each family"),
        ("ip6 saddr ::1 reject with icmp type host-unreachable", "write \"icmpv6\""),
        ("tcp dport 1 udp dport 1", "both tcp and udp"),
        ("udp dport 1 reject with tcp reset", "only TCP"),
        ("accept counter", "no effect"),
        ("ip protocol icmp accept tcp dport 22 drop", "no effect"),
        ("drop ip saddr 10.0.0.1", "no effect"),
        ("tcp dport vmap { 1-5 : drop, 3 : accept }", "another verdict"),
        ("iifname vmap { a : drop, a : accept }", "another verdict"),
        ("jump c", "has a hook"),
        ("iif eth*", "iifname"),
        ("tcp dport $web", "$web is not defined"),
        ("log prefix “x”", "plain double quotes"),
        ("log prefix \"x", "not closed"),
    ] {
        assert_refused(&in_chain(rule), 3, words);
    }
}

#[test]
fn a_wrong_declaration_is_refused_with_its_cause() {
    for (text, words) in [
        ("tabel inet t {}", "did you mean \"table\"?"),
        ("table inte t {}", "did you mean \"inet\"?"),
        ("add rule inte t c drop", "did you mean \"inet\"?"),
        ("table t { chain c { ip6 saddr ::1 drop } }", "table inet t"),
        ("add rule inet t c drop", "no inet table \"t\""),
        ("table inet t {}; create table inet t", "exists already"),
        ("table inet t { chain c {", "never closed"),
        ("table inet t {} }", "has no \"{\""),
        ("table inet t { chain c {} }; delete rule inet t c handle 4", "handle"),
        ("table inet t { chain c { policy drop } }", "with a hook"),
        (
            "table inet t { chain c { type filter hook inptu priority 0; policy drop } }",
            "\"input\"",
        ),
        ("table inet t { chain c { type filter hook input priority fliter } }", "\"filter\""),
        ("table inet t { chain c { type filter hook input priority 0 policy drop } }", "\";\""),
        ("table inet t { chain c { type nat hook input priority 0; drop } }", "type nat"),
        (
            "table inet t { chain c { type filter hook ingress device a priority 0; drop } }",
            "ingress",
        ),
        (
            "table netdev t { chain c { type filter hook ingress priority 0; drop } }",
            "netdev table",
        ),
        (
            "table bridge t { chain c { type filter hook input priority 0; policy drop } }",
            "link-layer",
        ),
        ("table ip6 t { chain c { ip saddr 10.0.0.1 drop } }", "write \"ip6\""),
        ("table ip6 t { set s { type ipv6_addr; elements = { ::/8 } } }", "flags interval"),
        ("table ip6 t { set s { type ipv6_adr } }", "\"ipv6_addr\""),
        ("table ip6 t { set s { type ipv6_addr }; chain c { th dport @s } }", "holds ipv6_addr"),
        (
            "table inet t { set s { type inet_service }; chain c { th dport @s; ip ttl 1 add @s { th dport } } }",
            "dynamic",
        ),
        (
            "table inet t { set s { type ipv6_addr }; chain c { ip saddr @s drop } }",
            "write \"ip6\"",
        ),
        ("define a = 1; define a = 2", "redefine"),
        ("include \"other.nft\"", "not in a file"),
        ("*filter", "ip6tables-restore-translate"),
        ("{\"nftables\": []}", "JSON"),
    ] {
        assert_refused(&format!("\n{text}"), 2, words);
    }
}

#[test]
fn all_errors_are_reported_in_the_order_of_their_lines() {
    let text = "table ip6 t { chain c {\nmasquerade\ntcp dport $p\n} }\nnonsense";
    let error = crate::read(text.as_bytes(), "rules.nft").unwrap_err();
    assert_eq!(Vec::from_iter(error.errors().filter_map(|error| error.line())), [2, 3, 5]);
}
