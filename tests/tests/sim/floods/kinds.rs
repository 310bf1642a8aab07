//! The frames of each flood.

use sixhop_proto::wire::{Prefix, ethernet, extension::Fragment, nd_option::DomainName};

use super::*;
use crate::prelude::*;

/// One kind of flood.
#[derive(Clone, Copy)]
pub struct Kind {
    /// Its row in the manual's table of memory.
    pub table: &'static str,
    pub frames_to_fill: fn(&Limits) -> usize,
    pub victim: fn(&Topology) -> (NodeId, u16),
    /// Builds the flood's frame with this number, for a victim's MAC address.
    pub frame: fn(Mac, u64) -> Vec<u8>,
}

/// Another address in `network`/64 for each number.
fn host_in(network: u64, number: u64) -> Ipv6Addr {
    let identifier = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Ipv6Addr::from_bits(u128::from(network) << 64 | u128::from(identifier))
}

/// An address in another /64 of `block`/16 for each number.
fn network_in(block: u64, number: u64) -> Ipv6Addr {
    host_in(block << 48 | number, 0)
}

const LAN: u64 = 0xfd00_0002 << 32;
const LINK_LOCAL: u64 = 0xfe80 << 48;
const BEHIND_THE_SERVER: u64 = 0xfd08;
const BLACKHOLE: u64 = 0xfd09;

pub const SCAN: Kind = Kind {
    table: "Unresolved neighbors",
    frames_to_fill: |limits| limits.unresolved_neighbors,
    victim: |network| (network.router, 0),
    frame: |mac, number| scan(network_in(BLACKHOLE, 0), mac, number),
};

pub const FORGED_SCAN: Kind =
    Kind { frame: |mac, number| scan(network_in(BLACKHOLE, number), mac, number), ..SCAN };

fn scan(source: Ipv6Addr, mac: Mac, number: u64) -> Vec<u8> {
    Peer::at(source, mac).raw(host_in(LAN, number), protocol::UDP, 64, &[0; 1460])
}

pub const SOLICITATIONS: Kind = Kind {
    table: "Neighbors",
    frames_to_fill: |limits| limits.neighbors,
    victim: |network| (network.router, 1),
    frame: |mac, number| Peer::at(host_in(LAN, number), mac).solicit(ROUTER),
};

pub const SOLICITATIONS_OF_A_HOST: Kind = Kind {
    victim: |network| (network.active_host, 0),
    frame: |mac, number| Peer::at(host_in(LINK_LOCAL, number), mac).solicit(ACTIVE_HOST),
    ..SOLICITATIONS
};

pub const ANYCAST_SOLICITATIONS: Kind = Kind {
    frame: |mac, number| Peer::at(host_in(LAN, number), mac).solicit(ip("fd00:2::")),
    ..SOLICITATIONS
};

pub const ROUTER_SOLICITATIONS: Kind = Kind {
    frame: |mac, number| {
        let peer = Peer::at(host_in(LINK_LOCAL, number), mac);
        peer.nd(ALL_ROUTERS, Body::RouterSolicitation, &[peer.source_mac()])
    },
    ..SOLICITATIONS
};

pub const NEIGHBOR_ADVERTISEMENTS: Kind = Kind {
    frame: |mac, number| {
        let peer = Peer::at(host_in(LAN, number), mac);
        peer.advertise(ALL_NODES, "O", Some(peer.mac))
    },
    ..SOLICITATIONS
};

/// Each sender claims to be the best router, and sets a hop limit with which no packet gets past a
/// real router.
pub const ROUTERS: Kind = Kind {
    table: "What routers advertise",
    frames_to_fill: |_| 128,
    victim: |network| (network.active_host, 0),
    frame: |mac, number| {
        let header = RouterAdvertisement {
            preference: Preference::High,
            hop_limit: 1,
            ..Peer::router_header(9000)
        };
        Peer::at(host_in(LINK_LOCAL, number), mac).advertise_router(header, &new_options(number))
    },
};

pub const PREFIXES_WITHOUT_ROUTERS: Kind = Kind {
    frame: |mac, number| {
        let peer = Peer::at(host_in(LINK_LOCAL, number), mac);
        peer.advertise_router(Peer::router_header(0), &new_options(number)[1..])
    },
    ..ROUTERS
};

pub const PREFIXES_IN_THE_ROUTERS_NAME: Kind = Kind {
    frame: |mac, number| {
        let body = Body::RouterAdvertisement(Peer::router_header(1800));
        Peer::at(ROUTER_LINK_LOCAL, mac).nd(ALL_NODES, body, &new_options(number))
    },
    ..ROUTERS
};

/// Returns a new route, followed by a new entry for every other list that a host keeps.
fn new_options(number: u64) -> Vec<NdOption> {
    let (address, lifetime) = (network_in(BLACKHOLE, number), Lifetime::FOREVER);
    let prefix = |length| Prefix::new(address, length).unwrap();
    vec![
        NdOption::Route { prefix: prefix(64), preference: Preference::High, lifetime },
        prefix_option(&prefix(64).to_string(), "LA", u32::MAX, u32::MAX),
        NdOption::DnsServers { servers: vec![address], lifetime },
        NdOption::SearchList {
            names: vec![DomainName::from_text(&format!("n{number}.test"))],
            lifetime,
        },
        NdOption::Nat64 { prefix: prefix(96), lifetime: Lifetime(60_000) },
    ]
}

