//! Duplicate Address Detection (RFC 4862 §5.4, RFC 7527, RFC 4429).

use crate::prelude::*;

const ADDRESS: &str = "fd00:1::1";

fn starting() -> SingleNode {
    SingleNode::starting(host([interface("fe80::99 fd00:1::1/64")]))
}

fn state(node: &SingleNode) -> AddressState {
    node.own(AddressOrigin::Static)[0].state
}

#[test]
fn an_address_stays_tentative_until_dad_has_finished() {
    let mut node = SingleNode::starting(with(host([interface("fe80::99 fd00:1::1/64")]), |it| {
        it.interfaces[0].nd.dad_transmits = 3
    }));
    let (peer, address) = (node.peer("fd00:1::7"), ip(ADDRESS));
    assert!(node.assert_drops(peer.solicit(address), "nd_not_our_target").is_empty());
    assert!(node.assert_drops(peer.echo(address, &[]), "not_for_us").is_empty());
    let sent = node.watch(millis(2999));
    assert_eq!((state(&node), node.stack(node.id).is_ready()), (AddressState::Tentative, false));
    let sent_later = node.watch(secs(2));
    assert_eq!((state(&node), node.stack(node.id).is_ready()), (AddressState::Preferred, true));

    let probes = sent.soliciting(address);
    assert!(sent_later.soliciting(address).is_empty());
    assert_eq!(probes.gaps(), [secs(1); 2]);
    assert_eq!(
        probes.each(|it| (it.source(), it.nd().source_mac())),
        [(Ipv6Addr::UNSPECIFIED, None); 3]
    );
    assert_ne!(probes[0].nd().nonce(), probes[1].nd().nonce());
    let group = solicited_node(address).octets();
    let mentions_group = sent.such_that(|it| it.frame.windows(16).any(|bytes| bytes == group));
    assert_eq!(mentions_group[0].icmp().unwrap()[0], MLD_V2_REPORT);
}

#[test]
fn an_advertisement_or_another_nodes_probe_shows_a_duplicate() {
    let other = starting().peer(ADDRESS);
    for frame in
        [other.advertise(ALL_NODES, "O", Some(other.mac)), other.probe_for_duplicate(other.address)]
    {
        let mut node = starting();
        assert!(node.receive(frame).of(NEIGHBOR_ADVERTISEMENT).is_empty());
        node.run(START_UP);
        assert_eq!((state(&node), node.stack(node.id).is_ready()), (AddressState::Duplicate, true));
        assert!(node.logged().contains("another node has the address fd00:1::1"));
        assert!(node.receive(node.peer("fd00:1::7").solicit(other.address)).is_empty());
    }
}

#[test]
fn an_assigned_address_is_defended() {
    let mut node = SingleNode::router();
    let other = node.peer(ADDRESS);
    let defence = node.receive(other.probe_for_duplicate(other.address)).one();
    assert_eq!(
        (defence.destination(), defence.neighbor_advertisement().solicited),
        (ALL_NODES, false)
    );
    node.receive(other.advertise(ALL_NODES, "O", Some(other.mac)));
    assert_eq!((state(&node), node.entry(other.address)), (AddressState::Preferred, None));
    assert!(node.logged().contains("another node advertises our address"));
}

#[test]
fn a_looped_back_probe_is_not_taken_for_a_duplicate() {
    let mut node = starting();
    let link = node.links[0];
    node.faults(link).reflects = true;
    assert_eq!(node.watch(secs(10)).soliciting(ip(ADDRESS)).len(), 4);
    assert_eq!(state(&node), AddressState::Preferred);
    assert!(node.logged().contains("sends our own multicast back"));
}

#[test]
fn dad_runs_for_every_address_when_the_link_comes_up() {
    let mut node = SingleNode::host();
    node.change_link(0, |link| link.up = false);
    assert!(node.change(|stack, now| stack.add_address(now, ETH0, parse("fd00:1::1/64"))));
    assert!(node.watch(secs(60)).is_empty());
    assert_eq!((state(&node), node.stack(node.id).is_ready()), (AddressState::Tentative, true));
    node.change_link(0, |link| link.up = true);
    let sent = node.watch(START_UP);
    assert_eq!((sent.soliciting(ip(ADDRESS)).len(), sent.soliciting(ip("fe80::1")).len()), (1, 1));
    assert_eq!(state(&node), AddressState::Preferred);
}

