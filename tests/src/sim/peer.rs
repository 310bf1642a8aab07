//! A scripted peer, which builds exactly the frames that a test specifies.

use std::{net::Ipv6Addr, time::Duration};

use sixhop_proto::{
    config::Preference,
    time::Lifetime,
    wire::{
        Mac,
        address::{ALL_NODES, solicited_node},
        checksum, ethernet,
        icmp::kind,
        ipv6::{Header, protocol},
        nd::{self, Body, Message, NeighborAdvertisement, RouterAdvertisement},
        nd_option::NdOption,
    },
};

use super::ip;

/// Builds frames from one IPv6 and MAC address to one destination MAC address.
#[derive(Debug, Clone, Copy)]
pub struct Peer {
    /// Its address.
    pub address: Ipv6Addr,
    /// Its MAC.
    pub mac: Mac,
    /// The destination MAC address of its unicast frames.
    pub to_mac: Mac,
}

impl Peer {
    /// Returns a peer at `address`, whose MAC address ends with the same bytes.
    pub fn new(address: &str, to_mac: Mac) -> Self {
        Self::at(ip(address), to_mac)
    }

    /// Like `new`, for an address that is already parsed.
    pub fn at(address: Ipv6Addr, to_mac: Mac) -> Self {
        let [.., a, b, c] = address.octets();
        Self { address, mac: Mac([6, 0, 0, a, b, c]), to_mac }
    }

    /// Wraps `packet` in an Ethernet frame.
    pub fn frame(&self, packet: &[u8]) -> Vec<u8> {
        let to = match packet.get(24..40) {
            Some(&[0xff, .., a, b, c, d]) => Mac([0x33, 0x33, a, b, c, d]),
            _ => self.to_mac,
        };
        let mut frame = ethernet::blank_frame(packet);
        ethernet::write_header(&mut frame, to, self.mac);
        frame
    }

    /// Returns a frame with an arbitrary, unmodified payload.
    pub fn raw(
        &self,
        destination: Ipv6Addr,
        protocol: u8,
        hop_limit: u8,
        payload: &[u8],
    ) -> Vec<u8> {
        self.frame(
            &Header { source: self.address, destination, protocol, hop_limit }.packet(payload),
        )
    }

    /// An upper-layer message with its checksum set.
    pub fn summed(&self, destination: Ipv6Addr, protocol: u8, mut message: Vec<u8>) -> Vec<u8> {
        checksum::fill(self.address, destination, protocol, &mut message);
        message
    }

    /// A frame with an ICMPv6 message.
    pub fn icmp(&self, destination: Ipv6Addr, hop_limit: u8, message: Vec<u8>) -> Vec<u8> {
        self.raw(
            destination,
            protocol::ICMP,
            hop_limit,
            &self.summed(destination, protocol::ICMP, message),
        )
    }

    /// The message of an Echo Request.
    pub fn echo_message(&self, destination: Ipv6Addr, data: &[u8]) -> Vec<u8> {
        self.summed(
            destination,
            protocol::ICMP,
            [&[kind::ECHO_REQUEST, 0, 0, 0, 0, 7, 0, 1], data].concat(),
        )
    }

    /// An Echo Request.
    pub fn echo(&self, destination: Ipv6Addr, data: &[u8]) -> Vec<u8> {
        self.icmp(destination, 64, self.echo_message(destination, data))
    }

    /// Any ND message.
    pub fn nd(&self, destination: Ipv6Addr, body: Body, options: &[NdOption]) -> Vec<u8> {
        self.icmp(destination, nd::HOP_LIMIT, Message { body, options: options.to_vec() }.emit())
    }

    /// Its Source Link-Layer Address option.
    pub fn source_mac(&self) -> NdOption {
        NdOption::SourceLinkAddress(self.mac)
    }

    /// A multicast solicitation for `target`.
    pub fn solicit(&self, target: Ipv6Addr) -> Vec<u8> {
        self.nd(solicited_node(target), Body::NeighborSolicitation { target }, &[self.source_mac()])
    }

    /// A Duplicate Address Detection probe for `target`.
    pub fn probe_for_duplicate(&self, target: Ipv6Addr) -> Vec<u8> {
        let anonymous = Self { address: Ipv6Addr::UNSPECIFIED, ..*self };
        anonymous.nd(solicited_node(target), Body::NeighborSolicitation { target }, &[])
    }

    /// Returns a Neighbor Advertisement for the peer's address. `flags` has the letters of the
    /// flags that are set, from `RSO`.
    pub fn advertise(&self, destination: Ipv6Addr, flags: &str, mac: Option<Mac>) -> Vec<u8> {
        let advertisement = NeighborAdvertisement {
            target: self.address,
            router: flags.contains('R'),
            solicited: flags.contains('S'),
            overrides: flags.contains('O'),
        };
        let options = Vec::from_iter(mac.map(NdOption::TargetLinkAddress));
        self.nd(destination, Body::NeighborAdvertisement(advertisement), &options)
    }

    /// The fixed part of a Router Advertisement that specifies nothing but its lifetime.
    pub fn router_header(lifetime: u32) -> RouterAdvertisement {
        RouterAdvertisement {
            hop_limit: 0,
            managed: false,
            other_config: false,
            preference: Preference::Medium,
            router_lifetime: Lifetime(lifetime),
            reachable_time: Duration::ZERO,
            retrans_timer: Duration::ZERO,
        }
    }

    /// A Router Advertisement to all nodes, with its MAC and `options`.
    pub fn advertise_router(&self, header: RouterAdvertisement, options: &[NdOption]) -> Vec<u8> {
        self.nd(
            ALL_NODES,
            Body::RouterAdvertisement(header),
            &[&[self.source_mac()], options].concat(),
        )
    }
}
