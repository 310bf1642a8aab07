//! What the input path has found out about a received packet.

use std::net::Ipv6Addr;

use crate::{
    config::InterfaceId,
    wire::Mac,
    wire::{icmp::Error, ipv6::Packet},
};

/// How a packet was received.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RxMeta {
    pub interface: InterfaceId,
    /// The source MAC address of the frame, if the packet is still in it.
    pub sender: Option<Mac>,
    /// Whether the frame was addressed to a multicast MAC address.
    pub link_multicast: bool,
    /// Whether the checksum need not be verified, because the packet never crossed a wire or a
    /// device has verified it.
    pub checksum_trusted: bool,
}

/// The verdict for a received frame that has been rewritten in place and is to be transmitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Forward {
    /// The egress interface.
    pub interface: InterfaceId,
    /// The length of the frame without Ethernet padding.
    pub length: u32,
}

/// A packet for this node whose extension headers and checksum have been checked.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LocalPacket<'a> {
    pub rx: RxMeta,
    pub packet: Packet<'a>,
    /// The upper-layer header and its payload.
    pub message: &'a [u8],
    /// Whether the packet had a Fragment header.
    pub fragmented: bool,
    pub router_alert: bool,
    /// Whether the packet had a valid Authentication Header.
    pub authenticated: bool,
}

/// A received ICMPv6 error about a packet that this node sent.
pub(crate) struct ReceivedIcmpError<'a> {
    /// The error message itself.
    pub inbound: LocalPacket<'a>,
    pub error: Error,
    /// The packet that caused the error.
    pub quoted: Packet<'a>,
    /// The part of that packet's upper-layer message that the error quotes.
    pub message: &'a [u8],
}

impl ReceivedIcmpError<'_> {
    /// Returns the local and the remote address and port of the quoted TCP or UDP packet.
    pub fn ends(&self) -> Option<((Ipv6Addr, u16), (Ipv6Addr, u16))> {
        let &[a, b, c, d] = self.message.first_chunk()?;
        let local = (self.quoted.source(), u16::from_be_bytes([a, b]));
        Some((local, (self.quoted.destination(), u16::from_be_bytes([c, d]))))
    }
}
