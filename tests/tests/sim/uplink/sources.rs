//! Which source addresses may cross an uplink, and which uplink they take.

use sixhop_proto::{trace::Transit, wire::ipv6::Header};

use super::*;

/// Hosts in the prefixes of the first and of the second uplink, and one with a unique local address.
const OF_FIRST: &str = "2001:db8:100::7";
const OF_SECOND: &str = "2001:db8:200::7";
const LOCAL: &str = "fd00:1::7";

/// Returns a router with a prefix from each uplink, and with an address in each on the LAN.
fn multihomed() -> Edge {
    let mut edge = Edge::connected(with(edge_config(), |it| {
        it.interfaces[0] = interface("fe80::1 2001:db8:200::1/64 2001:db8:100::1/64");
    }));
    delegate(&mut edge, &[("2001:db8:100::/56", FIRST), ("2001:db8:200::/56", SECOND)], &[]);
    edge
}

fn delegate(edge: &mut Edge, current: &[(&str, u16)], invalidated: &[&str]) {
    let current =
        Vec::from_iter(current.iter().map(|(prefix, uplink)| (parse(prefix), id(*uplink))));
    let invalidated = Vec::from_iter(invalidated.iter().map(|prefix| parse(prefix)));
    edge.change(|stack, now| stack.set_delegated_prefixes(now, &current, &invalidated));
}

/// Asserts that a packet from the LAN is dropped for `reason`, and that its sender gets code 5.
#[track_caller]
fn assert_source_is_refused(edge: &mut Edge, source: &str, reason: &str) {
    let sender = edge.peer(source);
    let sent = edge.assert_drops(sender.echo(ip(FAR), &[]), reason).one();
    assert_eq!(
        (sent.interface, sent.to_mac(), sent.destination()),
        (LAN, sender.mac, sender.address)
    );
    assert_eq!((sent.error().kind, sent.error().code), (DESTINATION_UNREACHABLE, 5));
}

#[test]
fn packets_from_a_delegated_prefix_leave_by_its_uplink() {
    let mut edge = multihomed();
    for (source, uplink) in [(OF_FIRST, FIRST), (OF_SECOND, SECOND)] {
        assert_eq!(edge.egress(source, FAR), Some(uplink));
        assert!(edge.takes_fast_path(source, FAR));
    }
}

#[test]
fn the_slow_path_too_keeps_a_prefix_on_its_uplink() {
    let mut edge = multihomed();
    let provider = edge.provider(SECOND).address;
    assert!(edge.change(|stack, now| stack.remove_neighbor(now, id(SECOND), provider)));
    assert_eq!(edge.forward_from(LAN, OF_SECOND, FAR).soliciting(provider).one().interface, SECOND);
}

#[test]
fn a_specific_route_on_another_uplink_does_not_attract_a_delegated_source() {
    let mut edge = multihomed();
    edge.advertise(SECOND, 1800, &[route_option("2001:db8:f000::/36", Preference::High, 900)]);
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(FIRST));
    assert!(edge.takes_fast_path(OF_FIRST, FAR));
}

#[test]
fn a_route_to_the_inside_takes_any_source() {
    let mut edge = multihomed();
    edge.known_peer(LAN, OF_FIRST);
    assert_eq!(edge.egress(OF_SECOND, OF_FIRST), Some(LAN));
}

#[test]
fn a_prefix_whose_uplink_is_down_does_not_leave_by_the_other() {
    let mut edge = multihomed();
    edge.change_link(FIRST, |link| link.up = false);
    assert_source_is_refused(&mut edge, OF_FIRST, "foreign_source");
    assert_eq!(edge.egress(OF_SECOND, FAR), Some(SECOND));
}

#[test]
fn a_prefix_that_both_uplinks_were_given_fails_over() {
    let mut edge = multihomed();
    delegate(&mut edge, &[("2001:db8:100::/56", FIRST), ("2001:db8:100::/56", SECOND)], &[]);
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(FIRST));
    edge.change_link(FIRST, |link| link.up = false);
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(SECOND));
}

