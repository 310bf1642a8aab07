//! A host whose network has several routers, is renumbered, or is replaced by another.

use sixhop_proto::wire::nd_option::DomainName;

use crate::prelude::*;

/// A global destination that shares more bits with network 1 than with network 2.
const FAR: &str = "2001:db8:1:ffff::1";
const IN_NETWORK_1: &str = "2001:db8:1::ff:fe00:101";
const IN_NETWORK_2: &str = "2001:db8:2::ff:fe00:101";
/// Long enough for DAD, the wait for advertisements and the probes of silent routers.
const CHECK: std::time::Duration = secs(12);

fn prefix(text: &str) -> NdOption {
    prefix_option(text, "LA", 86_400, 14_400)
}

fn servers(addresses: &[&str]) -> NdOption {
    let servers = addresses.iter().map(|it| ip(it)).collect();
    NdOption::DnsServers { servers, lifetime: Lifetime(86_400) }
}

/// The prefix, name server and search domain of the network with this number.
fn network(number: u32) -> Vec<NdOption> {
    let names = vec![DomainName::from_text(&format!("net{number}.test"))];
    vec![
        prefix(&format!("2001:db8:{number}::/64")),
        servers(&[&format!("2001:db8:{number}::53")]),
        NdOption::SearchList { names, lifetime: Lifetime(86_400) },
    ]
}

/// Has a default router advertise, and waits for DAD.
fn advertise(node: &mut SingleNode, router: &str, options: &[NdOption]) -> Peer {
    let router = node.peer(router);
    node.receive(router.advertise_router(Peer::router_header(9000), options));
    node.run(secs(3));
    router
}

/// Has a router that is not a default router offer a route and a prefix, as a Thread border router
/// does.
fn advertise_route(node: &mut SingleNode) -> Peer {
    let router = node.peer("fe80::b");
    let options = [route_option("fd00:7::/64", Preference::Medium, 9000), prefix("fd00:5::/64")];
    node.receive(router.advertise_router(Peer::router_header(0), &options));
    node.run(secs(3));
    router
}

fn replug(node: &mut SingleNode) {
    node.change_link(0, |link| link.up = false);
    node.change_link(0, |link| link.up = true);
    node.run(secs(3));
}

fn source_for(node: &mut SingleNode, destination: &str) -> Ipv6Addr {
    node.send_to(destination).of(ECHO_REQUEST).one().source()
}

fn name_servers(node: &SingleNode) -> Vec<String> {
    node.host_state().dns.iter().map(|it| it.value.to_string()).collect()
}

fn state_of_address(node: &SingleNode, address: &str) -> AddressState {
    node.own(AddressOrigin::Slaac).iter().find(|it| it.address == ip(address)).unwrap().state
}

#[test]
fn a_longer_route_wins_over_the_router_of_the_sources_prefix() {
    let mut node = SingleNode::host();
    let default = advertise(&mut node, "fe80::a", &network(1));
    let border = advertise_route(&mut node);
    for source in [None, Some(ip(IN_NETWORK_1))] {
        assert_eq!(node.send(source, "fd00:7::1", 8).one().to_mac(), border.mac);
    }
    assert_eq!(node.first_hop(FAR), Some(default.mac));
}

#[test]
fn a_longer_route_on_another_interface_wins_over_the_sources_interface() {
    let mut node = SingleNode::new(host([interface("fe80::1"), interface("fe80::1")]));
    advertise(&mut node, "fe80::a", &network(1));
    let options = [route_option("fd00:7::/64", Preference::Low, 9000)];
    node.receive_on(
        1,
        node.peer_on(1, "fe80::b").advertise_router(Peer::router_header(0), &options),
    );
    assert_eq!(node.send(Some(ip(IN_NETWORK_1)), "fd00:7::1", 8).one().interface, 1);
}

#[test]
fn a_longer_route_wins_over_a_shorter_on_link_prefix() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &[prefix_option("fd00::/16", "L", 9000, 9000)]);
    let border = advertise_route(&mut node);
    assert_eq!(node.first_hop("fd00:7::1"), Some(border.mac));
    node.send_to("fd00:8::1").soliciting(ip("fd00:8::1")).one();
}

