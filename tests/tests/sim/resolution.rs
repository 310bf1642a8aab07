//! Address resolution, and the cache's bounds (RFC 4861 §7.2).

use crate::prelude::*;

fn numbered(traffic: &Traffic) -> Vec<u8> {
    traffic.of(ECHO_REQUEST).each(|it| *it.frame.last().unwrap())
}

#[test]
fn a_solicitation_has_the_fields_that_the_rfc_requires() {
    let mut node = SingleNode::router();
    let sent = node.send_to("fd00:1::1234:5678").one();
    assert_eq!((sent.source(), sent.destination()), (ip("fd00:1::1"), ip("ff02::1:ff34:5678")));
    assert_eq!(sent.to_mac(), parse("33:33:ff:34:56:78"));
    assert_eq!(sent.nd().source_mac(), Some(node.mac(node.id, 0)));
    let for_transit = node.receive(node.peer("fd00:1::7").echo(ip("fd00:2::9"), &[])).one();
    assert_eq!((for_transit.interface, for_transit.source()), (1, ip("fe80::1")));
}

#[test]
fn the_flags_of_an_answer_are_the_top_three_bits() {
    for (mut node, flags) in [(SingleNode::router(), 0xe0), (SingleNode::host(), 0x60)] {
        let peer = node.peer("fe80::7");
        let answer = node.receive(peer.solicit(ip("fe80::1"))).one();
        assert_eq!(answer.icmp().unwrap()[4..8], [flags, 0, 0, 0]);
        assert_eq!(
            (answer.source(), answer.destination(), answer.to_mac()),
            (ip("fe80::1"), peer.address, peer.mac)
        );
        assert_eq!(answer.nd().target_mac(), Some(node.mac(node.id, 0)));
        assert!(!node.entry(peer.address).unwrap().router);
    }
}

#[test]
fn a_solicitation_for_another_address_or_interface_is_ignored() {
    let mut node = SingleNode::router();
    let peer = node.peer("fd00:1::7");
    for target in ["fd00:9::1", "fd00:2::1"] {
        assert!(node.assert_drops(peer.solicit(ip(target)), "nd_not_our_target").is_empty());
    }
    assert_eq!(node.entry(peer.address), None);
}

#[test]
fn a_solicitor_that_omits_its_mac_is_resolved_before_it_is_answered() {
    let mut node = SingleNode::host();
    let (peer, target) = (node.peer("fe80::7"), ip("fe80::1"));
    node.receive(peer.nd(target, Body::NeighborSolicitation { target }, &[]))
        .soliciting(peer.address)
        .one();
    let answer = node.receive(peer.advertise(target, "S", Some(peer.mac))).one();
    assert_eq!((answer.neighbor_advertisement().target, answer.to_mac()), (target, peer.mac));
}

