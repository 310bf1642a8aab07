//! The forwarding rules, their errors (RFC 4443), and changes to the routes.

use std::collections::BTreeMap;

use sixhop_proto::{
    route::{Path, Route, TableError, Target},
    wire::udp::Datagram,
};

use crate::prelude::*;

fn between() -> (SingleNode, Peer, Peer) {
    let mut node = SingleNode::router();
    let (sender, receiver) = (node.known_peer(0, "fd00:1::7"), node.known_peer(1, "fd00:2::7"));
    (node, sender, receiver)
}

#[test]
fn forwarding_changes_nothing_in_a_packet_but_its_hop_limit() {
    let (mut node, sender, receiver) = between();
    for protocol in
        [protocol::HOP_BY_HOP, protocol::ROUTING, protocol::FRAGMENT, protocol::UDP, 253]
    {
        let frame = sender.raw(receiver.address, protocol, 2, &[0xc2; 5]);
        let sent = node.receive([&frame[..], &[0; 9]].concat()).one();
        assert_eq!((sent.interface, sent.to_mac()), (1, receiver.mac));
        assert_eq!(sent.frame[12..], with(frame, |it| it[21] = 1)[12..]);
    }
}

#[test]
fn each_malformed_frame_is_silently_dropped_for_its_reason() {
    let (mut node, sender, receiver) = between();
    let good = sender.echo(receiver.address, &[]);
    let changed = |at: usize, bytes: &[u8]| {
        with(good.clone(), |it| it[at..at + bytes.len()].copy_from_slice(bytes))
    };
    let (from, to) = (|it| changed(22, &ip(it).octets()), |it| changed(38, &ip(it).octets()));
    for (frame, reason) in [
        (Vec::new(), "truncated"),
        (good[..53].to_vec(), "truncated"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        (changed(12, &[8, 0]), "not_ipv6"),
        ([&good[..12], &[0x81, 0, 0, 7], &good[12..]].concat(), "vlan_tagged"),
        (changed(0, &[6]), "other_station"),
        (changed(0, &[0x33]), "not_for_us"),
        (changed(14, &[0x40]), "bad_version"),
        (from("::"), "bad_source"),
        (from("::1"), "bad_source"),
        (from("ff02::1"), "bad_source"),
        (from("::ffff:192.0.2.1"), "bad_source"),
        (to("::"), "bad_destination"),
        (to("::1"), "bad_destination"),
        (to("ff01::1"), "bad_destination"),
        (to("ff0e::1"), "not_listening"),
    ] {
        assert!(node.assert_drops(frame, reason).is_empty(), "{reason}");
    }
}

#[test]
fn each_forwarding_failure_triggers_its_icmp_error() {
    let (mut node, sender, receiver) = between();
    let special = |prefix, target| Route::new(parse(prefix), target);
    node.add_routes([
        special("fd03::/16", Target::Blackhole),
        special("fd04::/16", Target::Unreachable),
        special("fd05::/16", Target::Prohibit),
    ]);
    node.change_link(1, |link| link.mtu = 1400);
    let link_local = node.known_peer(0, "fe80::7");
    assert!(node.assert_drops(sender.echo(ip("fd03::1"), &[]), "blackhole").is_empty());
    assert_eq!(
        node.receive(sender.echo(receiver.address, &[0; 1352])).one().packet().bytes().len(),
        1400
    );
    for (frame, reason, error, source) in [
        (
            sender.raw(receiver.address, 253, 1, &[]),
            "hop_limit",
            Error::HOP_LIMIT_EXCEEDED,
            "fd00:1::1",
        ),
        (
            sender.raw(receiver.address, 253, 0, &[]),
            "hop_limit",
            Error::HOP_LIMIT_EXCEEDED,
            "fd00:1::1",
        ),
        (sender.echo(ip("fd09::1"), &[]), "no_route", Error::NO_ROUTE, "fd00:1::1"),
        (sender.echo(ip("fd04::1"), &[]), "unreachable_route", Error::NO_ROUTE, "fd00:1::1"),
        (sender.echo(ip("fd05::1"), &[]), "prohibited", Error::PROHIBITED, "fd00:1::1"),
        (sender.echo(receiver.address, &[0; 1353]), "too_big", Error::too_big(1400), "fd00:1::1"),
        (link_local.echo(receiver.address, &[]), "beyond_scope", Error::BEYOND_SCOPE, "fe80::1"),
    ] {
        let sent = node.assert_drops(frame.clone(), reason).one();
        assert_eq!((sent.error(), sent.source(), sent.interface), (error, ip(source), 0));
        assert_eq!(sent.icmp().unwrap()[8..], frame[14..frame.len().min(14 + 1232)]);
    }
    node.change_link(1, |link| link.up = false);
    assert_eq!(
        node.assert_drops(sender.echo(receiver.address, &[]), "link_down").one().error(),
        Error::ADDRESS_UNREACHABLE
    );
}

#[test]
fn a_link_local_destination_never_leaves_its_link() {
    let (mut node, sender, _) = between();
    node.add_routes([route("::/0", 1, &["fe80::b"])]);
    let elsewhere = node.known_peer(1, "fe80::b");
    // The destination is looked for on the link that the packet came from, and nowhere else.
    let sent = node.receive(sender.echo(elsewhere.address, &[]));
    sent.soliciting(elsewhere.address).one();
    assert!(sent.iter().all(|it| it.interface == 0));
    let errors = node.watch(secs(4)).errors();
    assert_eq!(errors.each(|it| (it.interface, it.error())), [(0, Error::ADDRESS_UNREACHABLE)]);
}

#[test]
fn no_error_is_sent_where_rfc_4443_forbids_it() {
    let (mut node, sender, _) = between();
    let nowhere = ip("fd09::1");
    let error = Error::NO_ROUTE.emit(&[]);
    let behind_options = [&[protocol::ICMP, 0, 1, 4, 0, 0, 0, 0], &error[..]].concat();
    for frame in [
        sender.icmp(nowhere, 64, error),
        sender.raw(nowhere, protocol::DESTINATION_OPTIONS, 64, &behind_options),
        sender.nd(nowhere, Body::Redirect { target: nowhere, destination: nowhere }, &[]),
        node.peer("fd00:1::").echo(nowhere, &[]),
    ] {
        assert!(node.assert_drops(frame, "no_route").is_empty());
    }
}

#[test]
fn errors_are_limited_by_a_token_bucket() {
    let mut node = SingleNode::new(StackConfig {
        icmp: IcmpConfig { error_rate: 10, error_burst: 5 },
        ..two_links()
    });
    let frame = node.known_peer(0, "fd00:1::7").echo(ip("fd09::1"), &[]);
    let mut flood = |pause| {
        node.feed_to(0, 0, vec![frame.clone(); 100]);
        node.watch(pause).len()
    };
    assert_eq!([flood(millis(300)), flood(secs(60)), flood(secs(0))], [5, 3, 5]);
    assert_eq!(node.counter("icmp_errors_limited"), 287);
    let too_big = node.peer("fd00:1::7").echo(ip("fd00:2::7"), &[0; 1500]);
    assert_eq!(
        node.receive(too_big).one().error(),
        Error::too_big(1500),
        "Packet Too Big has its own bucket"
    );
}

#[test]
fn forwarding_follows_each_change_of_the_routes() {
    let (mut node, sender, receiver) = between();
    let (a, b) = (node.known_peer(1, "fe80::a"), node.known_peer(1, "fe80::b"));
    let next_hop = |node: &mut SingleNode, to| {
        node.receive(sender.echo(ip(to), &[])).of(ECHO_REQUEST).first().map(SentFrame::to_mac)
    };
    node.add_routes([
        route("::/0", 1, &["fe80::a"]),
        route("fd09::1", 1, &["fe80::a"]),
        route("fd00:2::/64", 1, &["fe80::b"]),
    ]);
    node.add_routes([route("fd09::1", 1, &["fe80::b"])]);
    assert_eq!(
        ["fd09::1", "fd09::2", "fd00:2::7"].map(|it| next_hop(&mut node, it)),
        [b, a, receiver].map(|it| Some(it.mac))
    );
    assert_eq!(node.receive(sender.echo(ip("fd00:2::1"), &[])).of(ECHO_REPLY).len(), 1);

    let mut remove = |prefix| node.change(|stack, now| stack.remove_route(now, parse(prefix)));
    assert_eq!(remove("fd09::1"), Ok(()));
    assert_eq!(remove("fd09::1"), Err(TableError::NoSuchRoute(parse("fd09::1"))));
    assert_eq!(remove("fd00:1::/64"), Err(TableError::Connected(parse("fd00:1::/64"))));
    assert!(node.change(|stack, now| stack.remove_address(now, ETH1, ip("fd00:2::1"))));
    assert_eq!(
        ["fd09::1", "fd00:2::7"].map(|it| next_hop(&mut node, it)),
        [Some(a.mac), Some(b.mac)]
    );
}

#[test]
fn the_table_holds_more_than_65_535_different_next_hops() {
    let mut node = SingleNode::router();
    let routes = |round: u32, count: u32| -> Vec<_> {
        let one = |n: u32| {
            route(
                &format!("fd09::{:x}:{:x}", n >> 16, n & 0xffff),
                1,
                &[&format!("fe80::{round}:{:x}:{:x}", n >> 16, n & 0xffff)],
            )
        };
        (0..count).map(one).collect()
    };
    (3..=4).for_each(|round| node.add_routes(routes(round, 66_000)));
    assert_eq!(
        node.stack(node.id).route_to(node.now(), ip("fd09::1")).unwrap().paths[0].via,
        Some(ip("fe80::4:0:1"))
    );
}

/// The MAC to which each of 600 flows goes.
fn spread(node: &mut SingleNode, sender: Peer) -> Vec<Mac> {
    let to = ip("fd09::1");
    let flow = |port| {
        let datagram = Datagram { source_port: port, destination_port: 53, payload: &[] }.emit();
        sender.raw(to, protocol::UDP, 64, &datagram)
    };
    node.feed_to(0, 0, (1000..1600).map(flow).collect());
    node.watch(secs(0)).such_that(|it| it.destination() == to).each(SentFrame::to_mac)
}

#[test]
fn flows_are_hashed_to_ecmp_paths_by_weight() {
    let (mut node, sender, _) = between();
    let gateways = [("fe80::a", 1), ("fe80::b", 1), ("fe80::c", 4)]
        .map(|(it, weight)| (node.known_peer(1, it), weight));
    let paths = gateways.map(|(it, weight)| Path { weight, ..Path::via(ETH1, it.address) });
    node.add_routes([Route::new(parse("::/0"), Target::Via(paths.into()))]);
    let first = spread(&mut node, sender);
    assert_eq!(first, spread(&mut node, sender));
    let mut shares = BTreeMap::new();
    first.iter().for_each(|mac| *shares.entry(*mac).or_insert(0usize) += 1);
    for (gateway, weight) in gateways {
        assert!(shares[&gateway.mac].abs_diff(100 * usize::from(weight)) < 40, "{shares:?}");
    }
    let labelled = |label| with(sender.raw(ip("fd09::1"), 253, 64, &[]), |it| it[17] = label);
    let macs: std::collections::BTreeSet<_> =
        (1..60).map(|label| node.receive(labelled(label)).one().to_mac()).collect();
    assert_eq!(macs.len(), 3);
}

#[test]
fn only_the_flows_of_a_dead_ecmp_path_move_until_it_recovers() {
    let (mut node, sender, _) = between();
    let fragile = node.peer_on(1, "fe80::a");
    for sound in ["fe80::b", "fe80::c"] {
        node.known_peer(1, sound);
    }
    node.add_routes([route("::/0", 1, &["fe80::a", "fe80::b", "fe80::c"])]);
    node.receive_on(1, fragile.advertise(ALL_NODES, "R", Some(fragile.mac)));
    let before = spread(&mut node, sender);
    node.run(secs(8));
    assert!(!node.stack(node.id).route_to(node.now(), ip("fd09::1")).unwrap().paths[0].alive);
    for _ in 0..20 {
        let during = spread(&mut node, sender);
        assert_eq!(during.len(), before.len());
        assert!(
            before
                .iter()
                .zip(&during)
                .all(|(was, is)| *is != fragile.mac && (was == is || *was == fragile.mac))
        );
        node.run(secs(1));
    }
    while node.state_of(fragile.address) != Some(NeighborState::Incomplete) {
        node.run(secs(1));
        spread(&mut node, sender);
    }
    node.receive_on(1, fragile.advertise(ip("fe80::1"), "RS", Some(fragile.mac)));
    assert_eq!(spread(&mut node, sender), before);
}

#[test]
fn a_path_whose_link_is_down_is_skipped_at_once() {
    let mut node =
        SingleNode::new(with(two_links(), |it| it.interfaces.push(interface("fe80::1"))));
    let (sender, other) = (node.peer("fd00:1::7"), node.known_peer(2, "fe80::b"));
    node.known_peer(1, "fe80::a");
    let paths = [(1, "fe80::a"), (2, "fe80::b")].map(|(id, it)| Path::via(InterfaceId(id), ip(it)));
    node.add_routes([Route::new(parse("::/0"), Target::Via(paths.into()))]);
    node.change_link(1, |link| link.up = false);
    assert_eq!(spread(&mut node, sender), [other.mac; 600]);
}
