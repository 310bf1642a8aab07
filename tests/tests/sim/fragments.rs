//! Fragmentation and reassembly (RFC 8200 §4.5, RFC 5722, RFC 6946, RFC 7112).

use std::ops::Range;

use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use sixhop_proto::wire::extension::Fragment;

use crate::prelude::*;

const US: &str = "fd00:1::1";

fn with_peer() -> (SingleNode, Peer) {
    let mut node = SingleNode::new(StackConfig {
        limits: Limits { reassemblies: 8, ..Limits::default() },
        ..two_links()
    });
    let peer = node.known_peer(0, "fd00:1::7");
    (node, peer)
}

fn fragment(peer: Peer, identification: u32, offset: usize, more: bool, data: &[u8]) -> Vec<u8> {
    let header = Fragment { protocol: protocol::ICMP, offset, more, identification };
    peer.raw(ip(US), protocol::FRAGMENT, 64, &[&header.emit(), data].concat())
}

fn fragment_of(peer: Peer, identification: u32, message: &[u8], range: Range<usize>) -> Vec<u8> {
    fragment(peer, identification, range.start, range.end < message.len(), &message[range])
}

#[test]
fn an_echo_request_in_any_fragments_gets_the_complete_reply() {
    let (mut node, peer) = with_peer();
    let mut rng = StdRng::seed_from_u64(1);
    for (identification, size) in (0..).zip([1453, 2000, 9001, 40_000, 65_527]) {
        let data: Vec<u8> = (0..size).map(|_| rng.random()).collect();
        let message = peer.echo_message(ip(US), &data);
        let (mut fragments, mut start) = (Vec::new(), 0);
        while start < message.len() {
            let end = message.len().min(start + 8 * rng.random_range(40..180));
            fragments.push(fragment_of(peer, identification, &message, start..end));
            start = end;
        }
        fragments.shuffle(&mut rng);
        fragments.into_iter().for_each(|it| node.feed_to(rng.random_range(0..2), 0, vec![it]));
        let reply = node.watch(secs(0)).each(|it| it.packet().payload()[8..].to_vec()).concat();
        assert_eq!((reply[0], &reply[8..]), (ECHO_REPLY, &data[..]));
    }
}

#[test]
fn two_nodes_exchange_the_largest_packet() {
    let (mut node, _) = with_peer();
    let link = node.links[0];
    let host = node.add(host([interface("fd00:1::8/64")]), &[link]);
    node.run(START_UP);
    node.ping_from(host, None, ip(US), 65_527).unwrap();
    assert!(node.ping_from(host, None, ip(US), 65_528).is_err());
    node.run(secs(1));
    assert_eq!(node.count(host, "echo_replies_in"), 1);
}

#[test]
fn a_duplicate_fragment_does_not_discard_the_packet() {
    let (mut node, peer) = with_peer();
    let message = peer.echo_message(ip(US), &[7; 40]);
    node.receive(fragment_of(peer, 1, &message, 0..24));
    node.assert_drops(fragment_of(peer, 1, &message, 0..24), "fragment_duplicate");
    node.receive(fragment_of(peer, 1, &message, 24..48)).of(ECHO_REPLY).one();
}

#[test]
fn an_overlapping_fragment_discards_the_whole_packet() {
    let (mut node, peer) = with_peer();
    let message = peer.echo_message(ip(US), &[7; 40]);
    node.receive(fragment_of(peer, 2, &message, 0..24));
    for range in [16..48, 24..48, 0..24] {
        assert!(
            node.assert_drops(fragment_of(peer, 2, &message, range), "fragment_overlap").is_empty()
        );
    }
    node.receive(fragment_of(peer, 3, &message, 24..48));
    node.assert_drops(fragment(peer, 3, 48, true, &[0; 8]), "fragment_overlap");
    assert!(node.watch(secs(120)).is_empty(), "no error follows an overlap");
}

#[test]
fn an_atomic_fragment_is_independent_of_others_with_its_identification() {
    let (mut node, peer) = with_peer();
    let message = peer.echo_message(ip(US), &[7; 40]);
    node.receive(fragment_of(peer, 1, &message, 0..24));
    node.receive(fragment_of(peer, 1, &message, 0..48)).of(ECHO_REPLY).one();
    node.receive(fragment_of(peer, 1, &message, 24..48)).of(ECHO_REPLY).one();
}

#[test]
fn invalid_fragments_trigger_parameter_problems() {
    let (mut node, peer) = with_peer();
    let cut_chain =
        with(fragment(peer, 1, 0, true, &[protocol::ICMP, 0, 1, 4, 0, 0, 0, 0]), |it| {
            it[54] = protocol::DESTINATION_OPTIONS
        });
    for (frame, error) in [
        (fragment(peer, 1, 8, true, &[0; 9]), Problem::Field.at(4)),
        (fragment(peer, 1, 65_528, false, &[0; 8]), Problem::Field.at(42)),
        (cut_chain, Problem::IncompleteChain.at(0)),
    ] {
        assert_eq!(node.assert_drops(frame, "bad_fragment").one().error(), error);
    }
}

#[test]
fn a_reassembly_timeout_triggers_an_error_only_with_the_first_fragment() {
    let (mut node, peer) = with_peer();
    let message = peer.echo_message(ip(US), &[7; 40]);
    node.receive(fragment_of(peer, 1, &message, 0..24));
    node.receive(fragment_of(peer, 2, &message, 24..48));
    assert!(node.watch(millis(59_999)).is_empty());
    assert_eq!(node.watch(millis(1)).one().error(), Error::REASSEMBLY_TIME_EXCEEDED);
    assert!(node.receive(fragment_of(peer, 1, &message, 24..48)).is_empty());
    assert_eq!(node.counter("reassemblies_expired"), 2);
}

#[test]
fn incomplete_packets_cannot_block_reassembly() {
    let (mut node, peer) = with_peer();
    let message = peer.echo_message(ip(US), &[7; 4000]);
    for identification in 1..=100 {
        node.receive(fragment_of(peer, identification, &message, 0..24));
        node.run(millis(1));
    }
    assert_eq!(node.counter("reassemblies_evicted"), 92);
    node.feed_to(
        0,
        0,
        (0..257).map(|number| fragment_of(peer, 0, &message, 8 * number..8 * number + 8)).collect(),
    );
    assert_eq!(node.counter("too_many_fragments"), 1);
    node.feed_to(
        0,
        0,
        [0..1400, 1400..2800, 2800..4008]
            .map(|range| fragment_of(peer, 500, &message, range))
            .to_vec(),
    );
    assert_eq!(node.counter("echo_requests_in"), 1);
}

#[test]
fn neighbor_discovery_in_fragments_is_ignored() {
    let (mut node, peer) = with_peer();
    let message =
        peer.nd(ip(US), Body::NeighborSolicitation { target: ip(US) }, &[peer.source_mac()])[54..]
            .to_vec();
    let part = |range| with(fragment_of(peer, 1, &message, range), |it| it[21] = 255);
    node.receive(part(0..24));
    assert!(node.assert_drops(part(24..32), "nd_fragmented").is_empty());
}
