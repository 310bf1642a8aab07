//! `explain` predicts what happens to a real packet, and gives the reason.

use sixhop_proto::route::{Route, Target};
use sixhop_proto::trace::{Transit, explanation::*};
use sixhop_proto::wire::{ethernet, ipv6::Header};

use crate::prelude::*;

const FAR: &str = "fd09::1";

fn own(node: &SingleNode, destination: &str) -> Explanation {
    node.stack(node.id).explain_local(node.now(), None, ip(destination), None)
}

fn incoming(source: &str, destination: &str) -> Transit {
    let (source, destination) = (ip(source), ip(destination));
    let header = Header { source, destination, protocol: protocol::UDP, hop_limit: 64 };
    Transit {
        ingress: ETH0,
        header,
        flow_label: 0,
        ports: (4000, 4001),
        length: 100,
        assumed: Default::default(),
    }
}

fn transit(node: &SingleNode, packet: Transit) -> Explanation {
    node.stack(node.id).explain_transit(node.now(), packet)
}

/// The real packet, from `sender`'s MAC.
fn frame_of(packet: Transit, sender: Peer) -> Vec<u8> {
    let mut payload = [packet.ports.0, packet.ports.1].map(u16::to_be_bytes).concat();
    payload.resize(usize::from(packet.length) - 40, 0);
    let mut frame = sender.frame(&packet.header.packet(&payload));
    frame[ethernet::HEADER + 2..][..2].copy_from_slice(&(packet.flow_label as u16).to_be_bytes());
    frame
}

fn hop(it: &Explanation) -> (String, &str) {
    let hop = it.next_hop.as_ref().unwrap();
    (hop.address.to_string(), &hop.why.name)
}

fn causes(it: &Explanation) -> Vec<&str> {
    it.history.iter().map(|change| &*change.cause.name).collect()
}

fn losers(it: &Explanation) -> Vec<String> {
    let name = |it: &OtherRoute| format!("{} {}", it.paths[0].via.unwrap(), it.lost_to.name);
    it.other_routes.iter().map(name).collect()
}

fn advertise(
    node: &mut SingleNode,
    address: &str,
    preference: Preference,
    options: &[NdOption],
) -> Peer {
    let router = node.peer(address);
    let header = RouterAdvertisement { preference, ..Peer::router_header(9000) };
    node.receive(router.advertise_router(header, options));
    router
}

#[test]
fn each_rejected_source_address_is_listed_with_the_deciding_rule() {
    let addresses = ["fe80::1 fd00:1::1/64 fd00:8000::1/64 fec0::1/64", "fd00:1:0:2::1/64"];
    let mut node = SingleNode::new(host(addresses.map(interface)));
    let source = own(&node, "fd00:1::9").source.unwrap();
    let others = source.others.iter().map(|it| format!("{} {}", it.address, it.lost_to.name));
    assert_eq!(
        others.collect::<Vec<_>>(),
        [
            "fd00:8000::1 longest-match",
            "fd00:1:0:2::1 outgoing-interface",
            "fe80::1 scope",
            "fec0::1 scope"
        ]
    );
    node.known_peer(0, "fd00:1::9");
    assert_eq!(node.send_to("fd00:1::9").one().packet().source(), source.address);
}

#[test]
fn each_rejected_router_is_listed_with_the_deciding_rule() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    assert_eq!(own(&node, FAR).dropped.unwrap().name, "no_route");
    let low = node.known_peer(0, "fe80::a");
    advertise(&mut node, "fe80::a", Preference::Low, &[]);
    advertise(&mut node, "fe80::b", Preference::High, &[]);
    let it = own(&node, FAR);
    assert_eq!(
        (hop(&it), losers(&it)),
        (("fe80::b".into(), "router"), vec!["fe80::a preferred".into()])
    );

    node.add_routes([route("::/0", 0, &["fe80::c"])]);
    advertise(
        &mut node,
        "fe80::a",
        Preference::Low,
        &[route_option("fd08::/16", Preference::Low, 900)],
    );
    assert_eq!(losers(&own(&node, FAR)), ["fe80::b configured", "fe80::a configured"]);
    assert_eq!(losers(&own(&node, "fd08::1")), ["fe80::c longer", "fe80::b longer"]);

    for _ in 0..2 {
        node.send_to(FAR);
        node.run(secs(10));
    }
    let it = own(&node, FAR);
    assert_eq!(losers(&it), ["fe80::c alive", "fe80::b alive"]);
    assert_eq!((it.next_hop.unwrap().mac, node.first_hop(FAR)), (Some(low.mac), Some(low.mac)));
}

