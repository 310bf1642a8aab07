//! The parts of nftables that sixhop refuses, each with advice.

use sixhop_text::quoted;

use crate::syntax::{Cursor, Place, Result, suggestion};

/// The advice that suits any rule.
pub const REMOVE: &str = "remove the rule, or restrict it to IPv4 with \"meta nfproto ipv4\"";

/// The words that start a supported match or statement.
#[rustfmt::skip]
const SUPPORTED: &[&str] = &[
    "accept", "drop", "reject", "jump", "goto", "return", "continue", "counter", "limit", "log",
    "comment", "ip6", "ip", "tcp", "udp", "icmpv6", "icmp", "th", "ct", "meta", "fib", "iif", "oif",
    "iifname", "oifname", "exthdr", "frag", "hbh", "dst", "rt", "mh", "sctp", "udplite", "dccp",
    "esp", "ah", "pkttype", "type", "policy", "define", "include", "vmap",
];

/// The keys of `meta` that are not supported. Most may also be written without `meta`.
#[rustfmt::skip]
pub const META_KEYS: &[&str] = &[
    "mark", "priority", "random", "secmark", "iiftype", "oiftype", "iifkind", "oifkind", "iifgroup",
    "oifgroup", "sdif", "sdifname", "skuid", "skgid", "nftrace", "rtclassid", "ibriport",
    "obriport", "ibrname", "obrname", "ibrpvid", "ibrvproto", "ibrhwaddr", "cpu", "cgroup", "ipsec",
    "secpath", "time", "day", "hour", "broute",
];

/// The keys of `ct` that are not supported.
#[rustfmt::skip]
pub const CT_KEYS: &[&str] = &[
    "mark", "label", "zone", "helper", "expiration", "expectation", "timeout", "event", "secmark",
    "count", "id", "original", "reply", "l3proto", "protocol", "saddr", "daddr", "proto-src",
    "proto-dst", "bytes", "packets", "avgpkt",
];

#[rustfmt::skip]
const OTHERS: &[&str] = &[
    "ether", "vlan", "arp", "igmp", "gre", "gretap", "vxlan", "geneve", "socket", "osf", "numgen",
    "jhash", "symhash", "tunnel", "rt0", "rt2", "quota", "last", "synproxy", "tproxy", "dup", "fwd",
    "notrack", "reset", "xt", "fullcone",
];

/// Fails because of the unsupported `feature`, which is given as it is written in a rule.
pub fn feature<T>(place: Place, feature: &str) -> Result<T> {
    let (what, advice) = match feature {
        "dnat" | "snat" | "masquerade" | "redirect" => ("NAT", REMOVE),
        "add" | "update" | "delete" | "set" | "meter" => (
            "a set that rules change",
            "sixhop has no dynamic sets, so use \"limit rate\", or a set with fixed elements",
        ),
        "flow" => ("a flowtable", "sixhop has its own fast path, so remove the rule"),
        "mark" | "meta mark" | "ct mark" => {
            ("a mark", "match the interfaces, addresses or ports that the mark stands for")
        }
        "queue" => ("passing packets to a program", REMOVE),
        "ether" | "vlan" => ("a match on the link layer", "match the interface or the address"),
        _ => return place.unsupported(&quoted(feature), REMOVE),
    };
    place.unsupported(&format!("{what} ({})", quoted(feature)), advice)
}

/// Fails because the word at `cursor` starts no supported match or statement.
pub fn word<T>(cursor: &Cursor<'_>) -> Result<T> {
    const STATEMENTS: &[&str] = &[
        "dnat",
        "snat",
        "masquerade",
        "redirect",
        "add",
        "update",
        "delete",
        "set",
        "meter",
        "flow",
        "queue",
    ];
    let word = cursor.peek();
    if [STATEMENTS, OTHERS, META_KEYS].iter().any(|words| words.contains(&word)) {
        return feature(cursor.place(), word);
    }
    if matches!(word, "type" | "policy" | "chain" | "table") {
        return cursor.place().invalid(format!(
            "{word:?} cannot be part of a rule: check for a missing \";\" or \"}}\" before it"
        ));
    }
    if !word.starts_with(|first: char| first.is_ascii_alphabetic()) {
        return cursor.expected("a match or a statement");
    }
    let known = [SUPPORTED, STATEMENTS].concat();
    let advice = suggestion(word, &known, "see the filter's manual for the supported language");
    cursor.place().invalid(format!("{} is not a match or a statement: {advice}", quoted(word)))
}
