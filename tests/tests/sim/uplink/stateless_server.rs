//! The stateless DHCPv6 server.

use sixhop_dhcp::wire::{ALL_SERVERS, CLIENT_PORT, Duid, Message, MessageType, SERVER_PORT, code};
use sixhop_proto::{DatagramSocket, KernelInterface, wire::udp::Datagram};

use crate::prelude::*;

const CLIENT: &str = "fe80::7";

fn server_with(change: impl FnOnce(&mut AdvertiseConfig)) -> SingleNode {
    let advertise = AdvertiseConfig {
        dhcp_server: true,
        dns: vec![ip("fd00:1::53"), ip("fd00:1::54")],
        search: vec!["example.org".into()],
        ..AdvertiseConfig::default()
    };
    let lan = InterfaceConfig { advertise: Some(with(advertise, change)), ..interface("fe80::1") };
    let mut node = SingleNode::new(router([lan]));
    node.known_peer(0, CLIENT);
    node
}

fn request() -> Message {
    Message {
        client_id: Some(Duid::from_mac([6; 6])),
        requested: vec![code::DNS_SERVERS, code::SEARCH_LIST, code::INFORMATION_REFRESH_TIME],
        ..Message::new(MessageType::InformationRequest, 0x12_3456)
    }
}

fn frame(from: Peer, to: Ipv6Addr, payload: &[u8]) -> Vec<u8> {
    let udp = Datagram { source_port: CLIENT_PORT, destination_port: SERVER_PORT, payload };
    from.raw(to, protocol::UDP, 1, &from.summed(to, protocol::UDP, udp.emit()))
}

fn multicast(node: &SingleNode, message: &Message) -> Vec<u8> {
    frame(node.peer(CLIENT), ALL_SERVERS, &message.emit())
}

/// Sends `request` to the servers, and returns the answer.
#[track_caller]
fn ask(node: &mut SingleNode, request: &Message) -> Message {
    let sent = node.receive(multicast(node, request)).one();
    assert_eq!((sent.source(), sent.destination()), (ip("fe80::1"), ip(CLIENT)));
    let datagram = Datagram::parse(sent.packet().payload()).unwrap();
    assert_eq!((datagram.source_port, datagram.destination_port), (SERVER_PORT, CLIENT_PORT));
    Message::parse(datagram.payload).unwrap()
}

#[test]
fn a_reply_has_the_advertised_name_servers() {
    let mut node = server_with(|_| {});
    let expected = Message {
        client_id: request().client_id,
        server_id: Some(Duid::from_mac(node.mac(node.id, 0).0)),
        dns_servers: vec![ip("fd00:1::53"), ip("fd00:1::54")],
        search_list: vec!["example.org".into()],
        information_refresh_time: Some(1800),
        ..Message::new(MessageType::Reply, 0x12_3456)
    };
    assert_eq!(ask(&mut node, &request()), expected);
}

#[test]
fn a_reply_follows_the_name_servers_of_the_uplink() {
    let mut lan = advertising("fe80::1");
    lan.advertise.as_mut().unwrap().dhcp_server = true;
    let mut node = SingleNode::new(router([lan, super::uplink()]));
    node.known_peer(0, CLIENT);
    let provider = node.peer_on(1, "fe80::a");
    let option =
        |it, lifetime| NdOption::DnsServers { servers: vec![ip(it)], lifetime: Lifetime(lifetime) };
    let (old, new) = ("2001:db8::53", "2001:db8::54");
    for (options, expected) in
        [(vec![option(old, 900)], old), (vec![option(old, 0), option(new, 900)], new)]
    {
        node.receive_on(1, provider.advertise_router(Peer::router_header(1800), &options));
        node.run(secs(1));
        assert_eq!(ask(&mut node, &request()).dns_servers, [ip(expected)]);
    }
}

#[test]
fn a_reply_has_only_the_requested_lists() {
    let anonymous = Message { client_id: None, requested: vec![code::SEARCH_LIST], ..request() };
    let reply = ask(&mut server_with(|_| {}), &anonymous);
    assert_eq!((reply.client_id, reply.dns_servers.len(), reply.search_list.len()), (None, 0, 1));
}