#[test]
fn a_static_global_address_is_the_source_although_the_router_advertises_a_ula() {
    let mut node = SingleNode::new(host([interface("fe80::1 2001:db8:1::5/64")]));
    advertise(&mut node, "fe80::a", &[prefix("fd00:1::/64")]);
    assert_eq!(source_for(&mut node, FAR), ip("2001:db8:1::5"));
    assert_eq!(source_for(&mut node, "fd00:2::1"), ip("fd00:1::ff:fe00:101"));
}

#[test]
fn a_global_destination_is_reached_through_the_router_that_has_a_global_prefix() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &[prefix("fd00:1::/64")]);
    let global = advertise(&mut node, "fe80::b", &network(1));
    let sent = node.send_to(FAR).one();
    assert_eq!((sent.source(), sent.to_mac()), (ip(IN_NETWORK_1), global.mac));
}

#[test]
fn what_a_router_advertises_now_is_preferred_to_what_it_advertised_before() {
    let mut node = SingleNode::host();
    for (number, address) in [(1, IN_NETWORK_1), (2, IN_NETWORK_2), (1, IN_NETWORK_1)] {
        advertise(&mut node, "fe80::a", &network(number));
        assert_eq!(source_for(&mut node, FAR), ip(address));
        assert_eq!(name_servers(&node)[0], format!("2001:db8:{number}::53"));
        assert_eq!(node.host_state().search[0].value, format!("net{number}.test"));
    }
}

#[test]
fn an_advertisement_that_leaves_options_out_invalidates_nothing() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &network(1));
    advertise(&mut node, "fe80::a", &network(2));
    advertise(&mut node, "fe80::a", &[]);
    node.run(secs(600));
    assert_eq!(state_of_address(&node, IN_NETWORK_1), AddressState::Preferred);
    assert_eq!((node.host_state().prefixes.len(), name_servers(&node).len()), (2, 2));
}

#[test]
fn the_parts_of_a_split_advertisement_do_not_replace_each_other() {
    let mut node = SingleNode::host();
    let router = node.peer("fe80::a");
    for _ in 0..2 {
        node.receive(router.advertise_router(Peer::router_header(9000), &network(1)));
        advertise(&mut node, "fe80::a", &network(2));
        assert_eq!(source_for(&mut node, FAR), ip(IN_NETWORK_1));
    }
}

#[test]
fn name_servers_are_used_in_the_order_that_their_router_last_gave() {
    let mut node = SingleNode::host();
    for order in [&["fd00::1"][..], &["fd00::1", "fd00::2"], &["fd00::2", "fd00::1"]] {
        advertise(&mut node, "fe80::a", &[servers(order)]);
        assert_eq!(name_servers(&node), order);
    }
}

#[test]
fn periodic_advertisements_of_two_routers_do_not_reorder_the_name_servers() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &[servers(&["fd00::1"])]);
    advertise(&mut node, "fe80::b", &[servers(&["fd00::2"])]);
    advertise(&mut node, "fe80::a", &[servers(&["fd00::1"])]);
    assert_eq!(name_servers(&node), ["fd00::2", "fd00::1"]);
}

#[test]
fn a_network_can_be_renumbered_more_often_than_the_lists_have_room() {
    let mut node = SingleNode::host();
    for number in 100..200 {
        advertise(&mut node, "fe80::a", &network(number));
        assert_eq!(source_for(&mut node, FAR), ip(&format!("2001:db8:{number}::ff:fe00:101")));
        assert_eq!(name_servers(&node)[0], format!("2001:db8:{number}::53"));
        let router = node.peer("fe80::a");
        node.receive(router.advertise(ip("fe80::1"), "RSO", Some(router.mac)));
        node.run(secs(60));
    }
}