#[test]
fn a_full_queue_keeps_its_newest_packets_in_order() {
    let mut node = SingleNode::new(with(two_links(), |it| it.interfaces[1].nd.queue_length = 4));
    let (sender, receiver) = (node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.feed_to(0, 0, (1..=10).map(|number| sender.echo(receiver.address, &[number])).collect());
    assert_eq!(node.watch(millis(500)).len(), 1, "one solicitation, however many packets");
    assert_eq!(
        (node.counter("neighbor_queue_full"), node.entry(receiver.address).unwrap().queued),
        (6, 4)
    );
    let released = node.receive_on(1, receiver.advertise(ip("fe80::1"), "S", Some(receiver.mac)));
    assert_eq!(numbered(&released), [7, 8, 9, 10]);
    assert_eq!(released.each(|it| (it.to_mac(), it.packet().hop_limit())), [(receiver.mac, 63); 4]);
}

#[test]
fn queued_packets_leave_before_newer_ones_when_another_worker_gets_the_answer() {
    let mut node = SingleNode::router();
    let (sender, receiver) = (node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    let packets =
        |numbers: [u8; 2]| numbers.map(|number| sender.echo(receiver.address, &[number])).to_vec();
    node.feed_to(1, 0, packets([1, 2]));
    node.feed_to(0, 1, vec![receiver.advertise(ip("fe80::1"), "S", Some(receiver.mac))]);
    node.feed_to(1, 0, packets([3, 4]));
    assert_eq!(numbered(&node.watch(secs(0))), [1, 2, 3, 4]);
}

#[test]
fn failed_resolution_triggers_address_unreachable_for_each_packet() {
    let mut node = SingleNode::router();
    let sender = node.known_peer(0, "fd00:1::7");
    node.feed_to(0, 0, (1..=3).map(|number| sender.echo(ip("fd00:2::7"), &[number])).collect());
    assert!(node.watch(millis(2999)).errors().is_empty());
    let errors = node.watch(millis(1)).errors();
    assert_eq!(
        errors.each(|it| (it.error(), it.destination())),
        [(Error::ADDRESS_UNREACHABLE, sender.address); 3]
    );
    assert_eq!(errors.each(|it| *it.frame.last().unwrap()), [1, 2, 3]);
    assert_eq!(node.counter("neighbor_unreachable"), 3);
}

#[test]
fn a_queued_packet_that_no_longer_fits_the_mtu_triggers_packet_too_big() {
    let mut node = SingleNode::router();
    let (sender, receiver) = (node.known_peer(0, "fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    let fits = 1280 - 48;
    node.receive(sender.echo(receiver.address, &vec![1; fits + 1]));
    node.receive(sender.echo(receiver.address, &vec![2; fits]));
    node.change_link(1, |link| link.mtu = 1280);
    let released = node.receive_on(1, receiver.advertise(ip("fe80::1"), "S", Some(receiver.mac)));
    assert_eq!(numbered(&released), [2]);
    let error = released.errors().one();
    assert_eq!((error.error(), error.destination()), (Error::too_big(1280), sender.address));
    assert_eq!(node.counter("too_big"), 1);
}

#[test]
fn a_dead_neighbor_does_not_delay_a_live_one() {
    let mut node = SingleNode::host();
    node.send_to("fe80::dead");
    node.run(millis(300));
    node.send_to("fe80::7").soliciting(ip("fe80::7")).one();
    let start = node.now();
    let repeats = node.watch(secs(1));
    assert_eq!(repeats.soliciting(ip("fe80::dead")).one().at - start, millis(700));
    assert_eq!(repeats.soliciting(ip("fe80::7")).one().at - start, secs(1));
}

#[test]
fn several_addresses_behind_one_mac_each_have_an_entry() {
    let mut node = SingleNode::router();
    let first = node.peer("fd00:1::7");
    let second = Peer { address: ip("fd00:1::8"), ..first };
    for peer in [first, second] {
        node.receive(peer.solicit(ip("fd00:1::1")));
    }
    assert!(node.entry(first.address).is_some() && node.entry(second.address).is_some());
    node.receive(first.advertise(ip("fe80::1"), "S", None));
    node.run(secs(10));
    assert_eq!(
        (node.state_of(first.address), node.state_of(second.address)),
        (Some(NeighborState::Reachable), None)
    );
}

#[test]
fn only_a_router_caches_an_unsolicited_advertisement() {
    let mut node = SingleNode::router();
    let (sender, new) = (node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.receive_on(1, new.advertise(ALL_ROUTERS, "", None));
    assert_eq!(node.entry(new.address), None);
    node.receive_on(1, new.advertise(ALL_ROUTERS, "", Some(new.mac)));
    assert_eq!(node.state_of(new.address), Some(NeighborState::Stale));
    assert_eq!(node.receive(sender.echo(new.address, &[])).one().to_mac(), new.mac);

    let mut host = SingleNode::host();
    let peer = host.peer("fe80::7");
    host.assert_drops(peer.advertise(ALL_NODES, "O", Some(peer.mac)), "nd_unknown_neighbor");
    assert_eq!(host.entry(peer.address), None);
}

#[test]
fn a_full_cache_keeps_routers_and_neighbors_in_use() {
    let limits = Limits { neighbors: 16, unresolved_neighbors: 4, ..Limits::default() };
    let mut node = SingleNode::new(StackConfig { limits, ..two_links() });
    let (gateway, busy, outsider) =
        (node.peer("fe80::9"), node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.add_routes([route("::/0", 0, &["fe80::9"])]);
    node.receive(gateway.advertise(ALL_NODES, "R", Some(gateway.mac)));
    node.receive(busy.solicit(ip("fd00:1::1")));
    node.receive(busy.advertise(ip("fe80::1"), "S", None));
    for number in 0..200 {
        node.receive(node.peer(&format!("fd00:1::a:{number}")).solicit(ip("fd00:1::1")));
        node.receive_on(1, outsider.echo(ip(&format!("fd00:1::b:{number}")), &[]));
        node.run(millis(1));
    }
    let cache = node.change(|stack, now| stack.neighbors(now, ETH0));
    assert_eq!(cache.len(), 16);
    assert_eq!(cache.iter().filter(|it| it.state == NeighborState::Incomplete).count(), 4);
    assert_eq!(node.state_of(gateway.address), Some(NeighborState::Stale));
    assert_eq!(node.state_of(busy.address), Some(NeighborState::Reachable));
    node.run(secs(1));
    let new = node.peer("fd00:1::8");
    node.receive_on(1, outsider.echo(new.address, &[]));
    assert_eq!(
        node.receive(new.advertise(ip("fe80::1"), "S", Some(new.mac))).one().to_mac(),
        new.mac
    );
}

#[test]
fn a_solicitation_is_answered_even_if_the_cache_has_no_room() {
    let limits = Limits { neighbors: 4, ..Limits::default() };
    let mut node = SingleNode::new(StackConfig { limits, ..two_links() });
    (2..6).for_each(|number| _ = node.known_peer(0, &format!("fd00:1::{number}")));
    let late = node.peer("fd00:1::7");
    assert_eq!(node.receive(late.solicit(ip("fd00:1::1"))).one().to_mac(), late.mac);
    assert!(node.receive_on(1, node.peer_on(1, "fd00:2::7").echo(late.address, &[])).is_empty());
    assert_eq!((node.counter("neighbor_cache_full"), node.counter("neighbors_refused")), (1, 2));
}

#[test]
fn all_queues_together_are_bounded() {
    let mut node = SingleNode::router();
    let sender = node.peer("fd00:1::7");
    let packet = |number: u32| sender.echo(ip(&format!("fd00:2::a:{}", number % 200)), &[0; 1400]);
    node.feed_to(0, 0, (0..10_000).map(packet).collect());
    let queued = node.stack(node.id).counters().queued;
    assert!((5000..(8 << 20) / 1400).contains(&queued), "{queued}");
    node.receive(sender.echo(ip("fd00:2::7"), &[0; 1400]));
    assert_eq!(node.entry(ip("fd00:2::7")).unwrap().queued, 1, "each neighbor keeps one packet");
    node.change_link(1, |link| link.up = false);
    assert_eq!((node.stack(node.id).counters().queued, node.counter("link_down")), (0, queued + 1));
}

#[test]
fn real_neighbors_are_resolved_during_a_rate_limited_scan() {
    let limits = Limits { unresolved_neighbors: 100, ..Limits::default() };
    let mut node = SingleNode::new(StackConfig { limits, ..two_links() });
    let (scanner, real) = (node.peer("fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    for millisecond in 0..3000 {
        if millisecond == 5 {
            node.feed_to(0, 0, vec![scanner.echo(real.address, &[])]);
        }
        let address = |number| ip(&format!("fd00:2::{number}:{millisecond}"));
        node.feed_to(0, 0, (1..=10).map(|it| scanner.echo(address(it), &[])).collect());
        if millisecond == 900 {
            node.feed_to(0, 1, vec![real.advertise(ip("fe80::1"), "S", Some(real.mac))]);
        }
        node.run(millis(1));
    }
    let sent = node.watch(secs(0));
    assert_eq!(sent.of(ECHO_REQUEST).one().to_mac(), real.mac);
    assert!(sent.of(NEIGHBOR_SOLICITATION).len() <= 2 * 100 * 3 + 100);
    node.send_to("fd00:2::8").soliciting(ip("fd00:2::8")).one();
}
