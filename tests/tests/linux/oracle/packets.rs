//! Crafts packets.

use std::net::Ipv6Addr;

use sixhop_proto::wire::{
    checksum,
    ipv6::{self, Header, protocol},
};

/// Only some versions of Linux verify this protocol's checksum before they reject a packet.
const DCCP: u8 = 33;

/// An upper-layer protocol with its message, whose checksum is not set yet.
#[derive(Clone)]
pub struct Message(pub u8, pub Vec<u8>);

impl Message {
    /// A TCP segment. `numbers` are its sequence and acknowledgment numbers.
    pub fn tcp(ports: (u16, u16), flags: u8, numbers: (u32, u32), options: &[u8]) -> Self {
        let mut header = [ports.0.to_be_bytes(), ports.1.to_be_bytes()].concat();
        header.extend([numbers.0.to_be_bytes(), numbers.1.to_be_bytes()].concat());
        header.extend([(5 + options.len() as u8 / 4) << 4, flags, 0x20, 0, 0, 0, 0, 0]);
        Self(protocol::TCP, [&header, options].concat())
    }

    /// A UDP datagram with `length` bytes of data.
    pub fn udp(ports: (u16, u16), length: u16) -> Self {
        let header = [ports.0, ports.1, length + 8, 0].map(u16::to_be_bytes).concat();
        Self(protocol::UDP, header).with_data(&vec![0x55; length.into()])
    }

    /// An ICMPv6 message. `word` is its second word, such as an echo's identifier and sequence.
    pub fn icmp(kind: u8, code: u8, word: u32) -> Self {
        Self(protocol::ICMP, [[kind, code, 0, 0], word.to_be_bytes()].concat())
    }

    pub fn with_data(mut self, data: &[u8]) -> Self {
        self.1.extend(data);
        self
    }

    /// Returns the packet that carries the message with a hop limit of 64.
    pub fn packet(self, source: Ipv6Addr, destination: Ipv6Addr) -> Vec<u8> {
        let Self(protocol, mut message) = self;
        if matches!(protocol, protocol::TCP | protocol::UDP | protocol::ICMP) {
            checksum::fill(source, destination, protocol, &mut message);
        } else if protocol == DCCP {
            let rest = [0, message.len() as u16, 0, DCCP.into()].map(u16::to_be_bytes).concat();
            let summed = [&source.octets()[..], &destination.octets(), &rest, &message].concat();
            message[6..8].copy_from_slice(&checksum::without_pseudo_header(&summed).to_be_bytes());
        }
        Header { source, destination, protocol, hop_limit: 64 }.packet(&message)
    }
}

/// Inserts an extension header after the IPv6 header. `rest` follows the header's first byte.
pub fn insert_extension(packet: &mut Vec<u8>, kind: u8, rest: &[u8]) {
    let next = std::mem::replace(&mut packet[ipv6::NEXT_HEADER], kind);
    packet.splice(ipv6::HEADER..ipv6::HEADER, [&[next], rest].concat());
    ipv6::set_length(packet);
}

/// Inserts a Fragment header. `offset` counts bytes.
pub fn insert_fragment_header(packet: &mut Vec<u8>, offset: u16, has_more: bool, id: u32) {
    let position = (offset | u16::from(has_more)).to_be_bytes();
    insert_extension(
        packet,
        protocol::FRAGMENT,
        &[&[0][..], &position, &id.to_be_bytes()].concat(),
    );
}

/// Cuts a packet's payload to at most `length` bytes.
pub fn truncate(packet: &mut Vec<u8>, length: usize) {
    packet.truncate(ipv6::HEADER + length);
    ipv6::set_length(packet);
}
