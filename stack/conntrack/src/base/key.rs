//! What identifies a connection, and its hash.

use std::net::Ipv6Addr;

use super::ct::Direction;

/// The protocol numbers that tracking distinguishes.
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const DCCP: u8 = 33;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const GRE: u8 = 47;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMP: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const SCTP: u8 = 132;
    pub const UDP_LITE: u8 = 136;
}

/// The upper-layer part of a [`Key`]. It is never zero.
///
/// The high half describes the source and the low half the destination, so a rotation reverses it.
/// Each half holds a port, in the byte order of the wire, and the protocol. For an ICMPv6 query, it holds the identifier, the code,
/// and the type of the messages which that side sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ports(pub u64);

impl Ports {
    #[inline]
    pub fn new(protocol: u8, [a, b, c, d]: [u8; 4]) -> Self {
        let (source, destination) = (u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d]));
        let half = |port| u64::from(protocol) << 16 | u64::from(port);
        Self(half(source) << 32 | half(destination))
    }

    pub fn of_query(kind: u8, answering_kind: u8, code: u8, identifier: [u8; 2]) -> Self {
        let identifier = u16::from_ne_bytes(identifier);
        let half = |kind| u64::from(kind) << 24 | u64::from(code) << 16 | u64::from(identifier);
        Self(half(kind) << 32 | half(answering_kind))
    }

    /// Returns the type of the source's messages, if this is an ICMPv6 query.
    #[inline]
    pub fn query_kind(self) -> Option<u8> {
        Some((self.0 >> 56) as u8).filter(|kind| *kind != 0)
    }

    #[inline]
    pub fn protocol(self) -> u8 {
        self.query_kind().map_or((self.0 >> 16) as u8, |_| protocol::ICMP)
    }

    /// Returns the source and the destination port. Both are the identifier of an ICMPv6 query.
    pub fn numbers(self) -> (u16, u16) {
        (u16::from_be((self.0 >> 32) as u16), u16::from_be(self.0 as u16))
    }

    #[inline]
    fn reversed(self) -> Self {
        Self(self.0.rotate_left(32))
    }
}

/// The addresses, protocol and ports of one direction of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Key {
    /// The bytes of the source and then the destination address, in the order of the wire.
    pub addresses: [u64; 4],
    pub ports: Ports,
}

impl Key {
    #[inline]
    pub fn new(header: &[u8; 40], ports: Ports) -> Self {
        let (words, _) = header.as_chunks();
        Self { addresses: std::array::from_fn(|at| u64::from_ne_bytes(words[at + 1])), ports }
    }

    /// Returns the source and the destination.
    pub fn addresses(&self) -> [Ipv6Addr; 2] {
        bytemuck::cast::<_, [[u8; 16]; 2]>(self.addresses).map(Ipv6Addr::from)
    }

    #[inline]
    pub fn reversed(&self) -> Self {
        let [a, b, c, d] = self.addresses;
        Self { addresses: [c, d, a, b], ports: self.ports.reversed() }
    }

    /// Returns this key's direction in the connection whose first packet had the key `original`.
    pub fn direction_in(&self, original: &Self) -> Option<Direction> {
        match self == original {
            true => Some(Direction::Original),
            false => (self.reversed() == *original).then_some(Direction::Reply),
        }
    }

    /// Returns a hash that is the same for both directions. `secret` must be random, so that
    /// senders cannot choose keys that collide.
    #[inline]
    pub fn hash(&self, secret: &[u64; 4]) -> u64 {
        let [a, b, c, d] = self.addresses;
        let addresses =
            mix(a ^ secret[0], b ^ secret[1]).wrapping_add(mix(c ^ secret[0], d ^ secret[1]));
        let ports = self.ports.0.min(self.ports.reversed().0);
        mix(addresses ^ secret[2], ports ^ secret[3])
    }
}

#[inline]
fn mix(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}
