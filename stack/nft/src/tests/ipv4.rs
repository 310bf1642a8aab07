//! What concerns only IPv4 is left out, and nothing else is.

use sixhop_filter::model::Step;

use super::{assert_refused, in_chain, outline, steps};

#[test]
fn a_rule_that_matches_only_ipv4_is_left_out() {
    for rule in [
        "ip saddr 10.0.0.0/8 masquerade",
        "meta mark 5 ip daddr @unknown queue num 1",
        "iifname wan tcp dport 80 dnat ip to 10.0.0.1:8080",
        "meta nfproto ipv4 ct mark set 1",
        "meta nfproto != ipv6 flow add @f",
        "ct mark 1 meta protocol { ip, arp } notrack",
        "ether type ip drop",
        "tcp dport . ip saddr { 22 . 10.0.0.1 } accept",
        "ct state new add @s { ip saddr limit rate over 1/second } drop",
        "meter m size 9 { ip saddr ct count over 2 } drop",
        "icmp type echo-request limit rate 5/second accept",
        "counter reject with icmp type host-unreachable",
        "ct original ip daddr 10.0.0.1 accept",
        "meta nfproto vmap { ipv4 : drop }",
    ] {
        assert_eq!(steps(rule), [], "{rule}");
    }
}

#[test]
fn a_counter_before_the_ipv4_match_still_counts() {
    assert_eq!(steps("counter ip saddr 10.0.0.1 drop"), [Step::Counter, Step::Never]);
}

#[test]
fn a_rule_that_only_mentions_ipv4_is_refused() {
    for rule in [
        "meta mark 1 meta nfproto != ipv4 drop",
        "meta mark 1 meta protocol { ip, ip6 } drop",
        "meta l4proto icmp meta mark set 1",
        "udp dport 4789 vxlan ip saddr 10.0.0.1 drop",
        "jump { ip saddr 10.0.0.1 accept; masquerade; }",
        "log flags ip options queue",
    ] {
        assert_refused(&in_chain(rule), 3, "is not supported");
    }
}

#[test]
fn chains_that_only_ipv4_reaches_are_left_out() {
    let text = "table inet t {
        map m { type nf_proto . inet_proto : verdict; elements = { ipv4 . tcp : goto four, ipv6 . tcp : goto six } }
        chain four { jump deeper }; chain deeper { meta mark set 1 }; chain six { drop }
        chain c { type filter hook input priority 0; ip ttl 1 jump four; meta nfproto . meta l4proto vmap @m } }";
    assert_eq!(outline(text), ["t six: drop", "t c: meta nfproto . meta l4proto vmap @m"]);
}

#[test]
fn tables_without_an_effect_on_ipv6_are_left_out() {
    for text in [
        "table nat { chain c { anything at all } }\nadd rule nat c masquerade\nnat c accept",
        "table arp t { chain c { type filter hook input priority 0; policy drop; } }",
        "table netdev t { chain c { type filter hook ingress device lo priority 0; ip ttl 1 drop } }",
        "table bridge t { chain c { type filter hook input priority filter; policy accept; } }",
        "table inet t { chain zone { iifname a counter dnat ip to 10.0.0.1; return }
         chain c { type nat hook prerouting priority dstnat + 10; iifname a goto zone } }",
        "table inet t { flowtable f { hook ingress priority 0; devices = { a } }
         ct helper h { type \"ftp\" protocol tcp; }; set s { type ipv4_addr; flags dynamic; } }",
    ] {
        assert_eq!(outline(text), [""; 0], "{text}");
    }
}
