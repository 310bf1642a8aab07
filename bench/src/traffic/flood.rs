//! The frames of each flood. No two frames of a flood are the same.

use std::net::Ipv6Addr;
use std::time::Duration;

use sixhop_proto::config::Preference;
use sixhop_proto::time::Lifetime;
use sixhop_proto::wire::ipv6::{Header, MIN_MTU, Packet, protocol};
use sixhop_proto::wire::nd::{self, Body, Message, NeighborAdvertisement, RouterAdvertisement};
use sixhop_proto::wire::nd_option::{NdOption, PrefixInformation};
use sixhop_proto::wire::{Mac, Prefix, address, checksum, ethernet, icmp};

use crate::traffic::neighbors::{self, mac_of, scatter};
use crate::traffic::{GENERATOR_MAC, HOP_LIMIT, ROUTER_IN_MAC};

/// The router's address on the /64 that the floods come from.
pub const TARGET: Ipv6Addr = Ipv6Addr::new(0xfdff, 2, 0, 0, 0, 0, 0, 1);
/// The TCP port on which the router listens.
pub const PORT: u16 = 9;
/// Senders beyond that link are in this /32, behind [`UPSTREAM`].
pub const REMOTE: Ipv6Addr = Ipv6Addr::new(0xfdff, 3, 0, 0, 0, 0, 0, 0);
pub const UPSTREAM: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 2, 1);

/// The offset of the target address in the frame of a Neighbor Solicitation.
const TARGET_AT: usize = 62;

/// The prefix of the link through which the flow leaves.
const EGRESS_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfdff, 1, 0, 0, 0, 0, 0, 0);
/// The /32 of advertised prefixes and of destinations that are routed.
const ROUTED_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfdff, 4, 0, 0, 0, 0, 0, 0);

/// A value of `--flood`.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Flood {
    /// Packets to random addresses in the /64 through which the flow leaves
    Scan,
    /// Neighbor Solicitations for the router's address, from random sources
    NeighborSolicitations,
    /// Neighbor Advertisements to all routers, from random sources
    NeighborAdvertisements,
    /// Router Solicitations from random sources
    RouterSolicitations,
    /// Router Advertisements from random routers, with random prefixes and routes
    RouterAdvertisements,
    /// Redirects for random destinations
    Redirects,
    /// Packet Too Big for random destinations
    TooBig,
    /// First fragments whose other fragments never arrive
    Fragments,
    /// SYNs to a listening port, from random sources
    Syns,
    /// Packets from random sources whose hop limit expires
    Errors,
}

impl Flood {
    pub fn name(self) -> &'static str {
        match self {
            Self::Scan => "scan",
            Self::NeighborSolicitations => "Neighbor Solicitations",
            Self::NeighborAdvertisements => "Neighbor Advertisements",
            Self::RouterSolicitations => "Router Solicitations",
            Self::RouterAdvertisements => "Router Advertisements",
            Self::Redirects => "redirects",
            Self::TooBig => "Packet Too Big",
            Self::Fragments => "fragments",
            Self::Syns => "SYNs",
            Self::Errors => "hop limit 1",
        }
    }

    /// Returns whether each frame can create a neighbor entry.
    pub fn makes_neighbors(self) -> bool {
        use Flood::*;
        !matches!(self, Redirects | TooBig | Fragments | Syns | Errors)
    }

    pub fn frame(self, number: u32) -> Vec<u8> {
        let host = |link: Ipv6Addr| {
            Ipv6Addr::from_bits(link.to_bits() >> 64 << 64 | scatter(u64::from(number) + 1))
        };
        let (neighbor, remote) = (host(TARGET), host(REMOTE));
        let link_local = host(address::LINK_LOCAL.address());
        let from = |source| vec![NdOption::SourceLinkAddress(Mac(mac_of(source)))];
        match self {
            Self::Scan => frame(remote, host(EGRESS_PREFIX), protocol::UDP, HOP_LIMIT, datagram()),
            Self::NeighborSolicitations => {
                let body = Body::NeighborSolicitation { target: TARGET };
                discovery(neighbor, address::solicited_node(TARGET), body, from(neighbor))
            }
            Self::NeighborAdvertisements => {
                let (target, router, solicited, overrides) = (neighbor, false, false, false);
                let body = NeighborAdvertisement { target, router, solicited, overrides };
                let options = vec![NdOption::TargetLinkAddress(Mac(mac_of(neighbor)))];
                discovery(target, address::ALL_ROUTERS, Body::NeighborAdvertisement(body), options)
            }
            Self::RouterSolicitations => {
                let body = Body::RouterSolicitation;
                discovery(link_local, address::ALL_ROUTERS, body, from(link_local))
            }
            Self::RouterAdvertisements => advertisement(link_local, number, from(link_local)),
            Self::Redirects => {
                let body = Body::Redirect { target: link_local, destination: remote };
                let options = vec![NdOption::TargetLinkAddress(Mac(mac_of(link_local)))];
                discovery(UPSTREAM, TARGET, body, options)
            }
            Self::TooBig => {
                let request = vec![icmp::kind::ECHO_REQUEST, 0, 0, 0, 0, 0, 0, 0];
                let quoted = frame(TARGET, host(ROUTED_PREFIX), protocol::ICMP, HOP_LIMIT, request);
                let error = icmp::Error::too_big(MIN_MTU).emit(&quoted[ethernet::HEADER..]);
                frame(remote, TARGET, protocol::ICMP, HOP_LIMIT, error)
            }
            Self::Fragments => {
                let first_of_several = [protocol::UDP, 0, 0, 1];
                let fragment = [&first_of_several, &number.to_be_bytes(), &datagram()[..]].concat();
                frame(remote, TARGET, protocol::FRAGMENT, HOP_LIMIT, fragment)
            }
            Self::Syns => {
                let ports = [49_152, PORT].map(u16::to_be_bytes).concat();
                let rest = [0, 0, 0, 0, 0x50, 0x02, 0xff, 0xff, 0, 0, 0, 0];
                let syn = [&ports[..], &number.to_be_bytes(), &rest].concat();
                frame(remote, TARGET, protocol::TCP, HOP_LIMIT, syn)
            }
            Self::Errors => frame(remote, host(ROUTED_PREFIX), protocol::UDP, 1, datagram()),
        }
    }
}

