//! Control plane policing, which protects transit traffic from floods of expensive packets.

use std::time::Duration;

use sixhop_proto::BATCH;

use super::kinds;
use crate::prelude::*;

const RATE: u64 = 1000;
const BATCHES: u64 = 200;
/// The flood's frames in each batch.
const FLOOD: u64 = 16;
const OURS: &str = "fd00:1::1";

/// Builds a frame of a flood, from a forged sender.
type Frame = fn(Peer) -> Vec<u8>;

/// A router that forwards a flow from `sender` to `receiver`.
struct Router {
    node: SingleNode,
    sender: Peer,
    receiver: Peer,
}

impl Router {
    fn new() -> Self {
        Self::with_rate(RATE as usize)
    }

    fn with_rate(rate: usize) -> Self {
        let config = with(two_links(), |it| it.limits.policer_rate = rate);
        let mut node = SingleNode::new(config);
        let (sender, receiver) = (node.known_peer(0, "fd00:1::7"), node.known_peer(1, "fd00:2::7"));
        Self { node, sender, receiver }
    }

    /// Feeds one batch: `frames`, and then `transit` packets of the flow.
    fn batch(&mut self, mut frames: Vec<Vec<u8>>, transit: usize) -> Traffic {
        let packet = self.sender.raw(self.receiver.address, protocol::UDP, 64, &[0; 8]);
        frames.extend(std::iter::repeat_n(packet, transit));
        self.node.feed_to(0, 0, frames);
        self.node.watch(Duration::ZERO)
    }

    /// Feeds a batch every 100 µs, each with part of the flood and `transit` packets.
    fn flood(&mut self, frame: Frame, transit: usize) {
        for first in (0..BATCHES).map(|batch| batch * FLOOD) {
            self.node.run(Duration::from_micros(100));
            let forged = |number: u64| {
                let address = ip("fd00:1::1:0:0").to_bits() + u128::from(number);
                frame(Peer::at(address.into(), self.node.mac(self.node.id, 0)))
            };
            self.batch((first..first + FLOOD).map(forged).collect(), transit);
        }
    }
}

const FULL: usize = BATCH - FLOOD as usize;

fn solicitation(peer: Peer) -> Vec<u8> {
    peer.solicit(ip(OURS))
}

fn scan(peer: Peer) -> Vec<u8> {
    let destination = peer.address.to_bits() + (1 << 96);
    peer.raw(destination.into(), protocol::UDP, 64, &[0; 8])
}

#[test]
fn each_flood_is_cut_to_the_rate_and_counted() {
    let floods: [(&str, Frame); 8] = [
        ("policed_unresolved", scan),
        ("policed_nd", solicitation),
        ("policed_nd", |it| it.advertise(ALL_NODES, "O", Some(it.mac))),
        ("policed_nd", |it| it.nd(ALL_ROUTERS, Body::RouterSolicitation, &[])),
        ("policed_nd", |it| it.advertise_router(Peer::router_header(600), &[])),
        ("policed_icmp", |it| it.echo(ip(OURS), &[])),
        ("policed_extension", |it| it.raw(ip(OURS), protocol::FRAGMENT, 64, &[0; 16])),
        ("policed_syn", |it| it.raw(ip(OURS), protocol::TCP, 64, &kinds::SYN)),
    ];
    for (counter, frame) in floods {
        let mut router = Router::new();
        router.flood(frame, FULL);
        let admitted = BATCHES * FLOOD - router.node.counter(counter);
        assert!((16..=RATE / 10).contains(&admitted), "{counter}: {admitted}");
    }
}

#[test]
fn a_higher_rate_admits_a_longer_burst_during_a_backlog() {
    let policed = |rate| {
        let mut router = Router::with_rate(rate);
        (0..4).for_each(|_| _ = router.batch(Vec::new(), BATCH));
        let burst = vec![router.sender.echo(ip(OURS), &[]); 32];
        (0..4).for_each(|_| _ = router.batch(burst.clone(), BATCH - burst.len()));
        router.node.counter("policed_icmp")
    };
    assert!(policed(20_000) > 64);
    assert_eq!(policed(200_000), 0);
}

#[test]
fn a_policed_error_keeps_its_drop_reason() {
    let floods: [(&str, Frame); 3] = [
        ("hop_limit", |it| it.raw(ip("fd00:2::7"), protocol::UDP, 1, &[0; 8])),
        ("no_route", |it| it.raw(ip("fd09::7"), protocol::UDP, 64, &[0; 8])),
        ("too_big", |it| it.raw(ip("fd00:2::7"), protocol::UDP, 64, &[0; 1500])),
    ];
    for (reason, frame) in floods {
        let mut router = Router::new();
        router.flood(frame, FULL);
        let counters = [reason, "icmp_errors_out", "icmp_errors_limited"];
        let [dropped, sent, limited] = counters.map(|it| router.node.counter(it));
        assert_eq!((dropped, sent + limited), (BATCHES * FLOOD, BATCHES * FLOOD), "{reason}");
        assert!((16..=RATE / 10).contains(&sent), "{reason}: {sent}");
    }
}

#[test]
fn nothing_is_policed_without_transit_traffic_or_while_the_worker_keeps_up() {
    let mut router = Router::new();
    router.flood(solicitation, FULL - 1);
    router.node.run(secs(2));
    let burst = vec![router.sender.echo(ip(OURS), &[]); BATCH];
    for _ in 0..10 {
        assert_eq!(router.batch(burst.clone(), 0).of(ECHO_REPLY).len(), BATCH);
    }
    assert_eq!(router.node.counter("policed_nd"), 0);
}

#[test]
fn a_flood_of_solicitations_starves_neither_known_neighbors_nor_other_classes() {
    let mut router = Router::new();
    router.flood(solicitation, FULL);
    let (known, stranger) = (router.sender, router.node.peer("fd00:1::8"));
    let frames = vec![solicitation(stranger), solicitation(known), known.echo(ip(OURS), &[])];
    let sent = router.batch(frames, BATCH - 3);
    assert_eq!(sent.of(NEIGHBOR_ADVERTISEMENT).one().destination(), known.address);
    assert_eq!(sent.of(ECHO_REPLY).len(), 1);
    // The stranger is told apart from the flood when it retransmits.
    let sent = router.batch(vec![solicitation(stranger)], BATCH - 1);
    assert_eq!(sent.of(NEIGHBOR_ADVERTISEMENT).one().destination(), stranger.address);
}

#[test]
fn address_resolution_completes_during_a_flood_of_advertisements() {
    let mut router = Router::new();
    let peer = router.node.peer("fd00:1::8");
    router.node.send_to("fd00:1::8").soliciting(peer.address).one();
    router.flood(|it| it.advertise(ip(OURS), "SO", Some(it.mac)), FULL);
    let sent = router.batch(vec![peer.advertise(ip(OURS), "SO", Some(peer.mac))], BATCH - 1);
    assert_eq!(sent.of(ECHO_REQUEST).one().to_mac(), peer.mac);
}
