//! What programs notice of the filter.

use std::{
    io::{self, ErrorKind},
    task::{Poll, Waker},
};

use sixhop_proto::{DatagramSocket, Listener, Stream};

use super::*;

fn socket(router: &Router, address: &str) -> DatagramSocket {
    DatagramSocket::udp(router.own_stack().transport(), parse(address)).unwrap()
}

fn send(router: &mut Router, socket: &DatagramSocket, to: &str) -> (io::Result<()>, Traffic) {
    let Poll::Ready(result) = socket.poll_send(router.now(), Waker::noop(), parse(to), b"data")
    else {
        panic!("the socket's queue is full")
    };
    (result, router.watch(millis(1)))
}

fn has_received(socket: &DatagramSocket) -> bool {
    matches!(socket.poll_receive(Waker::noop()), Poll::Ready(Ok(_)))
}

fn connect(router: &mut Router, to: &str) -> Poll<Result<(), ErrorKind>> {
    let stream = Stream::connect(router.own_stack().transport(), parse(to)).unwrap();
    router.watch(millis(10));
    stream.poll_connected(Waker::noop()).map_err(|error| error.kind())
}

#[test]
fn sending_a_datagram_that_the_output_hook_drops_fails() {
    let mut router = Router::with_rules(&chain("output", "udp dport 53 drop"));
    let socket = socket(&router, "[::]:4000");
    let (result, sent) = send(&mut router, &socket, "[fd00:2::7]:53");
    assert_eq!((result.unwrap_err().kind(), sent.len()), (ErrorKind::PermissionDenied, 0));
    let (result, sent) = send(&mut router, &socket, "[fd00:2::7]:54");
    assert_eq!((result.is_ok(), sent.len()), (true, 1));
    assert_eq!((router.matches(), router.unsent("filter_drop")), (vec![1], 1));
}

#[test]
fn a_server_may_answer_behind_an_output_policy_of_drop() {
    let mut router =
        Router::with_rules(&chain("output", "policy drop; ct state established accept"));
    let socket = socket(&router, "[::]:53");
    assert!(send(&mut router, &socket, "[fd00:1::7]:4000").0.is_err());
    let request = udp(router.near, ip(ROUTER), (4000, 53));
    router.receive(request);
    let (result, sent) = send(&mut router, &socket, "[fd00:1::7]:4000");
    assert_eq!((result.is_ok(), sent.len()), (true, 1));
}

#[test]
fn connecting_fails_at_once_if_the_output_hook_stops_the_syn() {
    for (verdict, error) in [
        ("drop", ErrorKind::PermissionDenied),
        ("reject", ErrorKind::ConnectionRefused),
        ("reject with tcp reset", ErrorKind::ConnectionRefused),
        ("reject with icmpv6 type no-route", ErrorKind::NetworkUnreachable),
    ] {
        for to in ["[fd00:2::7]:80", "[::1]:80"] {
            let mut router =
                Router::with_rules(&chain("output", &format!("tcp dport 80 {verdict}")));
            let _listener =
                Listener::bind(router.own_stack().transport(), parse("[::]:80")).unwrap();
            assert_eq!(connect(&mut router, to), Poll::Ready(Err(error)), "{verdict} to {to}");
        }
    }
}

#[test]
fn a_packet_to_the_node_itself_passes_four_hooks_on_lo() {
    for to in ["[::1]:53", "[fd00:2::1]:53"] {
        let mut router = Router::with_rules(&on_every_hook("iifname lo; oifname lo"));
        let [client, server] = ["[::]:4000", "[::]:53"].map(|it| socket(&router, it));
        send(&mut router, &client, to).0.unwrap();
        assert!(has_received(&server));
        assert_eq!(router.matches(), [1, 0, 1, 0, 0, 0, 0, 1, 0, 1], "{to}");
    }
}

#[test]
fn an_input_policy_of_drop_applies_to_the_loopback() {
    for (rule, expected) in
        [("iif lo accept", Poll::Ready(Ok(()))), ("iif eth0 accept", Poll::Pending)]
    {
        let mut router = Router::with_rules(&chain("input", &format!("policy drop; {rule}")));
        let _listener = Listener::bind(router.own_stack().transport(), parse("[::]:80")).unwrap();
        assert_eq!(connect(&mut router, "[::1]:80"), expected);
    }
}

#[test]
fn a_connection_over_the_loopback_is_tracked() {
    let rules = "policy drop; ct state established accept; ct state new tcp dport 80 accept";
    let mut router = Router::with_rules(&chain("input", rules));
    let _listener = Listener::bind(router.own_stack().transport(), parse("[::]:80")).unwrap();
    assert_eq!(connect(&mut router, "[::1]:80"), Poll::Ready(Ok(())));
    assert_eq!(router.matches(), [2, 1]);
}

#[test]
fn the_local_copy_of_a_multicast_packet_arrives_on_its_link() {
    let mut router =
        Router::with_rules(&on_every_hook("udp dport 53 iifname eth0; udp dport 53 oifname eth0"));
    let [client, server] = ["[::]:4000", "[::]:53"].map(|it| socket(&router, it));
    let to = format!("[ff02::1%{}]:53", sixhop_proto::scope_id(ETH0));
    assert_eq!(send(&mut router, &client, &to).1.len(), 1);
    assert!(has_received(&server));
    assert_eq!(router.matches(), [1, 0, 1, 0, 0, 0, 0, 1, 0, 1]);
}

#[test]
fn a_stream_crosses_three_stateful_filters_without_an_invalid_packet() {
    let mut path = crate::sockets::path::Path::new(1);
    let rules = "policy drop; ct state invalid drop; ct state established accept; tcp dport 80 accept; meta l4proto icmpv6 accept";
    let nodes = [path.client, path.router, path.server];
    nodes.iter().for_each(|node| set_rules(path.net.stack(*node), &on_every_hook(rules)));
    let (client, server) = path.connect();
    path.exchange([&client, &server], &sixhop_netns::tcp::noise(300_000));
    for node in nodes {
        let counters = path.net.stack(node).counters();
        assert!(!counters.dropped.contains_key("filter_drop") && counters.unsent.is_empty());
        assert!(matches(path.net.stack(node))[1] > 200);
    }
}