#[test]
fn the_refresh_time_is_the_shorter_lifetime_within_the_rfcs_range() {
    for (dns, search, refresh) in
        [(7200, 3600, 3600), (12, 3600, 600), (u32::MAX, u32::MAX, u32::MAX)]
    {
        let mut node = server_with(|it| {
            (it.dns_lifetime, it.search_lifetime) = (Lifetime(dns), Some(Lifetime(search)));
        });
        assert_eq!(ask(&mut node, &request()).information_refresh_time, Some(refresh));
    }
}

#[test]
fn long_lists_are_cut_to_the_mtu() {
    let mut node = server_with(|it| {
        it.mtu = Some(1280);
        it.dns = Vec::from_iter((1..=256).map(|it| ip(&format!("fd00::{it:x}"))));
        it.search = Vec::from_iter((0..256).map(|it| format!("{it}.org")));
    });
    let reply = ask(&mut node, &request());
    assert_eq!(reply.dns_servers.len(), 32);
    assert!((1272..=1280).contains(&(48 + reply.emit().len())), "{reply:?}");
    assert!(node.logged().contains("not all name servers"));
}

#[test]
fn messages_that_are_not_for_a_stateless_server_get_no_answer() {
    let mut node = server_with(|_| {});
    let peer = node.peer(CLIENT);
    for (frame, reason) in [
        (multicast(&node, &Message { kind: MessageType::Solicit, ..request() }), "dhcp_not_served"),
        (
            multicast(&node, &Message { server_id: request().client_id, ..request() }),
            "dhcp_unexpected",
        ),
        (
            multicast(&node, &Message { temporary_addresses: vec![1], ..request() }),
            "dhcp_unexpected",
        ),
        (frame(peer, ALL_SERVERS, &request().emit()[..7]), "dhcp_malformed"),
        (frame(node.peer("fd00:9::1"), ALL_SERVERS, &request().emit()), "bad_source"),
    ] {
        assert!(node.assert_drops(frame, reason).is_empty());
    }
    let unicast = node.assert_drops(frame(peer, ip("fe80::1"), &request().emit()), "no_listener");
    assert_eq!(unicast.one().error(), Error::PORT_UNREACHABLE);
}

#[test]
fn a_server_that_knows_no_name_server_stays_silent() {
    let mut node = server_with(|it| (it.dns, it.search) = (Vec::new(), Vec::new()));
    let frame = multicast(&node, &request());
    assert!(node.assert_drops(frame, "dhcp_not_served").is_empty());
}

#[test]
fn an_interface_without_the_server_does_not_join_its_group() {
    let mut node = server_with(|it| (it.dhcp_server, it.other_config) = (false, true));
    let frame = multicast(&node, &request());
    node.assert_drops(frame, "not_listening");
}

#[test]
fn a_server_behind_a_kernel_interface_takes_precedence() {
    let mut node = server_with(|_| {});
    let kernel = KernelInterface::new(node.stack(node.id).transport().clone(), ETH0, || {});
    ask(&mut node, &request());
    kernel.set_groups(node.now(), [ALL_SERVERS].into());
    let frame = multicast(&node, &request());
    node.receive(frame);
    assert!(kernel.receive().is_some());
    assert_eq!(node.counter("dhcp_replies_out"), 1);
}

#[test]
fn a_socket_on_the_servers_port_takes_precedence_while_it_is_open() {
    let mut node = server_with(|_| {});
    let socket = DatagramSocket::udp(node.stack(node.id).transport(), parse("[::]:547")).unwrap();
    let frame = multicast(&node, &request());
    assert!(node.receive(frame).is_empty());
    assert_eq!(node.counter("dhcp_replies_out"), 0);
    drop(socket);
    ask(&mut node, &request());
}

#[test]
fn a_real_client_is_answered_during_a_flood() {
    let mut node = server_with(|_| {});
    let mut answers = 0;
    for number in 0..3000 {
        let forged = node.peer(&format!("fe80::bad:{number:x}"));
        node.receive(frame(forged, ALL_SERVERS, &request().emit()));
        if number % 1000 == 995 {
            let frame = multicast(&node, &request());
            answers += node.receive(frame).such_that(|it| it.destination() == ip(CLIENT)).len();
        }
        node.run(millis(1));
    }
    assert!(answers > 0);
    assert!(node.counter("dhcp_replies_out") < 500, "{}", node.counter("dhcp_replies_out"));
}
