//! The stack's end of a kernel interface. The test plays the kernel.

use std::time::Duration;

use sixhop_proto::{
    KernelInterface,
    report::RouteOrigin,
    route::{Route, Target},
    wire::{
        ethernet,
        ipv6::{Header, Packet},
        udp::Datagram,
    },
};

use crate::prelude::*;

const OSPF: u8 = 89;

fn with_kernel_interface() -> (SingleNode, KernelInterface) {
    let node = SingleNode::new(with(two_links(), |it| it.services.echo = Some(7)));
    let kernel_if = KernelInterface::new(node.stack(node.id).transport().clone(), ETH0, || {});
    (node, kernel_if)
}

fn packet(from: &Peer, to: &str, protocol: u8, hop_limit: u8, message: Vec<u8>) -> Vec<u8> {
    let header = Header { source: from.address, destination: ip(to), protocol, hop_limit };
    header.packet(&from.summed(ip(to), protocol, message))
}

fn udp(from: &Peer, to: &str, port: u16, size: usize) -> Vec<u8> {
    let datagram = Datagram { source_port: 5000, destination_port: port, payload: &vec![0; size] };
    packet(from, to, protocol::UDP, 9, datagram.emit())
}

#[test]
fn the_kernel_gets_only_packets_that_sixhop_does_not_handle() {
    let (mut node, kernel_if) = with_kernel_interface();
    let peer = node.known_peer(0, "fd00:1::9");
    kernel_if.set_groups(node.now(), [ip("ff02::5")].into());
    let reports = node.watch(secs(5)).of(MLD_V2_REPORT);
    assert!(reports[0].frame.ends_with(&ip("ff02::5").octets()));
    let icmp =
        |kind| packet(&peer, "fd00:1::1", protocol::ICMP, 64, vec![kind, 0, 0, 0, 0, 1, 0, 1]);
    for theirs in [
        udp(&peer, "fd00:1::1", 3784, 8),
        udp(&peer, "ff02::1", 3784, 8),
        packet(&peer, "ff02::5", OSPF, 1, vec![3; 16]),
        packet(&peer, "fe80::1", OSPF, 1, vec![3; 16]),
        icmp(ECHO_REPLY),
        icmp(155),
    ] {
        assert!(node.receive(peer.frame(&theirs)).is_empty());
        assert_eq!(kernel_if.receive(), Some(theirs));
    }
    // sixhop answers each of these: a service, an echo, an interface without a kernel interface,
    // and an anycast address.
    for ours in [
        udp(&peer, "fd00:1::1", 7, 8),
        icmp(ECHO_REQUEST),
        udp(&peer, "fd00:2::1", 3784, 8),
        udp(&peer, "fd00:1::", 3784, 8),
    ] {
        assert_eq!(node.receive(peer.frame(&ours)).len(), 1);
    }
    node.receive(peer.solicit(ip("fd00:1::1"))).of(NEIGHBOR_ADVERTISEMENT).one();
    node.assert_drops(peer.frame(&packet(&peer, "ff02::6", OSPF, 1, vec![3; 16])), "not_listening");
    assert_eq!(kernel_if.receive(), None);

    drop(kernel_if);
    node.watch(secs(5));
    node.assert_drops(peer.frame(&packet(&peer, "ff02::5", OSPF, 1, vec![3; 16])), "not_listening");
    node.assert_drops(peer.frame(&udp(&peer, "fd00:1::1", 3784, 8)), "no_listener");
}

#[test]
fn an_off_link_flood_leaves_room_for_neighbors() {
    let (mut node, kernel_if) = with_kernel_interface();
    let (near, far) = (node.peer("fd00:1::9"), node.peer("fd00:9::9"));
    let flood = |peer: &Peer| vec![peer.frame(&udp(peer, "fd00:1::1", 179, 1400)); 4000];
    node.feed_to(0, 0, flood(&far));
    let taken = node.counter("mirrored_in");
    assert_eq!(taken + node.counter("mirror_full"), 4000);
    node.feed_to(1, 0, flood(&near));
    assert!(node.counter("mirrored_in") > taken + 600);
    let bytes: usize = std::iter::from_fn(|| kernel_if.receive()).map(|it| it.len()).sum();
    assert!(bytes <= 4 << 20);
    node.feed_to(0, 0, flood(&far)[..1].into());
    assert!(kernel_if.receive().is_some());
}

