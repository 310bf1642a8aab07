//! Fragments while connections are tracked.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use sixhop_proto::{
    KernelInterface,
    counters::DropReason,
    trace::Verdict,
    wire::{ethernet, extension::Fragment},
};

use super::{
    conntrack::{flooded, stateful},
    observing::traces,
    *,
};

const PORTS: (u16, u16) = (4000, 53);

/// Returns the frames of a UDP datagram whose fragments carry `sizes` bytes.
fn fragments(from: Peer, to: Ipv6Addr, ports: (u16, u16), sizes: &[usize]) -> Vec<Vec<u8>> {
    let payload = &Vec::from_iter((8..sizes.iter().sum()).map(|it: usize| it as u8));
    let datagram = Datagram { source_port: ports.0, destination_port: ports.1, payload }.emit();
    split(
        from,
        to,
        (protocol::UDP, &from.summed(to, protocol::UDP, datagram)),
        ports.0.into(),
        sizes,
    )
}

fn split(
    from: Peer,
    to: Ipv6Addr,
    (protocol, message): (u8, &[u8]),
    identification: u32,
    sizes: &[usize],
) -> Vec<Vec<u8>> {
    let mut end = 0;
    Vec::from_iter(sizes.iter().map(|size| {
        end += size;
        let header =
            Fragment { protocol, offset: end - size, more: end < message.len(), identification };
        from.raw(to, protocol::FRAGMENT, 64, &[&header.emit(), &message[end - size..end]].concat())
    }))
}

impl Router {
    fn outbound(&self, port: u16, sizes: &[usize]) -> Vec<Vec<u8>> {
        fragments(self.near, self.far.address, (port, PORTS.1), sizes)
    }

    /// Passes the router `frames` in one batch, and returns what it sends.
    fn receive_all(&mut self, interface: u16, frames: Vec<Vec<u8>>) -> Traffic {
        self.feed_to(0, interface, frames);
        self.watch(millis(0))
    }

    fn queued(&self) -> u64 {
        self.own_stack().counters().queued
    }
}

/// Returns what follows the IPv6 header.
fn payload(frame: &[u8]) -> Vec<u8> {
    frame[ethernet::HEADER + 40..].to_vec()
}

#[test]
fn fragments_in_any_order_and_on_any_worker_leave_as_they_came() {
    let (mut router, mut rng) = (stateful(two_links()), StdRng::seed_from_u64(1));
    for port in 4000..4030 {
        let sizes =
            Vec::from_iter((0..rng.random_range(1..9)).map(|_| 8 * rng.random_range(1..180)));
        let reply = fragments(router.far, router.near.address, (PORTS.1, port), &sizes);
        for (interface, mut frames) in [(0, router.outbound(port, &sizes)), (1, reply)] {
            let expected = Vec::from_iter(frames.iter().map(|it| (63, payload(it))));
            frames.shuffle(&mut rng);
            for (held, frame) in (0..).zip(frames) {
                assert_eq!(router.queued(), held);
                router.feed_to(rng.random_range(0..2), interface, vec![frame]);
            }
            let sent = router.watch(millis(0));
            assert_eq!(sent.each(|it| (it.packet().hop_limit(), payload(&it.frame))), expected);
        }
    }
}

#[test]
fn every_fragment_of_an_unsolicited_packet_is_dropped() {
    let mut router = stateful(two_links());
    let frames = fragments(router.far, router.near.address, PORTS, &[800, 800, 16]);
    assert_eq!((router.receive_all(1, frames).len(), router.counter("filter_drop")), (0, 3));
}

#[test]
fn the_rules_see_one_reassembled_packet() {
    let mut router = Router::with_rules(&chain(
        "forward",
        "ct state new meta length 1656 udp dport 53; exthdr frag exists",
    ));
    let frames = router.outbound(4000, &[800, 800, 16]);
    router.receive_all(0, frames);
    assert_eq!(router.matches(), [1, 0]);
}

#[test]
fn a_fragment_that_exceeds_the_mtu_causes_packet_too_big() {
    let mut router = stateful(two_links());
    let id = router.id;
    router.set_link(id, 1, |link| link.mtu = 1300);
    router.run(secs(5));
    let frames = router.outbound(4000, &[800, 1400]);
    let error = router.receive_all(0, frames).one().error();
    assert_eq!((error.kind, error.parameter, router.counter("too_big")), (PACKET_TOO_BIG, 1300, 2));
}

#[test]
fn an_incomplete_packet_times_out_with_an_error() {
    let mut router = stateful(two_links());
    let frames = router.outbound(4000, &[800, 800, 16])[..2].to_vec();
    router.receive_all(0, frames);
    let error = router.watch(secs(61)).errors().one().error();
    assert_eq!((error.kind, error.code), (TIME_EXCEEDED, 1));
    assert_eq!((router.counter("fragment_timeout"), router.queued()), (2, 0));
}

#[test]
fn an_overlap_drops_the_whole_packet() {
    let mut router = stateful(two_links());
    let (proper, other) =
        (router.outbound(4000, &[800, 800]), router.outbound(4000, &[8, 800, 792]));
    let sent = router.receive_all(0, vec![proper[0].clone(), other[1].clone(), proper[1].clone()]);
    assert_eq!((sent.len(), router.counter("fragment_overlap")), (0, 3));
}

#[test]
fn a_fragment_from_another_interface_does_not_complete_a_packet() {
    let mut router = stateful(two_links());
    let forged = fragments(router.peer_on(1, "fd00:1::7"), router.far.address, PORTS, &[800, 800]);
    let genuine = router.outbound(4000, &[800, 800]);
    assert!(!router.forwards(1, forged[0].clone()) && !router.forwards(0, genuine[1].clone()));
}