#[test]
fn a_duplicate_eui64_link_local_address_disables_ipv6() {
    let mut node = SingleNode::starting(host([interface("fd00:1::1/64")]));
    let twin = node.peer("fe80::ff:fe00:101");
    node.receive(twin.probe_for_duplicate(twin.address));
    assert!(node.watch(secs(60)).is_empty());
    assert!(node.stack(node.id).summary(ETH0).disabled);
    node.assert_drops(node.peer("fd00:1::7").solicit(ip(ADDRESS)), "link_down");
    node.change_link(0, |link| link.mac = parse("02:00:00:00:00:42"));
    node.run(START_UP);
    assert_eq!(node.own(AddressOrigin::LinkLocal)[0].address, ip("fe80::ff:fe00:42"));
    assert_eq!(state(&node), AddressState::Preferred);
}

#[test]
fn a_router_reaches_the_node_that_has_its_duplicate_address() {
    let mut node = SingleNode::starting(two_links());
    let owner = node.peer(ADDRESS);
    node.receive(owner.advertise(ALL_NODES, "O", Some(owner.mac)));
    node.run(START_UP);
    node.receive_on(1, node.peer_on(1, "fd00:2::7").echo(owner.address, &[]))
        .soliciting(owner.address)
        .one();
}

#[test]
fn an_optimistic_address_is_usable_without_disturbing_neighbor_caches() {
    let mut node = SingleNode::new(with(host([interface("fe80::1")]), |it| {
        it.interfaces[0].nd.optimistic_dad = true
    }));
    let (router, address) = (node.peer("fe80::9"), ip("fd00:1::ff:fe00:101"));
    let prefix = [prefix_option("fd00:1::/64", "LA", 600, 600)];
    node.receive(router.advertise_router(Peer::router_header(600), &prefix))
        .soliciting(address)
        .one();
    assert_eq!(node.own(AddressOrigin::Slaac)[0].state, AddressState::Optimistic);
    let to_neighbor = node.send_to("fd00:1::7").one();
    assert_eq!((to_neighbor.source(), to_neighbor.to_mac()), (address, router.mac));
    let asker = node.peer("fd00:1::8");
    assert!(!node.receive(asker.solicit(address)).one().neighbor_advertisement().overrides);
    node.run(secs(1));
    assert!(node.receive(asker.solicit(address)).one().neighbor_advertisement().overrides);
    node.send_to("fd00:1::7").soliciting(ip("fd00:1::7")).one();

    let prefix = [prefix_option("fd00:2::/64", "LA", 600, 600)];
    node.receive(router.advertise_router(Peer::router_header(600), &prefix));
    assert!(
        node.receive(asker.probe_for_duplicate(ip("fd00:2::ff:fe00:101")))
            .of(NEIGHBOR_ADVERTISEMENT)
            .is_empty()
    );
    assert_eq!(node.own(AddressOrigin::Slaac)[1].state, AddressState::Duplicate);
}

#[test]
fn a_router_does_not_forward_packets_for_its_tentative_address() {
    let mut node = SingleNode::router();
    node.change(|stack, now| stack.add_address(now, ETH1, parse("fd00:3::1/64")));
    let sent = node.assert_drops(node.peer("fd00:1::7").echo(ip("fd00:3::1"), &[]), "not_for_us");
    // Only the probe of DAD may ask for the address.
    let resolutions = sent.of(NEIGHBOR_SOLICITATION).such_that(|it| !it.source().is_unspecified());
    assert!(resolutions.is_empty() && sent.of(ECHO_REQUEST).is_empty());
}

#[test]
fn a_new_link_local_address_survives_a_link_flap_during_dad() {
    let mut node = SingleNode::host();
    for number in 2..10 {
        let new = ip(&format!("fe80::{number}"));
        node.change(|stack, now| stack.set_link_local(now, ETH0, new));
        [false, true].into_iter().for_each(|up| node.change_link(0, |link| link.up = up));
        node.run(START_UP);
        assert_eq!(
            node.own(AddressOrigin::LinkLocal).iter().map(|it| it.address).collect::<Vec<_>>(),
            [new]
        );
    }
}