pub const REDIRECTS: Kind = Kind {
    table: "Redirects",
    frames_to_fill: |limits| limits.destinations,
    victim: |network| (network.active_host, 0),
    frame: |mac, number| redirect(mac, network_in(BLACKHOLE, number)),
};

/// Returns a Redirect, forged in the router's name, that sends the active host to the idle host.
pub fn redirect(mac: Mac, destination: Ipv6Addr) -> Vec<u8> {
    let body = Body::Redirect { target: ip("fe80::3"), destination };
    Peer::at(ROUTER_LINK_LOCAL, mac).nd(ACTIVE_HOST, body, &[])
}

/// Each Packet Too Big quotes the reply to a preceding Echo Request, because the node would ignore
/// it otherwise.
pub const TOO_BIG: Kind = Kind {
    table: "Destinations and path MTUs",
    frames_to_fill: |limits| 2 * limits.destinations,
    victim: |network| (network.active_host, 0),
    frame: |mac, number| match (network_in(BLACKHOLE, number / 2), number % 2) {
        (far, 0) => Peer::at(far, mac).echo(ACTIVE_HOST, &[]),
        (far, _) => too_big(mac, far, 1280),
    },
};

pub fn too_big(mac: Mac, destination: Ipv6Addr, mtu: u16) -> Vec<u8> {
    let quoted = Peer::at(ACTIVE_HOST, mac).echo(destination, &[]);
    Peer::at(ROUTER, mac).icmp(
        ACTIVE_HOST,
        64,
        Error::too_big(mtu).emit(&quoted[ethernet::HEADER..]),
    )
}

pub const FRAGMENT_BYTES: usize = 1448;
const FRAGMENTS_IN_A_PACKET: u64 = 45;

/// All but the last fragment of maximum-size packets, from one source.
pub const FRAGMENTS: Kind = Kind {
    table: "Packets under reassembly",
    frames_to_fill: |limits| limits.reassemblies * FRAGMENTS_IN_A_PACKET as usize,
    victim: |network| (network.active_host, 0),
    frame: |mac, number| {
        let (packet, place) = (number / FRAGMENTS_IN_A_PACKET, number % FRAGMENTS_IN_A_PACKET);
        let peer = Peer::at(network_in(BLACKHOLE, 0), mac);
        fragment(peer, packet as u32, place as usize, true, &[0; FRAGMENT_BYTES])
    },
};

pub const FORGED_FRAGMENTS: Kind = Kind {
    frames_to_fill: |limits| limits.reassemblies,
    frame: |mac, number| {
        fragment(Peer::at(network_in(BLACKHOLE, number), mac), 1, 0, true, &[0; 64])
    },
    ..FRAGMENTS
};

pub fn fragment(peer: Peer, identification: u32, place: usize, more: bool, data: &[u8]) -> Vec<u8> {
    let offset = place * FRAGMENT_BYTES;
    let header = Fragment { protocol: protocol::ICMP, offset, more, identification };
    peer.raw(ACTIVE_HOST, protocol::FRAGMENT, 64, &[&header.emit(), data].concat())
}

/// A SYN to port 80, without its checksum.
pub const SYN: [u8; 20] = [4, 0, 0, 80, 0, 0, 0, 1, 0, 0, 0, 0, 0x50, 0x02, 4, 0, 0, 0, 0, 0];

pub const SYNS: Kind = Kind {
    table: "Half-open connections",
    frames_to_fill: |limits| limits.connections,
    victim: |network| (network.server, 0),
    frame: |mac, number| {
        let peer = Peer::at(network_in(BLACKHOLE, number), mac);
        peer.raw(SERVER, protocol::TCP, 64, &peer.summed(SERVER, protocol::TCP, SYN.to_vec()))
    },
};

pub const ERRORS: Kind = Kind {
    table: "ICMPv6 errors",
    frames_to_fill: |_| IcmpConfig::default().error_rate as usize,
    victim: |network| (network.router, 0),
    frame: |mac, number| error_trigger(network_in(BEHIND_THE_SERVER, 0), mac, number),
};

pub const FORGED_ERRORS: Kind = Kind {
    frame: |mac, number| error_trigger(network_in(BEHIND_THE_SERVER, number), mac, number),
    ..ERRORS
};

/// Returns packets that trigger, in turn, Time Exceeded, Packet Too Big, No Route and Parameter
/// Problem.
pub fn error_trigger(source: Ipv6Addr, mac: Mac, number: u64) -> Vec<u8> {
    let peer = Peer::at(source, mac);
    match number % 4 {
        0 => peer.raw(ACTIVE_HOST, protocol::UDP, 1, &[0; 8]),
        1 => peer.raw(ACTIVE_HOST, protocol::UDP, 64, &[0; 1500]),
        2 => peer.raw(ip("fd07::1"), protocol::UDP, 64, &[0; 8]),
        _ => peer.raw(ROUTER, 200, 64, &[0; 8]),
    }
}