#[test]
fn destination_state_is_shown_with_its_remaining_lifetime() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    let (router, better) = (node.known_peer(0, "fe80::a"), node.peer("fe80::b"));
    advertise(&mut node, "fe80::a", Preference::Medium, &[]);
    let sent = node.send(None, FAR, 1400).one().packet().bytes().to_vec();
    node.receive(router.icmp(ip("fd00:1::1"), 64, Error::too_big(1300).emit(&sent)));
    let body = Body::Redirect { target: better.address, destination: ip(FAR) };
    node.receive(router.nd(ip("fd00:1::1"), body, &[NdOption::TargetLinkAddress(better.mac)]));
    node.run(secs(100));
    let it = own(&node, FAR);
    assert_eq!((hop(&it), causes(&it)), (("fe80::b".into(), "redirect"), vec!["redirect"]));
    let next_hop = it.next_hop.unwrap();
    assert_eq!((next_hop.instead_of, next_hop.redirect_seconds), (Some(router.address), Some(500)));
    assert_eq!(it.mtu, Some(Mtu { path: 1300, link: 1500, lowered_seconds: Some(500) }));
    assert_eq!(it.history[0].seconds_ago, 100.0);
}

#[test]
fn own_link_local_and_multicast_addresses_need_no_route() {
    let mut node = SingleNode::router();
    node.change(|stack, now| stack.add_address(now, ETH1, parse("fd00:2::5/64")));
    assert_eq!(own(&node, "fd00:2::5").own_address.unwrap().state, AddressState::Tentative);
    for address in ["fd00:2::1", "::1"] {
        assert_eq!(own(&node, address).outcome, Outcome::Delivered);
    }
    let on_eth1 = |to| node.stack(node.id).explain_local(node.now(), None, ip(to), Some(ETH1));
    let it = on_eth1("fe80::9");
    assert_eq!((hop(&it).1, it.outcome, &it.route), ("link-local", Outcome::Queued, &None));
    assert_eq!(
        (&*it.next_hop.unwrap().interface, it.source.unwrap().address),
        ("eth1", ip("fe80::1"))
    );
    let it = on_eth1("ff02::2");
    assert_eq!((hop(&it).1, it.outcome, it.member), ("multicast", Outcome::Sent, Some(true)));
    assert_eq!(on_eth1("ff02::fb").member, Some(false));
    assert_eq!(on_eth1("fd00:1::9").dropped.unwrap().name, "no_route");
}

#[test]
fn every_verdict_on_a_transit_packet_is_predicted() {
    let mut node = SingleNode::router();
    let sender = node.known_peer(0, "fd00:1::7");
    node.known_peer(1, "fd00:2::7");
    let drops = [("fd03::/16", Target::Blackhole), ("fd04::/16", Target::Prohibit)];
    node.add_routes(drops.map(|(prefix, target)| Route::new(parse(prefix), target)));
    node.change_link(1, |link| link.mtu = 1300);
    let to = |destination| incoming("fd00:1::7", destination);
    for (packet, reason) in [
        (to(FAR), "no_route"),
        (to("fd03::1"), "blackhole"),
        (to("fd04::1"), "prohibited"),
        (to("ff02::fb"), "not_listening"),
        (to("::1"), "bad_destination"),
        (incoming("::", "fd00:2::7"), "bad_source"),
        (Transit { length: 1301, ..to("fd00:2::7") }, "too_big"),
        (with(to("fd00:2::7"), |it| it.header.hop_limit = 1), "hop_limit"),
    ] {
        let it = transit(&node, packet);
        assert_eq!(it.dropped.unwrap().name, reason);
        let answers = node.assert_drops(frame_of(packet, sender), reason);
        let error = answers.first().map(|it| it.packet().payload()).map(|it| (it[0], it[1]));
        assert_eq!(it.error, error, "{reason}");
    }
    let outcomes = ["fd00:2::7", "fd00:2::8", "fd00:2::1"].map(|it| transit(&node, to(it)).outcome);
    assert_eq!(outcomes, [Outcome::Sent, Outcome::Queued, Outcome::Delivered]);
    node.change(|stack, now| stack.set_role(now, Role::Host));
    assert_eq!(transit(&node, to("fd00:2::7")).dropped.unwrap().name, "not_for_us");
}

