//! The ECMP hash, with servers that share one address behind equal-cost paths (RFC 7690).

use std::collections::BTreeSet;

use sixhop_proto::{
    route::{Path, Route, Target},
    wire::ethernet,
};

use crate::prelude::*;

const SERVICE: &str = "fd09::80";
const CLIENT: &str = "fd00:1::7";
const SCTP: u8 = 132;

/// A router with the client on eth0, and four servers for [`SERVICE`] on eth1.
fn router_with_servers() -> (SingleNode, Peer) {
    let mut node = SingleNode::router();
    let servers = ["fe80::a", "fe80::b", "fe80::c", "fe80::d"];
    servers.iter().for_each(|server| _ = node.known_peer(1, server));
    node.add_routes([route(SERVICE, 1, &servers)]);
    let client = node.known_peer(0, CLIENT);
    (node, client)
}

fn labeled(label: u16, frame: Vec<u8>) -> Vec<u8> {
    with(frame, |it| it[ethernet::HEADER + 2..][..2].copy_from_slice(&label.to_be_bytes()))
}

/// The protocol and the payload of a request, or of its reply, in the flow with a given number.
type Flow = fn(u16, bool) -> (u8, Vec<u8>);

fn ports(flow: u16, is_reply: bool) -> Vec<u8> {
    let ports = if is_reply { [80, 1024 + flow] } else { [1024 + flow, 80] };
    [&ports.map(u16::to_be_bytes).concat()[..], &[0; 16]].concat()
}

const FLOWS: [Flow; 6] = [
    |flow, is_reply| (protocol::TCP, ports(flow, is_reply)),
    |flow, is_reply| (protocol::UDP, ports(flow, is_reply)),
    |flow, is_reply| (SCTP, ports(flow, is_reply)),
    |flow, is_reply| {
        let options = [protocol::TCP, 0, 1, 4, 0, 0, 0, 0];
        (protocol::DESTINATION_OPTIONS, [&options[..], &ports(flow, is_reply)].concat())
    },
    |flow, is_reply| {
        let [high, low] = flow.to_be_bytes();
        let kind = if is_reply { ECHO_REPLY } else { ECHO_REQUEST };
        (protocol::ICMP, vec![kind, 0, 0, 0, high, low, 0, 1])
    },
    // A short query, and the first fragment of a long answer.
    |flow, is_reply| match is_reply {
        false => (protocol::UDP, ports(flow, false)),
        true => {
            let fragment = [protocol::UDP, 0, 0, 1, 0, 0, 0, 7];
            (protocol::FRAGMENT, [&fragment[..], &ports(flow, true)].concat())
        }
    },
];

/// For many flows of each kind, `error` gets the server's reply and returns the Packet Too Big for
/// it. That must go to the server that got the request.
fn check_errors(error: impl Fn(&mut SingleNode, Vec<u8>) -> SentFrame) {
    for (number, kind) in FLOWS.into_iter().enumerate() {
        let (mut node, client) = router_with_servers();
        node.change_link(0, |link| link.mtu = 1280);
        let (service, mut servers) = (node.peer_on(1, SERVICE), BTreeSet::new());
        for flow in 0..40 {
            let (protocol, request) = kind(flow, false);
            let request = labeled(flow + 1, client.raw(service.address, protocol, 64, &request));
            let server = node.receive(request).one().to_mac();
            let (protocol, mut reply) = kind(flow, true);
            reply.resize(1400, 0);
            let reply = labeled(flow + 999, service.raw(client.address, protocol, 64, &reply));
            let error = error(&mut node, reply);
            assert_eq!((error.error(), error.to_mac()), (Error::too_big(1280), server), "{number}");
            servers.insert(server);
            node.run(secs(1));
        }
        assert_eq!(servers.len(), 4);
    }
}

#[test]
fn a_forwarded_error_reaches_the_server_of_its_flow() {
    check_errors(|node, reply| {
        let error = Error::too_big(1280).emit(&reply[ethernet::HEADER..]);
        let frame = node.peer("fd00:1::99").icmp(ip(SERVICE), 64, error);
        node.receive(frame).such_that(|it| it.destination() == ip(SERVICE)).one()
    });
}

#[test]
fn the_routers_own_error_reaches_the_server_of_its_flow() {
    check_errors(|node, reply| node.receive_on(1, reply).errors().one());
}

#[test]
fn a_connection_keeps_its_path_when_its_flow_label_changes() {
    let (mut node, client) = router_with_servers();
    let segment = client.raw(ip(SERVICE), protocol::TCP, 64, &ports(1, false));
    let paths = (0..30).map(|label| node.receive(labeled(label, segment.clone())).one().to_mac());
    assert_eq!(paths.collect::<BTreeSet<_>>().len(), 1);
}

#[test]
fn all_fragments_of_a_packet_take_one_path() {
    let (mut node, client) = router_with_servers();
    for flow in 0..30 {
        let [first, second] = [1, 24].map(|offset_and_flag| {
            let header = [protocol::UDP, 0, 0, offset_and_flag, 0, 0, 0, 7];
            let payload = [&header[..], &ports(flow, offset_and_flag != 1)].concat();
            let frame = client.raw(ip(SERVICE), protocol::FRAGMENT, 64, &payload);
            node.receive(labeled(flow, frame)).one().to_mac()
        });
        assert_eq!(first, second);
    }
}

#[test]
fn on_link_paths_share_the_flows_while_their_links_are_up() {
    let mut node =
        SingleNode::new(with(two_links(), |it| it.interfaces.push(interface("fe80::1"))));
    let client = node.known_peer(0, CLIENT);
    let paths = [1, 2].map(|interface| {
        node.known_peer(interface, SERVICE);
        Path::on_link(InterfaceId(interface.into()))
    });
    node.add_routes([Route::new(parse("fd09::/64"), Target::Via(paths.into()))]);
    let egresses = |node: &mut SingleNode| {
        let packet = |flow| client.raw(ip(SERVICE), protocol::UDP, 64, &ports(flow, false));
        (0..30).map(|flow| node.receive(packet(flow)).one().interface).collect::<BTreeSet<_>>()
    };
    assert_eq!(egresses(&mut node), [1, 2].into());
    node.change_link(1, |link| link.up = false);
    assert_eq!(egresses(&mut node), [2].into());
}
