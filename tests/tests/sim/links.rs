//! Anycast, proxies, load balancing and the kinds of link (RFC 4861 §3.2, §7.2.6 to §7.2.8).

use std::collections::BTreeSet;

use crate::prelude::*;

fn changed(change: impl FnOnce(&mut InterfaceConfig)) -> SingleNode {
    SingleNode::new(with(two_links(), |it| change(&mut it.interfaces[0])))
}

#[test]
fn a_new_mac_is_announced_three_times_for_each_address() {
    let mut node = SingleNode::router();
    let new = parse("02:00:00:00:00:42");
    node.change_link(0, |link| link.mac = new);
    let sent = node.watch(secs(60));
    for (address, overrides) in [("fe80::1", true), ("fd00:1::1", true), ("fd00:1::", false)] {
        let about = sent.such_that(|it| it.neighbor_advertisement().target == ip(address));
        assert_eq!(about.gaps(), [secs(1); 2]);
        let flags = about[0].neighbor_advertisement();
        assert_eq!((flags.router, flags.solicited, flags.overrides), (true, false, overrides));
        assert_eq!((about[0].destination(), about[0].nd().target_mac()), (ALL_NODES, Some(new)));
    }
    assert!(sent.gaps().iter().all(|gap| !gap.is_zero()));
}

#[test]
fn an_anycast_address_is_served_as_rfc_4861_requires() {
    let mut node = SingleNode::starting(with(two_links(), |it| {
        it.interfaces[0].anycast = vec![ip("fd00:1::53")]
    }));
    assert!(node.watch(START_UP).soliciting(ip("fd00:1::53")).is_empty(), "no duplicate detection");
    let peer = node.known_peer(0, "fd00:1::7");
    for anycast in ["fd00:1::53", "fd00:1::"].map(ip) {
        assert!(node.receive(peer.solicit(anycast)).is_empty());
        let answer = node.watch(secs(1)).one().neighbor_advertisement();
        assert_eq!((answer.target, answer.solicited, answer.overrides), (anycast, true, false));
        assert_eq!(node.receive(peer.echo(anycast, &[])).one().source(), ip("fd00:1::1"));
    }
    let far = node.peer_on(1, "fd00:2::7");
    node.receive_on(1, far.echo(ip("fd00:1::"), &[])).soliciting(far.address).one();
}

#[test]
fn a_proxy_answers_every_kind_of_solicitation() {
    for (prefix, all_multicast) in [("fd00:1::99", false), ("fd00:1::/80", true)] {
        let mut node = changed(|it| it.proxy = vec![parse(prefix)]);
        let target = ip("fd00:1::99");
        let filter = node.stack(node.id).receive_filter(ETH0);
        assert_eq!(filter.all_multicast, all_multicast);
        assert!(all_multicast || filter.multicast.contains(&parse("33:33:ff:00:00:99")));
        node.add_routes([route("fd00:1::99", 1, &["fe80::b"])]);
        let behind = node.known_peer(1, "fe80::b");
        for solicitor in ["fe80::7", "fd00:1::7"].map(|it| node.known_peer(0, it)) {
            assert!(node.receive(solicitor.solicit(target)).is_empty());
            let delayed = node.watch(secs(1)).one();
            let probed = node
                .receive(solicitor.nd(target, Body::NeighborSolicitation { target }, &[]))
                .one();
            for answer in [delayed, probed] {
                let flags = answer.neighbor_advertisement();
                assert_eq!(
                    (answer.destination(), flags.target, flags.solicited, flags.overrides),
                    (solicitor.address, target, true, false)
                );
            }
        }
        let peer = node.peer("fd00:1::7");
        assert_eq!(node.receive(peer.probe_for_duplicate(target)).one().destination(), ALL_NODES);
        assert_eq!(
            node.receive(peer.icmp(target, 255, peer.echo_message(target, &[]))).one().to_mac(),
            behind.mac
        );
        assert!(node.receive(peer.solicit(ip("fd00:1:0:0:1::99"))).is_empty());
        assert!(node.watch(secs(2)).is_empty());
    }
}

#[test]
fn inbound_traffic_is_balanced_over_the_extra_macs() {
    let extra = vec![parse("02:00:00:00:aa:01"), parse("02:00:00:00:aa:02")];
    let mut node = changed(|it| it.extra_macs = extra);
    let receiver = node.known_peer(1, "fd00:2::7");
    let mut given = BTreeSet::new();
    for number in 10..40 {
        let solicitor = node.peer(&format!("fd00:1::{number}"));
        let answer = node.receive(solicitor.solicit(ip("fe80::1"))).one();
        let mac = answer.nd().target_mac().unwrap();
        assert_eq!(answer.source_mac(), mac, "switches must learn it");
        given.insert(mac);
        assert_eq!(
            node.receive(Peer { to_mac: mac, ..solicitor }.echo(receiver.address, &[]))
                .one()
                .to_mac(),
            receiver.mac
        );
        assert_eq!(
            node.watch(secs(5)).soliciting(solicitor.address).one().nd().source_mac(),
            Some(mac),
            "a probe does not undo it"
        );
    }
    assert_eq!(given, node.stack(node.id).receive_filter(ETH0).unicast.into_iter().collect());
    assert_eq!(given.len(), 3);
}

