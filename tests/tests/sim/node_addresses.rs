//! Addresses that answer whatever happens to a link: the node's own, and those of a port that has
//! lost carrier.

use std::task::Waker;

use sixhop_proto::DatagramSocket;

use crate::prelude::*;

const LOOPBACK: &str = "fd00:ff::1";
/// The router's address on eth1.
const OF_ETH1: &str = "fd00:2::1";

/// Returns whether the router answers a ping to `address` on eth0, from that address.
fn answers(node: &mut SingleNode, address: &str) -> bool {
    let peer = node.known_peer(0, "fd00:1::7");
    let replies = node.receive(peer.echo(ip(address), &[])).of(ECHO_REPLY);
    replies.each(SentFrame::source) == [ip(address)]
}

/// Returns a router whose eth0 has only a link-local address, and a default route there.
fn unnumbered(own: &[&str], eth1: &str) -> SingleNode {
    let addresses = own.iter().copied().map(ip).collect();
    let interfaces = [interface("fe80::1"), interface(eth1)];
    let mut node = SingleNode::new(StackConfig { addresses, ..router(interfaces) });
    node.known_peer(0, "fe80::9");
    node.add_routes([route("::/0", 0, &["fe80::9"])]);
    node
}

fn with_loopback() -> StackConfig {
    StackConfig { addresses: vec![ip(LOOPBACK)], ..two_links() }
}

#[test]
fn an_address_answers_on_other_links_throughout_a_carrier_loss() {
    let mut node = SingleNode::router();
    for up in [false, true, false, true] {
        node.change_link(1, |link| link.up = up);
        for _ in 0..8 {
            assert!(answers(&mut node, OF_ETH1));
            node.run(secs(1) / 10);
        }
    }
    node.run(START_UP);
    assert!(answers(&mut node, OF_ETH1));
}

#[test]
fn an_address_is_tentative_on_its_own_link_while_dad_is_repeated() {
    let mut node = SingleNode::router();
    let peer = node.known_peer(1, "fd00:2::7");
    [false, true].into_iter().for_each(|up| node.change_link(1, |link| link.up = up));
    assert!(node.receive_on(1, peer.echo(ip(OF_ETH1), &[])).of(ECHO_REPLY).is_empty());
    assert!(node.receive_on(1, peer.solicit(ip(OF_ETH1))).of(NEIGHBOR_ADVERTISEMENT).is_empty());
}

#[test]
fn an_address_that_was_taken_meanwhile_stops_answering() {
    let mut node = SingleNode::router();
    [false, true].into_iter().for_each(|up| node.change_link(1, |link| link.up = up));
    let thief = node.peer_on(1, OF_ETH1);
    node.receive_on(1, thief.advertise(ALL_NODES, "O", Some(thief.mac)));
    assert!(!answers(&mut node, OF_ETH1));
    node.change_link(1, |link| link.up = false);
    assert!(!answers(&mut node, OF_ETH1));
}

#[test]
fn an_address_that_has_never_passed_dad_does_not_answer() {
    let mut node = SingleNode::router();
    node.change_link(1, |link| link.up = false);
    assert!(node.change(|stack, now| stack.add_address(now, ETH1, parse("fd00:2::2/64"))));
    assert!(!answers(&mut node, "fd00:2::2"));
}

#[test]
fn an_address_of_a_port_without_carrier_can_be_a_source() {
    let mut node = unnumbered(&[], "fe80::1 fd00:2::1/64");
    node.change_link(1, |link| link.up = false);
    assert_eq!(node.send_to("fd09::1").one().source(), ip(OF_ETH1));
}

#[test]
fn a_node_address_answers_pings() {
    assert!(answers(&mut SingleNode::new(with_loopback()), LOOPBACK));
}

#[test]
fn a_node_address_is_on_no_link() {
    let mut node = SingleNode::starting(with_loopback());
    assert!(node.watch(START_UP).soliciting(ip(LOOPBACK)).is_empty());
    let peer = node.known_peer(0, "fd00:1::7");
    let probe = Body::NeighborSolicitation { target: ip(LOOPBACK) };
    assert!(node.receive(peer.nd(ip(LOOPBACK), probe, &[])).is_empty());
}

#[test]
fn a_node_address_is_the_source_on_an_unnumbered_link() {
    let mut node = unnumbered(&[LOOPBACK], "fe80::1");
    assert_eq!(node.send_to("fd09::1").one().source(), ip(LOOPBACK));
    let expiring = node.peer_on(1, "fd09::1").raw(ip("fd0a::1"), 253, 1, &[]);
    assert_eq!(node.receive_on(1, expiring).errors().one().source(), ip(LOOPBACK));
}

#[test]
fn a_socket_can_be_bound_to_a_node_address() {
    let mut node = SingleNode::new(with_loopback());
    node.known_peer(0, "fd00:1::7");
    let socket =
        DatagramSocket::udp(node.stack(node.id).transport(), parse("[fd00:ff::1]:53")).unwrap();
    assert!(
        socket.poll_send(node.now(), Waker::noop(), parse("[fd00:1::7]:53"), b"hello").is_ready()
    );
    assert_eq!(node.watch(secs(0)).one().source(), ip(LOOPBACK));
}

#[test]
fn a_packet_for_a_node_address_is_not_forwarded() {
    let mut node = unnumbered(&[LOOPBACK], "fe80::1");
    let sent = node.receive_on(1, node.peer_on(1, "fd09::1").echo(ip(LOOPBACK), &[]));
    assert_eq!(sent.each(SentFrame::destination), [ip("fd09::1")]);
}

#[test]
fn node_addresses_can_be_replaced() {
    let mut node = SingleNode::new(with_loopback());
    node.change(|stack, now| stack.set_node_addresses(now, &[ip("fd00:ff::2")]));
    assert_eq!([LOOPBACK, "fd00:ff::2"].map(|it| answers(&mut node, it)), [false, true]);
    assert_eq!(node.stack(node.id).route_to(node.now(), ip(LOOPBACK)), None);
}
