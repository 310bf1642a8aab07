//! Valid packets, from which several targets build their seeds.

use std::net::{Ipv4Addr, Ipv6Addr};

use sixhop_irdp as irdp;
use sixhop_proto::{
    config::{Key, Preference, Secret},
    time::Lifetime,
    wire::{
        Mac,
        address::ALL_NODES,
        extension::{Fragment, MLD_ROUTER_ALERT},
        icmp::{self, kind},
        ipv6::protocol,
        mld,
        nd::Body,
        nd_option::{DomainName, NdOption},
        udp::Datagram,
    },
};
use sixhop_tests::sim::{
    Peer, ip, parse,
    setup::{prefix_option, route_option},
};

/// The key of authenticated Neighbor Discovery.
pub fn key() -> Key {
    Key { spi: 256, secret: Secret(vec![7; 32]) }
}

/// One of each option that a router advertises.
pub fn options() -> Vec<NdOption> {
    let lifetime = Lifetime(600);
    vec![
        prefix_option("fd00:3::/64", "LA", 900, 300),
        NdOption::Mtu(1400),
        route_option("fd09::/48", Preference::High, 60),
        NdOption::DnsServers { servers: vec![ip("fd00:1::53")], lifetime },
        NdOption::SearchList { names: vec![DomainName::from_text("lan.test")], lifetime },
        NdOption::Nat64 { prefix: parse("64:ff9b::/96"), lifetime },
    ]
}

/// A SYN to `port`, with the usual options and no checksum yet.
pub fn syn(port: u8) -> Vec<u8> {
    let options = [2, 4, 5, 160, 3, 3, 2, 4, 2, 1, 1, 0];
    [&[200, 0, 0, port, 0, 0, 0, 1, 0, 0, 0, 0, 8 << 4, 2, 255, 255, 0, 0, 0, 0][..], &options]
        .concat()
}

/// Returns a frame of each kind that a node understands, from a router at fe80::7 and fd00:1::7 to
/// the node with the address `to` and this MAC address.
pub fn frames(to: Ipv6Addr, mac: Mac) -> Vec<Vec<u8>> {
    let (router, peer) = (Peer::new("fe80::7", mac), Peer::new("fd00:1::7", mac));
    let far = ip("fd09::9");
    let summed =
        |protocol, message| peer.raw(to, protocol, 64, &peer.summed(to, protocol, message));
    let echo = peer.echo_message(to, &[1; 24]);
    let piece = |offset, more, data: &[u8]| {
        let header = Fragment { protocol: protocol::ICMP, offset, more, identification: 1 }.emit();
        peer.raw(to, protocol::FRAGMENT, 64, &[&header, data].concat())
    };
    let query = |rest: &[u8]| {
        let query = [&mld::v1_message(kind::MLD_QUERY, Ipv6Addr::UNSPECIFIED), rest].concat();
        let query = router.summed(ALL_NODES, protocol::ICMP, query);
        router.raw(ALL_NODES, protocol::HOP_BY_HOP, 1, &[&MLD_ROUTER_ALERT[..], &query].concat())
    };
    let chain = [[protocol::ROUTING, 0, 1, 4, 0, 0, 0, 0], [protocol::ICMP, 0, 0, 0, 0, 0, 0, 0]];
    let ours = Peer::at(to, mac).echo(far, &[2; 8]).split_off(14);
    let redirect = Body::Redirect { target: ip("fe80::8"), destination: far };
    let datagram = Datagram { source_port: 51_200, destination_port: 7, payload: b"hello" };
    vec![
        router.advertise_router(Peer::router_header(1800), &options()),
        router.nd(ip("ff02::2"), Body::RouterSolicitation, &[router.source_mac()]),
        peer.solicit(to),
        peer.advertise(to, "SO", Some(peer.mac)),
        peer.probe_for_duplicate(to),
        router.nd(to, redirect, &[NdOption::TargetLinkAddress(router.mac)]),
        peer.icmp(to, 64, icmp::Error::too_big(1300).emit(&ours)),
        peer.echo(to, b"ping"),
        peer.echo(ip("fd00:2::7"), b"in transit"),
        peer.echo(far, b"by a gateway"),
        piece(0, true, &echo[..16]),
        piece(16, false, &echo[16..]),
        peer.raw(to, protocol::DESTINATION_OPTIONS, 64, &[chain.as_flattened(), &echo].concat()),
        query(&[]),
        query(&[&[2, 125, 0, 1][..], &far.octets()].concat()),
        summed(protocol::UDP, datagram.emit()),
        summed(protocol::TCP, syn(7)),
    ]
}

/// A frame with an IPv4 Router Advertisement.
pub fn ipv4_advertisement() -> Vec<u8> {
    let source = Ipv4Addr::new(192, 0, 2, 1);
    let entries = vec![irdp::Entry { address: source, preference: 1 }];
    let message = irdp::Message::Advertisement { lifetime: 1800, entries };
    let packet = irdp::Datagram { source, destination: irdp::ALL_SYSTEMS, message }.emit();
    [&[1, 0, 0x5e, 0, 0, 1, 6, 0, 0, 0, 0, 1, 8, 0][..], &packet].concat()
}

/// A dictionary for packets.
pub fn packet_words() -> Vec<Vec<u8>> {
    let addresses = ":: ::1 ff02::1 ff02::2 ff02::1:ff00:1 ff02::1:ff00:2 fe80::1 fe80::2 fe80::7 \
        fe80::8 fd00:1:: fd00:1::1 fd00:1::2 fd00:1::7 fd00:1::99 fd00:2::1 fd00:2::7 fd09::9";
    let addresses = addresses.split_whitespace().map(|it| ip(it).octets().to_vec());
    let emitted = options().into_iter().chain([NdOption::Nonce([1; 6])]).map(|option| {
        let mut bytes = Vec::new();
        option.emit(&mut bytes);
        bytes
    });
    addresses.chain(emitted).chain([MLD_ROUTER_ALERT.to_vec()]).collect()
}