#[test]
fn fragments_within_fragments_are_dropped() {
    let mut router = stateful(two_links());
    let inner = payload(&router.outbound(4000, &[800, 800])[0]);
    let frames =
        split(router.near, router.far.address, (protocol::FRAGMENT, &inner), 7, &[400, 408]);
    assert_eq!((router.receive_all(0, frames).len(), router.counter("bad_fragment")), (0, 2));
}

#[test]
fn a_congestion_mark_on_one_fragment_is_kept() {
    let mut router = stateful(two_links());
    let mut frames = router.outbound(4000, &[800, 800]);
    (frames[0][ethernet::HEADER + 1], frames[1][ethernet::HEADER + 1]) = (0x20, 0x30);
    assert_eq!(router.receive_all(0, frames).each(|it| it.packet().traffic_class()), [3, 3]);
}

#[test]
fn a_fragmented_packet_does_not_overtake_an_earlier_one() {
    let mut router = stateful(two_links());
    let small = udp(router.near, router.far.address, PORTS);
    router.receive(small.clone());
    let frames = [vec![small.clone()], router.outbound(4000, &[800, 800]), vec![small]].concat();
    let expected = Vec::from_iter(frames.iter().map(|it| payload(it)));
    assert_eq!(router.receive_all(0, frames).each(|it| payload(&it.frame)), expected);
}

#[test]
fn fragments_wait_for_address_resolution() {
    let mut router = stateful(two_links());
    let unknown = router.peer_on(1, "fd00:2::99");
    let frames = fragments(router.near, unknown.address, PORTS, &[800, 800]);
    router.receive_all(0, frames);
    let sent = router.receive_on(1, unknown.advertise(ip("fd00:2::1"), "SO", Some(unknown.mac)));
    assert_eq!(sent.each(SentFrame::to_mac), [unknown.mac; 2]);
}

#[test]
fn a_fragmented_echo_request_for_the_node_passes_input_whole() {
    let mut router =
        Router::with_rules(&chain("input", "ct state new icmpv6 type echo-request accept; drop"));
    let message = router.near.echo_message(ip(ROUTER), &[7; 992]);
    let mut frames = split(router.near, ip(ROUTER), (protocol::ICMP, &message), 7, &[600, 400]);
    frames.reverse();
    assert_eq!(router.receive_all(0, frames).of(ECHO_REPLY).len(), 1);
}

#[test]
fn reassembly_does_not_admit_fragmented_neighbor_discovery() {
    let mut router = stateful(two_links());
    let message =
        payload(&router.near.nd(ip(ROUTER), Body::RouterSolicitation, &[router.near.source_mac()]));
    let mut frames = split(router.near, ip(ROUTER), (protocol::ICMP, &message), 7, &[8, 8]);
    frames.iter_mut().for_each(|frame| frame[ethernet::HEADER + 7] = 255);
    router.receive_all(0, frames);
    assert_eq!(router.counter("nd_fragmented"), 2);
}

#[test]
fn the_kernels_fragments_start_a_connection() {
    let mut router = Router::with_rules(&chain("output", "ct state invalid drop"));
    let kernel = KernelInterface::new(router.own_stack().transport().clone(), ETH0, || {});
    let frames = fragments(router.peer(ROUTER), router.near.address, PORTS, &[800, 800]);
    frames.iter().for_each(|frame| _ = kernel.send(&frame[ethernet::HEADER..]));
    let expected = Vec::from_iter(frames.iter().map(|it| payload(it)));
    assert_eq!(router.watch(millis(0)).each(|it| payload(&it.frame)), expected);
    assert_eq!(router.counter("conntrack_created"), 1);
}

#[test]
fn each_fragment_has_one_trace_with_the_packets_verdict() {
    let mut router = stateful(two_links());
    let inbound = fragments(router.far, router.near.address, (9, 9), &[800, 800]);
    let both = [(0, router.outbound(4000, &[800, 800])), (1, inbound)];
    let traces = traces(&mut router, |router| {
        for (interface, frames) in both {
            frames.into_iter().for_each(|frame| _ = router.receive_on(interface, frame));
        }
    });
    let dropped = Verdict::Dropped(DropReason::FilterDrop);
    let verdicts = Vec::from_iter(
        traces
            .iter()
            .map(|it| (it.verdict, router.own_stack().describe_decisions(&it.decisions).len())),
    );
    assert_eq!(verdicts, [(Verdict::Sent, 1), (Verdict::Sent, 1), (dropped, 1), (dropped, 1)]);
}

#[test]
fn a_flood_of_fragments_evicts_its_own() {
    let mut router = stateful(two_links());
    let genuine = router.outbound(4000, &[800, 800]);
    router.receive(genuine[0].clone());
    let flooder = router.peer("fd00:1::666");
    for identification in 0..3000 {
        let first = split(
            flooder,
            router.far.address,
            (protocol::UDP, &[1; 1408]),
            identification,
            &[1400],
        );
        router.feed_to(0, 0, first);
    }
    assert!(router.queued() * 1400 < 4 << 20 && router.counter("fragment_evicted") > 0);
    assert!(router.forwards(0, genuine[1].clone()));
}

#[test]
fn a_flood_of_fragments_is_policed_beside_an_established_connection() {
    let first = |router: &Router, port| router.outbound(port, &[16, 8]).remove(0);
    let (router, admitted) = flooded("policed_fragment", first);
    assert_eq!(
        (router.own_stack().counters().forwarded, router.queued()),
        (3 + 200 * 48, admitted)
    );
}
