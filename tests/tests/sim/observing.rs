//! Packet traces, captures and neighbor watches.

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_proto::counters::{DropReason, Origin};
use sixhop_proto::report::RouteKind;
use sixhop_proto::trace::*;
use sixhop_proto::wire::udp::Datagram;
use sixhop_proto::{Egress, Envelope};

use crate::prelude::*;

/// A router that knows fd00:1::7, and fe80::a as the gateway to fd09::/16.
fn router_and_sender() -> (SingleNode, Peer) {
    let mut node = SingleNode::router();
    node.known_peer(1, "fe80::a");
    node.add_routes([route("fd09::/16", 1, &["fe80::a"])]);
    let sender = node.known_peer(0, "fd00:1::7");
    (node, sender)
}

fn udp(sender: Peer, to: &str, port: u16) -> Vec<u8> {
    let datagram = Datagram { source_port: 4000, destination_port: port, payload: &[7; 100] };
    sender.raw(ip(to), protocol::UDP, 64, &sender.summed(ip(to), protocol::UDP, datagram.emit()))
}

fn subscribe(node: &SingleNode, topic: Topic) -> Subscription {
    node.stack(node.id).subscribe(topic, None)
}

fn trace(node: &SingleNode, filter: CaptureFilter) -> Subscription {
    subscribe(node, Topic::Traces(filter))
}

/// Takes the pending records, which must all be of one kind.
macro_rules! take {
    ($subscription:expr, $pattern:pat => $value:expr) => {
        Vec::from_iter(std::iter::from_fn(|| $subscription.take()).map(|record| match record {
            $pattern => $value,
            other => panic!("{other:?}"),
        }))
    };
}

fn traces(subscription: &mut Subscription) -> Vec<PacketTrace> {
    take!(subscription, Record::PacketTrace(it) => it)
}

fn frames(subscription: &mut Subscription) -> Vec<Captured> {
    take!(subscription, Record::Frame(it) => it)
}

fn verdicts(subscription: &mut Subscription) -> Vec<(Origin, Verdict)> {
    traces(subscription).iter().map(|it| (it.origin, it.verdict)).collect()
}

#[test]
fn a_fast_path_packet_is_traced_to_its_egress() {
    let (mut node, sender) = router_and_sender();
    let mut subscription = trace(&node, CaptureFilter::default());
    node.feed_to(1, 0, vec![udp(sender, "fd09::1", 53)]);
    let [it] = traces(&mut subscription)[..] else { panic!() };
    let (arrived, packet) = (it.arrived.unwrap(), it.packet.unwrap());
    assert_eq!(
        (it.worker, it.fast, arrived.interface, arrived.from()),
        (1, true, ETH0, sender.mac)
    );
    assert_eq!((packet.hop_limit, packet.ports(), packet.length), (64, Some((4000, 53)), 148));
    assert_eq!(it.route, Some(MatchedRoute { length: 16, kind: RouteKind::Gateway, paths: None }));
    assert_eq!(
        (it.egress, it.next_hop, it.verdict),
        (Some(ETH1), Some(ip("fe80::a")), Verdict::Sent)
    );
    assert_eq!(it.frame, Some((node.peer("fe80::a").mac, 162)));
}

#[test]
fn the_fast_path_resumes_one_packet_after_the_adjacency_table_grows() {
    let (mut node, sender) = router_and_sender();
    node.known_peer(1, "fd00:2::7");
    node.change(|stack, now| {
        for n in 0..5000 {
            let address = ip(&format!("fd00:2::1:{n:x}"));
            assert!(stack.add_neighbor(now, ETH1, address, Mac([6; 6])));
        }
    });
    let mut subscription =
        trace(&node, CaptureFilter { port: Some(53), ..CaptureFilter::default() });
    for _ in 0..2 {
        node.receive(udp(sender, "fd00:2::7", 53));
    }
    let paths = Vec::from_iter(traces(&mut subscription).iter().map(|it| (it.fast, it.verdict)));
    assert_eq!(paths, [(false, Verdict::Sent), (true, Verdict::Sent)]);
}