/// Returns the reply to a `frame` from the router. Only [`UPSTREAM`] replies.
pub fn answer(frame: &[u8]) -> Option<Vec<u8>> {
    let is_upstream = |packet: Packet<'_>| packet.source() == UPSTREAM;
    neighbors::answer(frame)
        .filter(|it| Packet::new(&it[ethernet::HEADER..]).is_ok_and(is_upstream))
}

/// Returns whether a solicitation or advertisement has a link-local target. A scan's are global.
pub fn is_about_gateway(frame: &[u8]) -> bool {
    frame.get(TARGET_AT..TARGET_AT + 2) == Some(&[0xfe, 0x80])
}

fn datagram() -> Vec<u8> {
    [[0, 9, 0, 9, 0, 16, 0, 0], [0; 8]].concat()
}

fn advertisement(router: Ipv6Addr, number: u32, mut options: Vec<NdOption>) -> Vec<u8> {
    let (lifetime, preference) = (Lifetime(1800), Preference::High);
    let bits = ROUTED_PREFIX.to_bits() | u128::from(number) << 64;
    if let Some(prefix) = Prefix::new(bits.into(), 64) {
        let (on_link, autonomous, valid, preferred) = (true, true, lifetime, lifetime);
        let information = PrefixInformation { prefix, on_link, autonomous, valid, preferred };
        options.push(NdOption::Prefix(information));
        options.push(NdOption::Route { prefix, preference, lifetime });
    }
    let body = Body::RouterAdvertisement(RouterAdvertisement {
        hop_limit: 0,
        managed: false,
        other_config: false,
        preference,
        router_lifetime: lifetime,
        reachable_time: Duration::ZERO,
        retrans_timer: Duration::ZERO,
    });
    discovery(router, address::ALL_NODES, body, options)
}

fn discovery(from: Ipv6Addr, to: Ipv6Addr, body: Body, options: Vec<NdOption>) -> Vec<u8> {
    frame(from, to, protocol::ICMP, nd::HOP_LIMIT, Message { body, options }.emit())
}

fn frame(
    from: Ipv6Addr,
    to: Ipv6Addr,
    protocol: u8,
    hop_limit: u8,
    mut message: Vec<u8>,
) -> Vec<u8> {
    checksum::fill(from, to, protocol, &mut message);
    let header = Header { source: from, destination: to, protocol, hop_limit };
    let mut frame = ethernet::blank_frame(&header.packet(&message));
    let [.., a, b, c, d] = to.octets();
    let mac = if to.is_multicast() { [0x33, 0x33, a, b, c, d] } else { ROUTER_IN_MAC };
    ethernet::write_header(&mut frame, Mac(mac), Mac(GENERATOR_MAC));
    frame
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    /// A malformed flood would be cheap to drop.
    #[test]
    fn flood_frames_are_well_formed_and_distinct() {
        for flood in Flood::value_variants() {
            let frame = flood.frame(7);
            assert_ne!(frame, flood.frame(8));
            let packet = Packet::new(ethernet::parse(&frame).unwrap().1).unwrap();
            let (protocol, message) = (packet.next_header(), packet.payload());
            let is_summed =
                checksum::verify(packet.source(), packet.destination(), protocol, message);
            assert!(is_summed || protocol == protocol::FRAGMENT, "{flood:?}");
            if protocol == protocol::ICMP && icmp::kind::is_error(message[0]) {
                icmp::Error::parse(message).unwrap();
            } else if protocol == protocol::ICMP {
                assert!(!Message::parse(packet, message).unwrap().options.is_empty());
            }
        }
    }
}