#[test]
fn each_flow_takes_the_predicted_ecmp_path() {
    let mut node = SingleNode::router();
    let sender = node.known_peer(0, "fd00:1::7");
    ["fe80::a", "fe80::b"].into_iter().for_each(|it| _ = node.known_peer(1, it));
    node.add_routes([route("fd09::/16", 1, &["fe80::a", "fe80::b", "fe80::dead"])]);
    let flow = |number: u16| Transit {
        ports: (number, 53),
        flow_label: (number % 2 * number).into(),
        ..incoming("fd00:1::7", FAR)
    };
    (0..60).for_each(|number| _ = node.receive(frame_of(flow(number), sender)));
    node.run(secs(4));
    let mut choices = std::collections::BTreeSet::new();
    for packet in (0..60).map(flow) {
        let hop = transit(&node, packet).next_hop.unwrap();
        assert_eq!(Some(node.receive(frame_of(packet, sender)).one().to_mac()), hop.mac);
        assert_eq!(hop.instead_of, (hop.why.name == "failover").then(|| ip("fe80::dead")));
        choices.insert((hop.address, hop.why.name));
    }
    assert_eq!(choices.len(), 4, "{choices:?}");
}

#[test]
fn explaining_changes_nothing() {
    let mut node = SingleNode::router();
    let stale = node.peer("fd00:1::7");
    node.receive(stale.solicit(ip("fd00:1::1")));
    node.add_routes([route("::/0", 1, &["fe80::dead"])]);
    node.send_to(FAR);
    node.watch(secs(6));
    let state = |node: &SingleNode| {
        let (stack, now) = (node.stack(node.id), node.now());
        let neighbors = [ETH0, ETH1].map(|id| stack.neighbors(now, id));
        (neighbors, stack.destinations(), stack.counters(), node.deadline(node.id))
    };
    let before = state(&node);
    for destination in ["fd00:1::7", "fd00:1::8", "fd08::1"] {
        assert!(own(&node, destination).next_hop.is_some());
        assert!(transit(&node, incoming("fd00:1::9", destination)).next_hop.is_some());
    }
    assert!(node.watch(secs(0)).is_empty());
    assert_eq!(state(&node), before);
}

#[test]
fn a_dead_neighbors_history_survives_retries_and_a_scan() {
    let mut node = SingleNode::router();
    let (sender, peer) = (node.known_peer(0, "fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.send_to("fd00:2::7");
    node.receive_on(1, peer.advertise(ip("fd00:2::1"), "S", Some(peer.mac)));
    node.run(secs(60));
    for _ in 0..20 {
        node.send_to("fd00:2::7");
        node.run(secs(10));
    }
    let death =
        ["packet-waits", "answer", "reachable-time-over", "packet-sent", "delay-over", "no-answer"];
    let it = own(&node, "fd00:2::7");
    assert_eq!(
        (causes(&it), &it.neighbor),
        ([&death[..], &["packet-waits", "no-answer"]].concat(), &None)
    );
    assert_eq!((it.history[5].from, it.history[5].to), (Some(NeighborState::Probe), None));

    for round in 0..10 {
        let probe = |host| sender.echo(ip(&format!("fd00:2::{round}:{host}:0")), &[]);
        node.feed_to(0, 0, (0..100).map(probe).collect());
        node.run(secs(4));
    }
    assert_eq!(causes(&own(&node, "fd00:2::7")), death);
    assert!(
        own(&node, "fd00:2::0:0:0").history.is_empty()
            && own(&node, "fd00:2::0:1:0").history.is_empty()
    );
    assert_eq!(own(&node, "fd00:2::9:1:0").history.len(), 2);
}

#[test]
fn a_neighbor_keeps_only_its_last_eight_changes() {
    let mut node = SingleNode::router();
    let peer = node.peer("fd00:1::7");
    for last in 0..50 {
        node.receive(peer.advertise(ALL_NODES, "O", Some(Mac([6, 0, 0, 0, 0, last]))));
    }
    let macs = own(&node, "fd00:1::7").history.into_iter().map(|it| it.mac.unwrap().0[5]);
    assert_eq!(macs.collect::<Vec<_>>(), Vec::from_iter(42..50));
}
