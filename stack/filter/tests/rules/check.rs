//! The warnings about rules that break IPv6.

use sixhop_filter::{
    CheckedInterface,
    Direction::{self, *},
    Message::{self, *},
    Warning, check,
};

use crate::{chain, read};

const ND: &str =
    "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert, nd-router-solicit, nd-router-advert }";

/// Checks rules on a router with an uplink and a LAN.
fn warnings(text: &str) -> Vec<Warning> {
    let interface = |names: [&str; 2]| CheckedInterface {
        names: names.map(String::from).into(),
        is_router: true,
        ..CheckedInterface::default()
    };
    let wan = interface(["wan", "eth0"]);
    let lan = interface(["lan", "eth1"]);
    let interfaces = [
        CheckedInterface { accepts_advertisements: true, has_dhcp_client: true, ..wan },
        CheckedInterface { advertises: true, addresses: vec![0xfd01 << 112 | 1], ..lan },
    ];
    check(&read(text), &interfaces)
}

fn blocked(text: &str) -> Vec<(Direction, Message)> {
    warnings(text).iter().map(|it| (it.direction, it.message)).collect()
}

#[test]
fn a_strict_but_sound_rule_set_has_no_warning() {
    let prerouting =
        "fib saddr . iif oif missing drop\nfib daddr type != { local, multicast, unicast } drop";
    let input = "ct state vmap { established : accept, related : accept, invalid : drop }
        ip6 hoplimit 255 icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } limit rate 10/second accept
        iifname eth0 ip6 saddr fe80::aa ip6 hoplimit 255 icmpv6 type nd-router-advert accept
        iifname lan icmpv6 type nd-router-solicit accept
        ip6 saddr fe80::/10 ip6 hoplimit 1 icmpv6 type mld-listener-query accept
        iifname wan ip6 daddr fe80::/64 udp sport 547 udp dport 546 accept";
    let forward = "ct state established,related accept\niifname lan ip6 saddr fd01::/64 accept";
    let chains = [
        ("prerouting", "accept", prerouting),
        ("input", "drop", input),
        ("forward", "drop", forward),
    ];
    assert_eq!(
        blocked(&chains.map(|(hook, policy, rules)| chain(hook, policy, rules)).concat()),
        []
    );
}

#[test]
fn connection_tracking_alone_does_not_let_link_local_messages_in() {
    let expected = [
        NeighborSolicitation,
        NeighborAdvertisement,
        RouterSolicitation,
        RouterAdvertisement,
        MldQuery,
        DhcpReply,
    ];
    let rules = chain("input", "drop", "ct state established,related accept");
    assert_eq!(blocked(&rules), expected.map(|it| (Incoming, it)));
}

#[test]
fn a_match_on_the_next_header_misses_mld() {
    let rules = chain("input", "drop", "ip6 nexthdr icmpv6 accept\nudp dport 546 accept");
    assert_eq!(blocked(&rules), [(Incoming, MldQuery)]);
}

#[test]
fn an_output_policy_is_checked_for_what_the_node_sends() {
    let rules = chain("output", "drop", &format!("{ND} accept"));
    assert_eq!(blocked(&rules), [MldReport, PacketTooBig, DhcpRequest].map(|it| (Outgoing, it)));
}

#[test]
fn forwarding_without_related_packets_blocks_packet_too_big() {
    let rules = chain("forward", "drop", "ct state established accept\niifname lan accept");
    let [warning] = &warnings(&rules)[..] else { panic!("expected one warning") };
    assert_eq!(
        warning.to_string(),
        "rules:2: the policy of chain \"forward\" blocks forwarded Packet Too Big messages from wan, \
         so connections stall on paths with a smaller MTU. Put `icmpv6 type packet-too-big accept` \
         before it"
    );
}

#[test]
fn a_router_that_forwards_nothing_needs_no_packet_too_big() {
    assert_eq!(blocked(&chain("forward", "drop", "")), []);
}

#[test]
fn a_warning_names_the_rule_with_the_interfaces_that_it_affects() {
    let rules =
        chain("input", "accept", "counter\niifname \"eth*\" icmpv6 type packet-too-big reject");
    let [warning] = &warnings(&rules)[..] else { panic!("expected one warning") };
    let start = "rules:4: this rule blocks incoming Packet Too Big messages on wan, lan, so";
    assert!(warning.to_string().starts_with(start), "{warning}");
}

#[test]
fn thousands_of_interfaces_share_one_warning() {
    let interface = |it| CheckedInterface {
        names: vec![format!("v{it}")],
        is_router: true,
        ..CheckedInterface::default()
    };
    let interfaces: Vec<_> = (0..8193).map(interface).collect();
    let rules = read(&chain("forward", "accept", "meta l4proto icmpv6 drop"));
    let [warning] = &check(&rules, &interfaces)[..] else { panic!("expected one warning") };
    assert!(warning.to_string().contains("from v0, v1, v2 and 8190 more,"), "{warning}");
}
