//! The packet that starts address resolution, and what its departure does to the entry
//! (RFC 4861 §7.2.2, §7.3.3).

use crate::prelude::*;

const OURS: &str = "fe80::1";

/// Pings `node` from `peer`, and has `give_mac` supply the peer's MAC address without confirming
/// reachability. The queued reply must leave, and be followed by probes after five seconds.
#[track_caller]
fn reply_leads_to_probes(mut node: SingleNode, give_mac: impl Fn(&SingleNode, Peer) -> Vec<u8>) {
    let peer = node.peer("fe80::7");
    node.receive(peer.echo(ip(OURS), &[])).soliciting(peer.address).one();
    let frame = give_mac(&node, peer);
    assert_eq!(node.receive(frame).of(ECHO_REPLY).one().to_mac(), peer.mac);
    assert_eq!(node.state_of(peer.address), Some(NeighborState::Delay));
    assert!(node.watch(millis(4999)).soliciting(peer.address).is_empty());
    let probes = node.watch(secs(10)).soliciting(peer.address);
    assert_eq!(probes.each(|it| (it.to_mac(), it.destination())), [(peer.mac, peer.address); 3]);
    assert_eq!(node.state_of(peer.address), None);
}

#[test]
fn a_reply_released_by_an_unsolicited_advertisement_leads_to_probes() {
    for flags in ["", "O"] {
        for node in [SingleNode::host(), SingleNode::router()] {
            reply_leads_to_probes(node, |_, peer| peer.advertise(ip(OURS), flags, Some(peer.mac)));
        }
    }
}

#[test]
fn a_reply_released_by_a_neighbor_solicitation_leads_to_probes() {
    reply_leads_to_probes(SingleNode::host(), |_, peer| peer.solicit(ip(OURS)));
}

#[test]
fn a_reply_released_by_a_router_advertisement_leads_to_probes() {
    for node in [SingleNode::host(), SingleNode::router()] {
        reply_leads_to_probes(node, |_, peer| peer.advertise_router(Peer::router_header(0), &[]));
    }
}

#[test]
fn a_reply_released_by_a_router_solicitation_leads_to_probes() {
    reply_leads_to_probes(SingleNode::router(), |_, peer| {
        peer.nd(ALL_ROUTERS, Body::RouterSolicitation, &[peer.source_mac()])
    });
}

#[test]
fn a_reply_released_by_a_redirect_leads_to_probes() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    let router = node.peer("fe80::9");
    node.receive(router.advertise_router(Peer::router_header(600), &[]));
    reply_leads_to_probes(node, |_, peer| {
        let body = Body::Redirect { target: peer.address, destination: ip("fd09::1") };
        router.nd(ip(OURS), body, &[NdOption::TargetLinkAddress(peer.mac)])
    });
}

#[test]
fn a_forwarded_packet_that_waited_leads_to_probes() {
    let mut node = SingleNode::router();
    let (sender, peer) = (node.known_peer(0, "fd00:1::7"), node.peer_on(1, "fd00:2::7"));
    node.receive(sender.echo(peer.address, &[]));
    node.receive_on(1, peer.advertise(ALL_NODES, "O", Some(peer.mac))).of(ECHO_REQUEST).one();
    assert_eq!(node.watch(secs(5)).soliciting(peer.address).one().to_mac(), peer.mac);
}

#[test]
fn the_solicitation_that_an_advertisement_needs_has_that_advertisements_source() {
    let mut node = SingleNode::new(host([interface("fe80::1 fd00:1::1/64")]));
    let (peer, target) = (node.peer("fd00:1::7"), ip("fd00:1::1"));
    let sent = node.receive(peer.nd(target, Body::NeighborSolicitation { target }, &[]));
    assert_eq!(sent.soliciting(peer.address).one().source(), target);
}