#[test]
fn a_packet_is_traced_before_the_response_that_it_causes() {
    let (mut node, sender) = router_and_sender();
    let mut subscription = trace(&node, CaptureFilter::default());
    node.receive(udp(sender, "fd08::1", 53));
    let [dropped, error] = traces(&mut subscription)[..] else { panic!() };
    assert_eq!(
        (dropped.verdict, dropped.error),
        (Verdict::Dropped(DropReason::NoRoute), Some(Error::NO_ROUTE))
    );
    assert_eq!((error.origin, error.next_hop), (Origin::Local, Some(sender.address)));
    assert_eq!(
        error.route,
        Some(MatchedRoute { length: 64, kind: RouteKind::OnLink, paths: None })
    );

    node.receive(node.peer("fd08::1").echo(ip("fd00:1::1"), &[]));
    let no_return_route = (Origin::Local, Verdict::Dropped(DropReason::NoRoute));
    assert_eq!(
        verdicts(&mut subscription),
        [(Origin::Transit, Verdict::Delivered), no_return_route]
    );
    node.send_to("fd00:2::1");
    assert_eq!(verdicts(&mut subscription), [(Origin::Local, Verdict::Delivered); 2]);
}

#[test]
fn a_packet_is_traced_through_its_neighbors_queue() {
    let (mut node, sender) = router_and_sender();
    let mut subscription =
        trace(&node, CaptureFilter { port: Some(53), ..CaptureFilter::default() });
    node.feed_to(1, 0, ["fd00:2::7", "fd00:2::8"].map(|it| udp(sender, it, 53)).into());
    node.run(millis(20));
    assert!(subscription.take().is_none());
    let peer = node.peer_on(1, "fd00:2::7");
    node.receive_on(1, peer.advertise(ip("fd00:2::1"), "S", Some(peer.mac)));
    node.run(secs(5));
    let ends = traces(&mut subscription).into_iter().map(|it| {
        assert_eq!((it.arrived.unwrap().interface, it.egress, it.fast), (ETH0, Some(ETH1), false));
        (it.waited_until.unwrap() - it.began, it.verdict)
    });
    let unanswered = (secs(3), Verdict::Dropped(DropReason::NeighborUnreachable));
    assert_eq!(ends.collect::<Vec<_>>(), [(millis(20), Verdict::Sent), unanswered]);
}

#[test]
fn transmit_failures_are_traced_with_their_reason() {
    struct NoBuffers;
    impl Egress for NoBuffers {
        fn frame(&mut self, _: InterfaceId, _: Origin, _: usize) -> Option<&mut [u8]> {
            None
        }
    }
    let (mut node, sender) = router_and_sender();
    let dropped = CaptureFilter { dropped: Some(Drops::All), ..CaptureFilter::default() };
    let mut subscription = trace(&node, dropped.clone());
    let mut capture = subscribe(&node, Topic::Frames(dropped, 2000));
    let mut wire = subscribe(
        &node,
        Topic::Frames(CaptureFilter { interface: Some(ETH1), ..CaptureFilter::default() }, 2000),
    );
    let id = node.id;
    node.with_worker(id, 0, |pipeline, now, out| {
        let mut batch = Vec::from([1, 2, 3].map(|port| udp(sender, "fd09::1", port)));
        pipeline.receive(now, ETH0, &mut batch, out);
        pipeline.transmit_traced(|_| ETH1, Origin::Transit, &mut batch, |_| 1);
        pipeline.counters().traffic().sent(ETH1, Origin::Transit, 3, 0);
        let to = Envelope {
            source: None,
            destination: ip("fd09::1"),
            zone: None,
            protocol: protocol::UDP,
        };
        pipeline.send(now, to, &mut [0, 9, 0, 4, 0, 8, 0, 0], &mut NoBuffers).unwrap();
    });
    let ends = traces(&mut subscription)
        .into_iter()
        .map(|it| (it.packet.unwrap().ports().unwrap().1, it.drop_reason()));
    let reasons = [DropReason::TransmitFull, DropReason::NoBuffer].map(Some);
    assert_eq!(ends.collect::<Vec<_>>(), [(3, reasons[0]), (4, reasons[1])]);
    assert_eq!(frames(&mut capture).iter().map(|it| it.dropped).collect::<Vec<_>>(), reasons);
    assert_eq!(frames(&mut wire).len(), 2);
}