#[test]
fn the_nodes_own_packets_leave_by_the_uplink_of_their_source() {
    let mut edge = multihomed();
    edge.advertise(SECOND, 1800, &[prefix_option("2001:db8:b::/64", "LA", 900, 600)]);
    edge.run(START_UP);
    let on_second = edge.own(AddressOrigin::Slaac)[0].address;
    let sources =
        [(ip("2001:db8:100::1"), FIRST), (ip("2001:db8:200::1"), SECOND), (on_second, SECOND)];
    for (source, uplink) in sources {
        assert_eq!(edge.send(Some(source), FAR, 8).of(ECHO_REQUEST).one().interface, uplink);
    }
}

#[test]
fn an_uplink_without_an_address_borrows_one_from_its_own_prefix() {
    let mut edge = multihomed();
    // The longest common prefix would choose the address from the second uplink.
    let sent = edge.send_to("2001:db8:300::1").of(ECHO_REQUEST).one();
    assert_eq!((sent.interface, sent.source()), (FIRST, ip("2001:db8:100::1")));
}

#[test]
fn the_node_does_not_choose_the_address_of_an_uplink_that_is_down() {
    let mut edge = Edge::connected(edge_config());
    edge.advertise(FIRST, 1800, &[prefix_option("2001:db8:fff0::/64", "LA", 900, 600)]);
    edge.run(START_UP);
    edge.change_link(FIRST, |link| link.up = false);
    let sent = edge.send_to(FAR).of(ECHO_REQUEST).one();
    assert_eq!((sent.interface, sent.source()), (SECOND, ip("2001:db8:1::1")));
}

#[test]
fn explain_names_the_uplink_of_the_source() {
    let edge = multihomed();
    let header = Header {
        source: ip(OF_SECOND),
        destination: ip(FAR),
        protocol: protocol::UDP,
        hop_limit: 64,
    };
    let transit = Transit {
        assumed: Default::default(),
        ingress: id(LAN),
        header,
        flow_label: 0,
        ports: (1, 2),
        length: 100,
    };
    let (stack, own) = (edge.stack(edge.id), Some(ip("2001:db8:200::1")));
    for it in [
        stack.explain_transit(edge.now(), transit),
        stack.explain_local(edge.now(), own, ip(FAR), None),
    ] {
        let (next_hop, route) = (it.next_hop.unwrap(), it.route.unwrap());
        assert_eq!((&*next_hop.interface, &*next_hop.why.name), ("eth2", "source-uplink"));
        assert_eq!(route.paths[0].interface, "eth2");
    }
}

#[test]
fn a_packet_from_an_invalidated_prefix_gets_code_5() {
    let mut edge = Edge::connected(edge_config());
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(FIRST));
    delegate(&mut edge, &[], &["2001:db8:100::/56"]);
    assert_source_is_refused(&mut edge, OF_FIRST, "invalidated_source");
}

#[test]
fn a_new_prefix_that_overlaps_an_invalidated_one_is_valid() {
    let mut edge = Edge::connected(edge_config());
    delegate(&mut edge, &[("2001:db8:100::/60", FIRST)], &["2001:db8:100::/56"]);
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(FIRST));
    assert_source_is_refused(&mut edge, "2001:db8:100:10::7", "invalidated_source");
}

#[test]
fn the_next_owner_of_an_invalidated_prefix_can_reach_the_site() {
    let mut edge = Edge::connected(edge_config());
    edge.known_peer(LAN, HOST);
    delegate(&mut edge, &[], &["2001:db8:100::/56"]);
    assert_eq!(edge.forward_from(FIRST, OF_FIRST, HOST).of(ECHO_REQUEST).one().interface, LAN);
}

/// Returns a router whose first uplink asks for a prefix, and has not been given one.
fn requesting() -> Edge {
    let dhcp = Some(DhcpConfig { prefix_length: Some(56), ..DhcpConfig::default() });
    Edge::connected(with(edge_config(), |it| it.interfaces[1].dhcp = dhcp))
}

#[test]
fn a_prefix_is_not_forwarded_before_it_has_been_delegated() {
    let mut edge = requesting();
    assert_source_is_refused(&mut edge, OF_FIRST, "foreign_source");
    delegate(&mut edge, &[("2001:db8:100::/56", FIRST)], &[]);
    assert_eq!(edge.egress(OF_FIRST, FAR), Some(FIRST));
}

