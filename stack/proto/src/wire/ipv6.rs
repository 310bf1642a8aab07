//! The IPv6 header (RFC 8200 §3).

use std::net::Ipv6Addr;

use super::{address_at, u16_at, u32_at};
use crate::base::DropReason;

/// The length of the header.
pub const HEADER: usize = 40;
/// The offset of the Payload Length field.
pub const PAYLOAD_LENGTH: usize = 4;
/// The offset of the Next Header field.
pub const NEXT_HEADER: usize = 6;
/// The offset of the Hop Limit field.
pub const HOP_LIMIT: usize = 7;
/// The offset of the Source Address field.
pub const SOURCE: usize = 8;
/// The offset of the Destination Address field.
pub const DESTINATION: usize = 24;
/// The MTU that every link has (RFC 8200 §5).
pub const MIN_MTU: u16 = 1280;
/// The most bytes that can follow the header.
pub const MAX_PAYLOAD: usize = 65_535;

/// Values of the Next Header field.
#[allow(missing_docs)]
pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMP: u8 = 58;
    pub const NONE: u8 = 59;
    pub const DESTINATION_OPTIONS: u8 = 60;
}

/// A view of a packet whose IPv6 header is complete.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a>(&'a [u8]);

#[allow(missing_docs, reason = "each accessor is a field of the header")]
impl<'a> Packet<'a> {
    /// Checks the version and the length, and removes any padding.
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let packet = Self::quoted(bytes)?;
        if packet.0.len() < stated_length(bytes) {
            return Err(DropReason::Truncated);
        }
        Ok(packet)
    }

    /// Returns the Traffic Class.
    pub fn traffic_class(self) -> u8 {
        self.bytes()[0] << 4 | self.bytes()[1] >> 4
    }

    /// Like [`Self::new`], for a packet that an ICMPv6 message quotes and may have truncated.
    #[inline]
    pub fn quoted(bytes: &'a [u8]) -> Result<Self, DropReason> {
        if bytes.len() < HEADER {
            return Err(DropReason::Truncated);
        }
        if bytes[0] >> 4 != 6 {
            return Err(DropReason::BadVersion);
        }
        Ok(Self(&bytes[..stated_length(bytes).min(bytes.len())]))
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn flow_label(self) -> u32 {
        u32_at(self.0, 0) & 0xf_ffff
    }

    #[inline]
    pub fn next_header(self) -> u8 {
        self.0[NEXT_HEADER]
    }

    #[inline]
    pub fn hop_limit(self) -> u8 {
        self.0[HOP_LIMIT]
    }

    #[inline]
    pub fn source(self) -> Ipv6Addr {
        address_at(self.0, SOURCE)
    }

    #[inline]
    pub fn destination(self) -> Ipv6Addr {
        address_at(self.0, DESTINATION)
    }

    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.0[HEADER..]
    }
}

/// The header of a packet to be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Header {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub protocol: u8,
    pub hop_limit: u8,
}

impl Header {
    /// Writes the header at the start of `packet`, the rest of which is its payload.
    pub fn write(&self, packet: &mut [u8]) {
        packet[..4].copy_from_slice(&[0x60, 0, 0, 0]);
        packet[NEXT_HEADER] = self.protocol;
        packet[HOP_LIMIT] = self.hop_limit;
        packet[SOURCE..DESTINATION].copy_from_slice(&self.source.octets());
        packet[DESTINATION..HEADER].copy_from_slice(&self.destination.octets());
        set_length(packet);
    }

    /// The header followed by `payload`.
    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = [&[0; HEADER], payload].concat();
        self.write(&mut packet);
        packet
    }
}

/// Sets the Traffic Class of `packet`.
pub fn set_traffic_class(packet: &mut [u8], class: u8) {
    packet[0] = packet[0] & 0xf0 | class >> 4;
    packet[1] = packet[1] & 0x0f | class << 4;
}

/// Sets the Flow Label field of `packet` to the low 20 bits of `label`.
pub fn set_flow_label(packet: &mut [u8], label: u32) {
    let [_, high, middle, low] = label.to_be_bytes();
    packet[1] = packet[1] & 0xf0 | high & 0x0f;
    packet[2..4].copy_from_slice(&[middle, low]);
}

/// Makes the Payload Length field agree with the length of `packet`.
pub fn set_length(packet: &mut [u8]) {
    let length = (packet.len() - HEADER) as u16;
    packet[PAYLOAD_LENGTH..PAYLOAD_LENGTH + 2].copy_from_slice(&length.to_be_bytes());
}

/// The length of a packet, header included, as its Payload Length field gives it.
#[inline]
pub fn stated_length(header: &[u8]) -> usize {
    HEADER + usize::from(u16_at(header, PAYLOAD_LENGTH))
}