#[test]
fn each_condition_of_a_filter_narrows_it() {
    let (mut node, sender) = router_and_sender();
    let only = |change: fn(&mut CaptureFilter)| with(CaptureFilter::default(), change);
    let cases = [
        (CaptureFilter::default(), 7),
        (only(|it| it.interface = Some(ETH1)), 2),
        (only(|it| it.direction = Some(Direction::In)), 5),
        (only(|it| (it.interface, it.direction) = (Some(ETH0), Some(Direction::Out))), 2),
        (only(|it| it.own = true), 2),
        (only(|it| it.source = Some(parse("fd00:1::7"))), 4),
        (only(|it| it.destination = Some(parse("fd08::/15"))), 3),
        // The solicitation's target, the advertisement's, and the error's source.
        (only(|it| it.address = Some(parse("fd00:1::1"))), 3),
        (only(|it| it.protocol = Some(Protocol::Nd)), 2),
        (only(|it| it.protocol = Some(Protocol::Number(protocol::ICMP))), 4),
        (only(|it| it.port = Some(53)), 1),
        (only(|it| it.port = Some(4000)), 2),
        (only(|it| it.dropped = Some(Drops::All)), 2),
        (only(|it| it.dropped = Some(Drops::For(DropReason::Truncated))), 1),
        (only(|it| (it.port, it.dropped) = (Some(53), Some(Drops::All))), 0),
    ];
    let subscriptions = cases.map(|(filter, count)| (trace(&node, filter.clone()), filter, count));
    let mut batch = vec![udp(sender, "fd09::1", 53), udp(sender, "fd08::1", 54), vec![1, 2, 3]];
    batch.extend([sender.echo(ip("fd09::2"), &[]), sender.solicit(ip("fd00:1::1"))]);
    node.feed_to(0, 0, batch);
    for (mut subscription, filter, count) in subscriptions {
        assert_eq!(traces(&mut subscription).len(), count, "{filter:?}");
    }
}

#[test]
fn a_capture_of_drops_has_each_frame_as_it_came_in() {
    let (mut node, sender) = router_and_sender();
    let dropped = CaptureFilter { dropped: Some(Drops::All), ..CaptureFilter::default() };
    let mut subscription = subscribe(&node, Topic::Frames(dropped, 60));
    let sent = ["fd09::1", "fd08::1", "fd00:2::8"].map(|it| udp(sender, it, 53));
    node.feed_to(0, 0, sent.to_vec());
    node.run(secs(5));
    let captured =
        frames(&mut subscription).into_iter().map(|it| (it.bytes, it.length, it.dropped.unwrap()));
    let wanted = [(1, DropReason::NoRoute), (2, DropReason::NeighborUnreachable)];
    assert_eq!(
        captured.collect::<Vec<_>>(),
        wanted.map(|(at, why)| (sent[at][..60].to_vec(), 162, why))
    );
}

