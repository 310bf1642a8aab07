//! Reads from a packet what tracking needs, and applies Linux's checks of its form.

mod icmp;
mod segment;

pub use segment::{Segment, SegmentKind};

use crate::base::key::{Key, Ports, protocol::*};

pub const HEADER: usize = 40;
const UDP_HEADER: usize = 8;

/// A well-formed packet.
pub struct Packet<'a> {
    pub protocol: u8,
    /// The upper-layer header and its data.
    pub upper_layer: &'a [u8],
    pub content: Content,
}

/// What a packet means for tracking.
pub enum Content {
    /// The packet belongs to the connection of this key, or may start it.
    Flow(Key),
    /// The packet is an ICMPv6 error or a Redirect that quotes a packet with this key.
    Quote(Key),
    Untracked,
}

impl<'a> Packet<'a> {
    /// Returns `None` if the packet is invalid whatever the table holds.
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let (header, protocol, upper_layer) = split(packet)?;
        let content = match protocol {
            ICMP => icmp::content(header, upper_layer)?,
            _ if !is_well_formed(protocol, upper_layer) => return None,
            _ => Content::Flow(Key::new(header, ports(protocol, upper_layer)?)),
        };
        Some(Self { protocol, upper_layer, content })
    }

    /// Returns whether Linux verifies this packet's checksum.
    pub fn has_checksum(&self) -> bool {
        match self.protocol {
            TCP | ICMP => true,
            UDP => self.upper_layer[6..UDP_HEADER] != [0, 0],
            _ => false,
        }
    }

    pub fn segment(&self) -> Option<Segment> {
        (self.protocol == TCP).then(|| Segment::parse(self.upper_layer))?
    }
}

/// A packet that cannot change the state of an established connection: a datagram, or a TCP segment
/// with ACK and without SYN, FIN and RST.
#[derive(Clone, Copy)]
pub struct Plain {
    pub ports: Ports,
    /// For TCP, the sequence number that follows the segment, and above that its acknowledgment number.
    pub positions: u64,
}

impl Plain {
    pub const NONE: Self = Self { ports: Ports(0), positions: 0 };

    /// Returns `None` for any other packet, and for a fragment.
    #[inline(always)]
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (header, payload) = packet.split_first_chunk()?;
        match header[6] {
            TCP => Self::of_transport(TCP, payload.get(..length(header))?),
            UDP => Self::of_transport(UDP, payload.get(..length(header))?),
            _ => Self::parse_unusual(packet),
        }
    }

    #[inline(always)]
    fn of_transport(protocol: u8, upper_layer: &[u8]) -> Option<Self> {
        let positions = match protocol {
            TCP => segment::plain_positions(upper_layer)?,
            _ => has_valid_udp_length(upper_layer).then_some(0)?,
        };
        let ports = Ports::new(protocol, *upper_layer.first_chunk()?);
        Some(Self { ports, positions })
    }

    #[inline(never)]
    fn parse_unusual(packet: &[u8]) -> Option<Self> {
        if upper_layer(packet)?.is_fragment {
            return None;
        }
        match Packet::parse(packet)? {
            Packet { protocol: TCP, upper_layer, .. } => Self::of_transport(TCP, upper_layer),
            Packet { content: Content::Flow(key), .. } => {
                Some(Self { ports: key.ports, ..Self::NONE })
            }
            _ => None,
        }
    }
}

#[inline(always)]
fn length(header: &[u8; HEADER]) -> usize {
    u16::from_be_bytes([header[4], header[5]]).into()
}

/// Removes the link's padding. A GSO packet that is too long for the length field has zero there.
#[inline(always)]
fn trimmed<'a>(header: &[u8; HEADER], payload: &'a [u8]) -> &'a [u8] {
    match length(header) {
        0 if payload.len() > u16::MAX.into() => payload,
        length => &payload[..length.min(payload.len())],
    }
}

/// What follows a packet's extension headers.
struct UpperLayer<'a> {
    protocol: u8,
    bytes: &'a [u8],
    is_fragment: bool,
}

/// Skips the extension headers. Returns `None` if the packet has no upper-layer header.
fn upper_layer(packet: &[u8]) -> Option<UpperLayer<'_>> {
    let (header, payload) = packet.split_first_chunk()?;
    let (mut protocol, mut bytes, mut is_fragment) = (header[6], trimmed(header, payload), false);
    loop {
        let length = match protocol {
            HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => (usize::from(*bytes.get(1)?) + 1) * 8,
            AUTHENTICATION => (usize::from(*bytes.get(1)?) + 2) * 4,
            FRAGMENT if word(bytes, 2)? >> 3 == 0 => 8,
            FRAGMENT | NO_NEXT_HEADER => return None,
            _ => return Some(UpperLayer { protocol, bytes, is_fragment }),
        };
        is_fragment |= protocol == FRAGMENT;
        (protocol, bytes) = (bytes[0], bytes.get(length..)?);
    }
}

/// Returns a packet's IPv6 header, its upper-layer protocol, and that protocol's bytes.
fn split(packet: &[u8]) -> Option<(&[u8; HEADER], u8, &[u8])> {
    let UpperLayer { protocol, bytes, .. } = upper_layer(packet)?;
    Some((packet.first_chunk()?, protocol, bytes))
}

/// Returns the key of the packet that an ICMPv6 message quotes, which may be truncated.
fn quoted_key(quoted: &[u8]) -> Option<Key> {
    let (header, protocol, upper_layer) = split(quoted)?;
    Some(Key::new(header, ports(protocol, upper_layer)?))
}

/// Returns whether the protocol's header starts with two ports.
pub fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | UDP_LITE | SCTP | DCCP)
}

fn ports(protocol: u8, upper_layer: &[u8]) -> Option<Ports> {
    match protocol {
        ICMP => icmp::query_ports(upper_layer),
        _ if has_ports(protocol) => Some(Ports::new(protocol, *upper_layer.first_chunk()?)),
        _ => Some(Ports::new(protocol, [0; 4])),
    }
}

fn is_well_formed(protocol: u8, upper_layer: &[u8]) -> bool {
    match protocol {
        TCP => Segment::parse(upper_layer).is_some(),
        UDP => has_valid_udp_length(upper_layer),
        // RFC 3828 §3.1: a coverage of zero means all, and the checksum is mandatory.
        UDP_LITE => {
            (has_valid_udp_length(upper_layer) || word(upper_layer, 4) == Some(0))
                && word(upper_layer, 6).is_some_and(|checksum| checksum != 0)
        }
        _ => true,
    }
}

#[inline(always)]
fn has_valid_udp_length(datagram: &[u8]) -> bool {
    word(datagram, 4).is_some_and(|length| (UDP_HEADER..=datagram.len()).contains(&length.into()))
}

#[inline(always)]
fn word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Returns whether a packet with these ports may be the first of a connection.
pub fn may_start_connection(ports: Ports) -> bool {
    ports.query_kind().is_none_or(icmp::is_request)
}
