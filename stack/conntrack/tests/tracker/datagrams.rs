//! UDP, ICMPv6 and the other protocols without a state machine.

use sixhop_conntrack::{Confirmed, Ct, Direction, State::*};

use crate::{Node, packets::*};

fn node_and_flow() -> (Node, Flow) {
    (Node::new(16), Flow::numbered(1))
}

#[test]
fn a_flow_is_new_until_its_reply() {
    let (node, flow) = node_and_flow();
    let states = [flow, flow, flow.reversed(), flow].map(|it| node.pass(&it.udp()));
    assert_eq!(states, [New, New, Established, Established]);
}

#[test]
fn a_packet_that_is_not_confirmed_leaves_no_connection() {
    let (node, flow) = node_and_flow();
    assert!(node.tracker.track(0, &flow.udp(), |_, _| true).unconfirmed.is_some());
    assert_eq!(node.pass(&flow.reversed().udp()), New);
}

#[test]
fn first_packets_that_cross_form_one_connection() {
    let (node, flow) = node_and_flow();
    let both = [flow, flow.reversed()].map(|it| node.tracker.track(0, &it.udp(), |_, _| true));
    let confirmed = both.map(|it| node.tracker.confirm(0, it.unconfirmed.unwrap()));
    assert_eq!(confirmed, [Ok(Confirmed::Created), Ok(Confirmed::Existed)]);
    assert_eq!((node.pass(&flow.udp()), node.tracker.count()), (Established, 1));
}

#[test]
fn each_protocol_has_the_timeouts_of_linux() {
    for (protocol, expected) in [
        (17, [30, 30, 120]),
        (136, [30, 120, 120]),
        (132, [30, 210, 210]),
        (47, [30, 180, 180]),
        (33, [600; 3]),
        (50, [600; 3]),
    ] {
        let (mut node, flow) = node_and_flow();
        let [request, reply] =
            [flow, flow.reversed()].map(|it| it.with_ports(protocol, &[0, 8, 1, 1]));
        node.pass(&request);
        let unreplied = node.timeout();
        assert_eq!([node.pass(&reply), node.pass(&request)], [Established; 2]);
        let replied = node.timeout();
        node.wait(2.1);
        node.pass(&request);
        assert_eq!([unreplied, replied, node.timeout()], expected, "protocol {protocol}");
    }
}

#[test]
fn only_protocols_with_ports_are_told_apart_by_them() {
    for (protocol, expected) in [(132, New), (33, New), (136, New), (50, Established)] {
        let (node, flow) = node_and_flow();
        node.pass(&flow.with_ports(protocol, &[0, 8, 1, 1]));
        let other_port = Flow::numbered(2).reversed();
        assert_eq!(node.pass(&other_port.with_ports(protocol, &[0, 8, 1, 1])), expected);
    }
}

#[test]
fn an_echo_reply_needs_its_request() {
    let (node, flow) = node_and_flow();
    assert_eq!(node.pass(&flow.icmp(128, 7, &[])), New);
    assert_eq!(node.pass(&flow.reversed().icmp(129, 8, &[])), Invalid);
    assert_eq!(node.pass(&flow.icmp(129, 7, &[])), Invalid);
    assert_eq!(node.pass(&flow.reversed().icmp(128, 7, &[])), New);
    assert_eq!(node.pass(&flow.reversed().icmp(129, 7, &[])), Established);
}

#[test]
fn nd_and_mld_are_untracked() {
    let (node, flow) = node_and_flow();
    for kind in (130..=136).chain([143]) {
        assert_eq!(node.pass(&flow.icmp(kind, 0, &[0; 16])), Untracked);
    }
}

#[test]
fn an_error_is_related_only_on_its_way_to_the_source_of_a_tracked_packet() {
    let (node, flow) = node_and_flow();
    let error = flow.reversed().icmp(2, 0, &flow.udp());
    assert_eq!(node.pass(&error), Invalid);
    node.pass(&flow.udp());
    let related = Ct { state: Related, direction: Direction::Reply, status: Ct::CONFIRMED };
    assert_eq!(node.try_pass(&error), Ok((related, None)));
    assert_eq!(node.pass(&Flow::numbered(99).reversed().icmp(2, 0, &flow.udp())), Invalid);
}

#[test]
fn extension_headers_do_not_hide_a_flow() {
    let (node, flow) = node_and_flow();
    node.pass(&flow.udp());
    let reply = flow.reversed();
    let behind_options =
        reply.packet(60, &[&[17, 0, 1, 4, 0, 0, 0, 0], &reply.udp()[40..]].concat());
    assert_eq!(node.pass(&behind_options), Established);
    assert_eq!(node.tracker.lookup(0, &behind_options).map(|it| it.state), Some(Established));
}

#[test]
fn a_wrong_checksum_starts_no_connection() {
    let (node, flow) = node_and_flow();
    let tracked = node.tracker.track(0, &flow.udp(), |_, _| false);
    assert!(tracked.ct == Ct::INVALID && tracked.unconfirmed.is_none());
}

#[test]
fn a_truncated_packet_is_invalid() {
    let (node, flow) = node_and_flow();
    for packet in [flow.udp(), flow.tcp(SYN, 1, 0, 0), flow.icmp(128, 1, &[])] {
        node.pass(&packet);
        (0..packet.len()).for_each(|length| assert_eq!(node.pass(&packet[..length]), Invalid));
    }
}

#[test]
fn peeking_changes_nothing() {
    let (node, flow) = node_and_flow();
    node.pass(&flow.udp());
    assert_eq!(node.tracker.peek(0, &flow.reversed().udp()).state, Established);
    assert_eq!(node.pass(&flow.udp()), New);
}