/// Feeds a router frames of every kind, some of them corrupted. Returns those frames and all that
/// it sent.
fn feed_random_frames(node: &mut SingleNode, sender: Peer, seed: u64) -> [Vec<Vec<u8>>; 2] {
    let (mut rng, mut received) = (StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..40 {
        let mut frame = |_| {
            let neighbor = format!("fd00:1::{}", rng.random_range(10..14));
            let (peer, us) = (node.peer(&neighbor), ip("fd00:1::1"));
            let mut frame = match rng.random_range(0..9) {
                0 => peer.advertise(us, "S", Some(peer.mac)),
                1 => peer.solicit(us),
                2 => peer.echo(us, &[0; 30]),
                kind => udp(
                    sender,
                    [&neighbor, "fd09::1", "fd08::1", "fd00:2::8", "fd00:1::1"][kind % 5],
                    9,
                ),
            };
            match rng.random_range(0..8) {
                0 => frame.truncate(rng.random_range(1..frame.len())),
                1 => frame[rng.random_range(0..60)] = rng.random(),
                _ => {}
            }
            frame
        };
        let batch: Vec<_> = (0..20).map(&mut frame).collect();
        received.extend(batch.clone());
        node.feed_to(rng.random_range(0..2), 0, batch);
        node.run(millis(rng.random_range(0..2000)));
    }
    [received, node.watch(secs(20)).each(|it| it.frame.clone())]
}

#[test]
fn tracing_reports_exactly_what_an_untraced_node_does() {
    for seed in 0..10 {
        let (mut node, sender) = router_and_sender();
        let before = node.stack(node.id).counters();
        let mut subscription = trace(&node, CaptureFilter::default());
        let mut capture = subscribe(&node, Topic::Frames(CaptureFilter::default(), 2000));
        let traffic = feed_random_frames(&mut node, sender, seed);
        let (mut unwatched, _) = router_and_sender();
        assert!(feed_random_frames(&mut unwatched, sender, seed) == traffic, "seed {seed}");

        let captured = frames(&mut capture);
        let going = |direction| {
            Vec::from_iter(
                captured.iter().filter(|it| it.direction == direction).map(|it| it.bytes.clone()),
            )
        };
        assert!([going(Direction::In), going(Direction::Out)] == traffic, "seed {seed}");

        let mut traced = sixhop_proto::report::Counters::default();
        let add = |to: &mut BTreeMap<String, u64>, why: DropReason| {
            *to.entry(why.name().into()).or_default() += 1
        };
        for verdict in verdicts(&mut subscription) {
            match verdict {
                (Origin::Transit, Verdict::Sent) => traced.forwarded += 1,
                (Origin::Transit, Verdict::Delivered) => traced.delivered += 1,
                (Origin::Transit, Verdict::Dropped(why)) => add(&mut traced.dropped, why),
                (Origin::Local, Verdict::Sent) => traced.originated += 1,
                (Origin::Local, Verdict::Dropped(why)) => add(&mut traced.unsent, why),
                (Origin::Local, Verdict::Delivered) => {}
            }
        }
        let counted = node.stack(node.id).counters();
        (traced.received, traced.events) = (counted.received, counted.events.clone());
        traced.originated += before.originated;
        assert_eq!(traced, counted, "seed {seed}");
    }
}

#[test]
fn records_that_a_slow_reader_loses_are_counted() {
    let (mut node, sender) = router_and_sender();
    let mut lagging = trace(&node, CaptureFilter::default());
    let mut counted =
        node.stack(node.id).subscribe(Topic::Traces(CaptureFilter::default()), Some(5));
    let mut capture = subscribe(&node, Topic::Frames(CaptureFilter::default(), 2000));
    let packet = sender.raw(ip("fd09::1"), protocol::NONE, 64, &[0; 1446]);
    node.feed_to(0, 0, vec![packet.clone(); CAPACITY + 100]);
    assert_eq!((traces(&mut lagging).len(), lagging.lost()), (CAPACITY, 100));
    assert_eq!((traces(&mut counted).len(), counted.lost()), (5, 0));
    let kept = frames(&mut capture).len();
    assert_eq!((kept, kept + capture.lost() as usize), ((16 << 20) / 1500, 2 * (CAPACITY + 100)));

    for on in [true, false, true] {
        lagging.switch(on);
        node.receive(packet.clone());
        assert_eq!((traces(&mut lagging).len(), lagging.lost()), (on.into(), 100));
    }
    drop((lagging, counted, capture));
    assert_eq!(node.stack(node.id).subscriptions(), 0);
}

#[test]
fn each_change_of_a_neighbor_is_reported_with_its_cause() {
    use NeighborState::*;
    let mut node = SingleNode::router();
    let (peer, other_mac, us) = (node.peer("fd00:1::7"), Mac([6, 0, 0, 0, 0, 9]), ip("fd00:1::1"));
    let mut subscription = subscribe(&node, Topic::Neighbors(Some(ETH0), Some(parse("fd00::/16"))));
    node.known_peer(0, "fe80::7");
    node.known_peer(1, "fd00:2::7");
    node.receive(peer.solicit(us));
    (0..2).for_each(|_| _ = node.receive(peer.advertise(us, "S", Some(peer.mac))));
    node.receive(peer.advertise(ALL_NODES, "", Some(other_mac)));
    node.receive(peer.advertise(ALL_NODES, "O", Some(other_mac)));
    node.run(secs(5 * 3600));
    node.send_to("fd00:1::7");
    node.change_link(0, |link| link.up = false);
    node.known_peer(0, "fd00:1::7");
    let changes = take!(subscription, Record::Neighbor(_, _, it) => (it.to, it.mac, it.cause));
    let (first, second) = (Some(peer.mac), Some(other_mac));
    let expected = [
        (Some(Stale), first, Cause::NeighborSolicitation),
        (Some(Delay), first, Cause::PacketSent),
        (Some(Reachable), first, Cause::Answer),
        (Some(Stale), first, Cause::Conflict),
        (Some(Stale), second, Cause::Announcement),
        (None, None, Cause::Unused),
        (Some(Incomplete), None, Cause::PacketWaits),
        (None, None, Cause::LinkChanged),
        (Some(Static), first, Cause::Operator),
    ];
    assert_eq!(changes, expected);
}