#[test]
fn beside_a_delegation_only_sources_that_are_routed_inside_may_leave() {
    let mut edge = requesting();
    edge.add_routes([
        route("2001:db8:2::/48", LAN, &["fe80::9"]),
        route("2001:db8:3::/48", FIRST, &["fe80::9"]),
    ]);
    for inside in [HOST, "2001:db8:2::7"] {
        assert_eq!(edge.egress(inside, FAR), Some(FIRST));
        assert!(edge.takes_fast_path(inside, FAR));
    }
    for forged in ["2001:db8:3::7", "2001:db8:4::7"] {
        assert_source_is_refused(&mut edge, forged, "foreign_source");
    }
}

#[test]
fn a_packet_for_a_lost_prefix_does_not_loop_back_to_the_provider() {
    let mut edge = requesting();
    assert_eq!(edge.forward_from(FIRST, FAR, OF_FIRST).one().error(), Error::NO_ROUTE);
}

#[test]
fn unique_local_addresses_do_not_leave_the_site() {
    let mut edge = Edge::connected(edge_config());
    assert_source_is_refused(&mut edge, LOCAL, "site_border");
    let host = edge.known_peer(LAN, HOST);
    let answer = edge.assert_drops(host.echo(ip("fd99::1"), &[]), "site_border");
    assert_eq!(answer.one().error(), Error::PROHIBITED);
}

#[test]
fn unique_local_addresses_do_not_enter_the_site() {
    let mut edge = Edge::connected(edge_config());
    edge.known_peer(LAN, HOST);
    edge.known_peer(LAN, LOCAL);
    assert!(edge.forward_from(FIRST, FAR, LOCAL).is_empty());
    assert!(edge.forward_from(FIRST, "fd99::1", HOST).is_empty());
    assert_eq!(edge.counter("site_border"), 2);
}

#[test]
fn a_specific_route_lets_unique_local_addresses_cross() {
    let mut edge = Edge::connected(edge_config());
    edge.known_peer(LAN, LOCAL);
    edge.advertise(FIRST, 1800, &[route_option("fd99::/48", Preference::Medium, 900)]);
    assert_eq!(edge.egress(LOCAL, "fd99::1"), Some(FIRST));
    assert_eq!(edge.forward_from(FIRST, "fd99::1", LOCAL).of(ECHO_REQUEST).len(), 1);
}

#[test]
fn a_delegated_unique_local_prefix_crosses_its_uplink() {
    let mut edge = Edge::connected(edge_config());
    delegate(&mut edge, &[("fd00:1::/56", SECOND)], &[]);
    assert_eq!(edge.egress(LOCAL, "fd99::1"), Some(SECOND));
}

#[test]
fn an_uplink_inside_a_site_is_no_border() {
    let egress = |addresses, site_border| {
        let uplink = Some(UplinkConfig { site_border, ..UplinkConfig::default() });
        let wan = InterfaceConfig { uplink, ..interface(addresses) };
        Edge::connected(with(edge_config(), |it| it.interfaces[1] = wan)).egress(LOCAL, "fd99::1")
    };
    assert_eq!(egress("fe80::1", Some(false)), Some(FIRST));
    assert_eq!(egress("fe80::1 fd00:a::2/64", None), Some(FIRST));
    assert_eq!(egress("fe80::1 fd00:a::2/64", Some(true)), None);
    assert_eq!(egress("fe80::1 fd00:a::2/64 2001:db8:a::2/64", None), None);
}

#[test]
fn the_forward_hook_sees_the_uplink_that_the_source_selects() {
    use crate::filter::{chain, set_rules};
    for (dropped, expected) in [("eth1", [None, Some(SECOND)]), ("eth2", [Some(FIRST), None])] {
        let mut edge = multihomed();
        set_rules(edge.stack(edge.id), &chain("forward", &format!("oifname {dropped} drop")));
        assert_eq!([OF_FIRST, OF_SECOND].map(|source| edge.egress(source, FAR)), expected);
    }
}