#[test]
fn a_host_resolves_a_router_that_omits_its_mac() {
    let mut net = Net::new(1);
    let link = net.link();
    let lan = with(advertising("fe80::1 fd00:1::1/64"), |it| {
        it.advertise.as_mut().unwrap().link_layer_address = false
    });
    net.add(router([lan, interface("fd00:2::1/64")]), &[link, link]);
    let host = net.add(host([interface("")]), &[link]);
    net.run(secs(10));
    assert!(net.ping(host, ip("fd00:2::1")));
}

#[test]
fn no_packet_is_forwarded_back_onto_a_point_to_point_link() {
    let mut node = changed(|it| it.link_type = LinkType::PointToPoint);
    let other_end = node.known_peer(0, "fd00:1::2");
    node.known_peer(0, "fd00:1::3");
    for unused in ["fd00:1::3", "fd00:1::4"] {
        assert_eq!(
            node.assert_drops(other_end.echo(ip(unused), &[]), "ping_pong").one().error(),
            Error::ADDRESS_UNREACHABLE
        );
    }
}

/// RFC 6164 §6.
#[test]
fn a_127_bit_prefix_has_no_subnet_router_anycast_address() {
    let node = changed(|it| it.addresses.push(parse("fd00:3::1/127")));
    let anycast = Vec::from_iter(node.own(AddressOrigin::Anycast).iter().map(|it| it.address));
    assert_eq!(anycast, ["fd00:1::", "fd00:2::"].map(ip));
}

#[test]
fn a_link_without_multicast_works_through_its_list_of_peers() {
    let mut net = Net::new(1);
    let link = net.link();
    net.faults(link).unicast_only = true;
    let with_peers = |interface, peers: &[&str]| InterfaceConfig {
        link_type: LinkType::NonMulticast,
        peers: peers.iter().map(|it| parse(it)).collect(),
        ..interface
    };
    let router = net.add(router([with_peers(advertising("fd00:1::1/64"), &[])]), &[link]);
    let host = net.add(host([with_peers(interface(""), &["02:00:00:00:01:01"])]), &[link]);
    for _ in 0..10 {
        let sent = net.watch(secs(3600));
        assert!(!sent.is_empty() && sent.iter().all(|it| it.to_mac().is_unicast()));
        assert_eq!(net.learned(host).routes.len(), 1, "it solicits again before the route ends");
        assert!(net.ping(host, ip("fd00:1::1")));
    }
    assert!(net.count(router, "router_solicitations_in") < 50);
}

#[test]
fn a_host_interface_of_a_router_takes_no_part_in_forwarding() {
    let mut node = changed(|it| it.role = Some(Role::Host));
    let (outside, inside) = (node.known_peer(0, "fd00:1::7"), node.known_peer(1, "fd00:2::7"));
    assert!(node.assert_drops(outside.echo(inside.address, &[]), "not_for_us").is_empty());
    assert_eq!(
        node.receive_on(1, inside.echo(outside.address, &[])).one().error(),
        Error::PROHIBITED
    );
    assert!(!node.receive(outside.solicit(ip("fe80::1"))).one().neighbor_advertisement().router);
    let router = node.peer("fe80::9");
    node.receive(router.advertise_router(Peer::router_header(600), &[]));
    assert_eq!(node.first_hop("fd09::1"), Some(router.mac));

    node.add_routes([route("::/0", 1, &["fd00:2::7"])]);
    node.receive(router.advertise_router(
        Peer::router_header(600),
        &[prefix_option("fd00:5::/64", "A", 600, 600)],
    ));
    node.run(START_UP);
    node.receive_on(1, inside.echo(ip("fd00:5::ff:fe00:101"), &[])).of(ECHO_REPLY).one();
}

#[test]
fn a_link_whose_mtu_is_too_small_counts_as_down() {
    let mut node = SingleNode::router();
    node.change_link(0, |link| link.mtu = 1279);
    node.assert_drops(node.peer("fd00:1::7").solicit(ip("fe80::1")), "link_down");
    assert!(node.logged().contains("IPv6 needs 1280"));
}