#[test]
fn a_host_on_another_network_uses_the_new_router_at_once() {
    let mut node = SingleNode::host();
    let old = node.peer("fe80::a");
    let header = RouterAdvertisement { preference: Preference::High, ..Peer::router_header(9000) };
    node.receive(old.advertise_router(header, &network(1)));
    replug(&mut node);
    let new = advertise(&mut node, "fe80::b", &network(2));
    let sent = node.send_to(FAR).one();
    assert_eq!((sent.source(), sent.to_mac()), (ip(IN_NETWORK_2), new.mac));
}

#[test]
fn a_host_on_another_network_forgets_the_old_one() {
    // Many routers have the address fe80::1, so the new router may look like the old one.
    for new_router in ["fe80::a", "fe80::b"] {
        let mut node = SingleNode::host();
        let old = [
            network(1),
            vec![NdOption::Mtu(1400), route_option("fd01::/16", Preference::Medium, 9000)],
        ];
        advertise(&mut node, "fe80::a", &old.concat());
        replug(&mut node);
        advertise(&mut node, new_router, &network(2));
        node.run(CHECK);
        let known = node.host_state();
        assert_eq!(Vec::from_iter(known.routes.iter().map(|it| it.router)), [ip(new_router)]);
        assert_eq!((known.prefixes.len(), known.search.len(), known.mtu), (1, 1, 1500));
        assert_eq!(name_servers(&node), ["2001:db8:2::53"]);
        assert_eq!(state_of_address(&node, IN_NETWORK_1), AddressState::Deprecated);
    }
}

#[test]
fn a_host_that_returns_to_its_network_uses_its_old_address_again() {
    let mut node = SingleNode::host();
    for number in [1, 2, 1] {
        replug(&mut node);
        advertise(&mut node, "fe80::a", &network(number));
        node.run(CHECK);
    }
    assert_eq!(source_for(&mut node, FAR), ip(IN_NETWORK_1));
}

#[test]
fn a_host_keeps_what_it_knows_while_no_router_advertises() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &network(1));
    replug(&mut node);
    node.run(secs(600));
    assert_eq!(state_of_address(&node, IN_NETWORK_1), AddressState::Preferred);
    assert_eq!((node.host_state().routes.len(), name_servers(&node).len()), (1, 1));
}

#[test]
fn a_router_whose_advertisement_was_lost_is_kept_if_it_answers_a_probe() {
    let mut node = SingleNode::host();
    let border = advertise_route(&mut node);
    replug(&mut node);
    advertise(&mut node, "fe80::a", &network(1));
    node.watch(millis(3500)).soliciting(border.address).one();
    node.receive(border.advertise(ip("fe80::1"), "RSO", Some(border.mac)));
    node.run(CHECK);
    assert_eq!((node.host_state().routes.len(), node.host_state().prefixes.len()), (2, 2));
}

#[test]
fn a_host_solicits_when_its_last_router_stops_answering() {
    let mut node = SingleNode::host();
    advertise(&mut node, "fe80::a", &network(1));
    let mut solicitations = Vec::new();
    for _ in 0..40 {
        node.send_to(FAR);
        solicitations.extend(node.watch(secs(1)).of(ROUTER_SOLICITATION).each(|it| it.at));
    }
    assert!((3..=4).contains(&solicitations.len()), "they back off: {solicitations:?}");
    advertise(&mut node, "fe80::b", &network(2));
    node.run(CHECK);
    assert_eq!((node.host_state().routes.len(), name_servers(&node).len()), (1, 1));
}

#[test]
fn a_host_checks_its_network_after_it_was_suspended() {
    let mut node = SingleNode::host();
    let (router, id) = (advertise(&mut node, "fe80::a", &network(1)), node.id);
    node.receive(router.advertise(ip("fe80::1"), "RSO", Some(router.mac)));
    node.pause(id);
    node.watch(secs(600));
    node.resume(id);
    node.watch(secs(1)).of(ROUTER_SOLICITATION).one();
    advertise(&mut node, "fe80::a", &network(2));
    node.run(CHECK);
    assert_eq!(name_servers(&node), ["2001:db8:2::53"]);
}