#[test]
fn the_kernels_packets_leave_unchanged_through_our_nd() {
    let (mut node, kernel_if) = with_kernel_interface();
    let (kernel, gateway) = (node.peer("fd00:1::1"), node.peer("fe80::9"));
    node.add_routes([route("fd00:9::/32", 0, &["fe80::9"])]);
    let sent = udp(&kernel, "fd00:9::1", 179, 8);
    assert!(!kernel_if.send(&sent));
    node.watch(Duration::ZERO).soliciting(gateway.address).one();
    let seen = node.receive(gateway.advertise(ip("fd00:1::1"), "RSO", Some(gateway.mac))).one();
    assert_eq!((seen.to_mac(), &seen.frame[ethernet::HEADER..]), (gateway.mac, &sent[..]));

    assert!(kernel_if.send(&kernel.solicit(gateway.address)[ethernet::HEADER..]));
    for (refused, error) in [
        (udp(&kernel, "fd00:9::1", 179, 1500), Error::too_big(1500)),
        (udp(&kernel, "fd00:8::1", 179, 8), Error::NO_ROUTE),
    ] {
        kernel_if.send(&refused);
        assert!(node.watch(Duration::ZERO).is_empty());
        let answer = kernel_if.receive().unwrap();
        assert_eq!(Error::parse(Packet::new(&answer).unwrap().payload()).unwrap().0, error);
    }
    kernel_if.send(&[0x45; 60]);
    (0..4000).for_each(|_| _ = kernel_if.send(&udp(&kernel, "fd00:9::1", 179, 1400)));
    let unsent = node.stack(node.id).counters().unsent;
    assert_eq!(unsent["not_ipv6"], 1);
    assert_eq!(node.watch(Duration::ZERO).len() as u64 + unsent["mirror_full"], 4000);
}

/// Tries every sequence of five changes to one prefix by the three origins of routes.
#[test]
fn route_origins_keep_their_precedence_in_any_order_of_changes() {
    let mut node = SingleNode::router();
    let (prefix, address) = (parse("fd00:9::/64"), parse("fd00:9::1/64"));
    let origins = [RouteOrigin::Connected, RouteOrigin::Static, RouteOrigin::Kernel];
    let mut present = [false; 3];
    let steps = (0..6usize.pow(5)).flat_map(|all| (0..5).map(move |at| all / 6usize.pow(at) % 6));
    for (who, adds) in steps.map(|step| (step / 2, step % 2 == 0)) {
        let had = std::mem::replace(&mut present[who], adds);
        let found = node.change(|stack, now| {
            match (origins[who], adds) {
                (RouteOrigin::Connected, true) => _ = stack.add_address(now, ETH0, address),
                (RouteOrigin::Connected, _) => _ = stack.remove_address(now, ETH0, ip("fd00:9::1")),
                (RouteOrigin::Static, true) => {
                    stack.add_routes(now, vec![Route::new(prefix, Target::Prohibit)]).unwrap();
                }
                (RouteOrigin::Static, _) => {
                    assert_eq!(stack.remove_route(now, prefix).is_ok(), had)
                }
                _ => {
                    let route = Route { metric: Some(32), ..Route::new(prefix, Target::Prohibit) };
                    let routes = Vec::from_iter(adds.then_some(route));
                    assert_eq!(stack.set_kernel_routes(now, vec![(prefix, routes)]), 0);
                }
            }
            stack.route_to(now, ip("fd00:9::7")).map(|route| route.origin)
        });
        assert_eq!(found, present.iter().position(|it| *it).map(|best| origins[best]));
    }
}
