//! Packets for the node itself: echo, extension headers (RFC 8200 §4), and the UDP services.

use sixhop_proto::wire::udp::Datagram;

use crate::prelude::*;

const US: &str = "fd00:1::1";

fn with_peer() -> (SingleNode, Peer) {
    let services = Services { echo: Some(7), discard: Some(9), chargen: Some(19) };
    let mut node = SingleNode::new(StackConfig { services, ..two_links() });
    let peer = node.known_peer(0, "fd00:1::7");
    (node, peer)
}

/// An Echo Request behind `headers`, each given with its type.
fn behind(peer: Peer, to: Ipv6Addr, headers: &[(u8, [u8; 6])]) -> Vec<u8> {
    let types: Vec<_> = headers.iter().map(|(kind, _)| *kind).chain([protocol::ICMP]).collect();
    let mut payload: Vec<u8> = headers
        .iter()
        .zip(&types[1..])
        .flat_map(|((_, rest), next)| [&[*next, 0][..], rest].concat())
        .collect();
    payload.extend(peer.echo_message(to, b"data"));
    peer.raw(to, types[0], 64, &payload)
}

const PADDING: [u8; 6] = [0, 1, 3, 0, 0, 0];

#[test]
fn an_echo_reply_comes_from_the_address_that_was_pinged() {
    let (mut node, peer) = with_peer();
    for (asked, source) in [
        (US, US),
        ("fd00:2::1", "fd00:2::1"),
        ("fe80::1", "fe80::1"),
        ("ff02::1", US),
        ("ff02::2", US),
    ] {
        let reply = node.receive(peer.echo(ip(asked), b"hello")).of(ECHO_REPLY).one();
        assert_eq!(
            (reply.source(), reply.destination(), reply.packet().hop_limit()),
            (ip(source), peer.address, 64)
        );
        assert_eq!(reply.icmp().unwrap()[4..], *b"\0\x07\0\x01hello");
    }
    assert!(
        node.assert_drops(peer.icmp(ip(US), 64, vec![200, 0, 0, 0, 0, 0, 0, 0]), "unknown_icmp")
            .is_empty()
    );
}

#[test]
fn harmless_extension_headers_are_accepted() {
    use protocol::*;
    let (mut node, peer) = with_peer();
    let (skippable, finished_route, atomic) = ([0x1e, 4, 1, 2, 3, 4], [0; 6], [0, 0, 1, 2, 3, 4]);
    let headers = [
        (HOP_BY_HOP, PADDING),
        (DESTINATION_OPTIONS, skippable),
        (ROUTING, finished_route),
        (FRAGMENT, atomic),
        (DESTINATION_OPTIONS, PADDING),
    ];
    node.receive(behind(peer, ip(US), &headers)).of(ECHO_REPLY).one();
    assert!(node.receive(peer.raw(ip(US), NONE, 64, b"ignored")).is_empty());
}

#[test]
fn an_unknown_option_is_treated_as_its_top_bits_ask() {
    let (mut node, peer) = with_peer();
    for (kind, to, answered) in [
        (0x5e, US, false),
        (0x9e, US, true),
        (0xde, US, true),
        (0x9e, "ff02::1", true),
        (0xde, "ff02::1", false),
    ] {
        for header in [protocol::HOP_BY_HOP, protocol::DESTINATION_OPTIONS] {
            let sent = node.assert_drops(
                behind(peer, ip(to), &[(header, [0, kind, 3, 0, 0, 0])]),
                "unknown_option",
            );
            assert_eq!(
                sent.each(SentFrame::error),
                Vec::from_iter(answered.then(|| Problem::Option.at(43)))
            );
        }
    }
}

#[test]
fn an_invalid_header_triggers_a_parameter_problem_that_points_at_it() {
    use protocol::*;
    let (mut node, peer) = with_peer();
    let us = ip(US);
    for (frame, reason, error) in [
        (peer.raw(us, 253, 64, &[0; 8]), "unknown_protocol", Some(Problem::NextHeader.at(6))),
        (peer.raw(ALL_NODES, 253, 64, &[0; 8]), "unknown_protocol", None),
        (
            peer.raw(us, HOP_BY_HOP, 64, &[253, 0, 1, 4, 0, 0, 0, 0]),
            "unknown_protocol",
            Some(Problem::NextHeader.at(40)),
        ),
        (
            behind(peer, us, &[(DESTINATION_OPTIONS, PADDING), (HOP_BY_HOP, PADDING)]),
            "bad_extension",
            Some(Problem::NextHeader.at(40)),
        ),
        (
            behind(peer, us, &[(ROUTING, [0, 1, 0, 0, 0, 0])]),
            "routing_header",
            Some(Problem::Field.at(42)),
        ),
        (
            behind(peer, us, &[(ROUTING, [4, 1, 0, 0, 0, 0])]),
            "routing_header",
            Some(Problem::Field.at(42)),
        ),
        (behind(peer, us, &[(HOP_BY_HOP, [1, 5, 0, 0, 0, 0])]), "bad_extension", None),
        (peer.raw(us, HOP_BY_HOP, 64, &[ICMP, 1, 0, 0, 0, 0, 0, 0]), "bad_extension", None),
    ] {
        assert_eq!(
            node.assert_drops(frame, reason).each(SentFrame::error),
            Vec::from_iter(error),
            "{reason}"
        );
    }
}

#[test]
fn udp_services_answer_only_valid_datagrams_from_clients() {
    let (mut node, peer) = with_peer();
    let datagram = |to, source_port, destination_port| {
        let message = Datagram { source_port, destination_port, payload: b"hello" }.emit();
        peer.raw(to, protocol::UDP, 64, &peer.summed(to, protocol::UDP, message))
    };
    let echoed = node.receive(datagram(ip(US), 4000, 7)).one();
    assert_eq!(
        Datagram::parse(echoed.packet().payload()),
        Ok(Datagram { source_port: 7, destination_port: 4000, payload: b"hello" })
    );
    assert!(node.receive(datagram(ip(US), 4000, 9)).is_empty());
    let characters =
        node.receive(datagram(ip(US), 4000, 19)).one().packet().payload()[8..].to_vec();
    assert!(characters.len() <= 512 && characters.starts_with(b" "));
    assert!(node.assert_drops(datagram(ip(US), 19, 7), "service_loop").is_empty());
    assert!(node.assert_drops(datagram(ALL_NODES, 4000, 7), "service_loop").is_empty());
    assert_eq!(
        node.assert_drops(datagram(ip(US), 4000, 8), "no_listener").one().error(),
        Error::PORT_UNREACHABLE
    );
    assert!(node.assert_drops(datagram(ALL_NODES, 4000, 8), "no_listener").is_empty());
    node.assert_drops(with(datagram(ip(US), 4000, 7), |it| it[60..62].fill(0)), "bad_checksum");
    node.assert_drops(with(datagram(ip(US), 4000, 7), |it| it[37] = 1), "bad_source");
}

#[test]
fn each_udp_flow_has_its_own_flow_label_on_whole_packets_and_fragments() {
    let (mut node, peer) = with_peer();
    let mut labels = |port: u16, length: usize| {
        let length = 8 + length as u16;
        let mut message = [port, 7, length, 0].map(u16::to_be_bytes).concat();
        message.resize(length.into(), 0);
        let message = peer.summed(ip(US), protocol::UDP, message);
        let sent = node.receive(peer.raw(ip(US), protocol::UDP, 64, &message));
        sent.each(|it| it.packet().flow_label())
    };
    let (first, other) = (labels(4000, 10)[0], labels(4001, 10)[0]);
    assert!(first != 0 && other != 0 && first != other, "{first} {other}");
    assert_eq!(labels(4000, 2000), [first; 2]);
    assert_eq!(node.receive(peer.echo(ip(US), &[])).one().packet().flow_label(), 0);
}
