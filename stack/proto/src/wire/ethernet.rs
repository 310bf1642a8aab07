//! IPv6 over Ethernet (RFC 2464).

use super::{Mac, array, u16_at};
use crate::base::DropReason;

/// The length of the header.
pub const HEADER: usize = 14;
/// The EtherType of IPv6.
pub const IPV6: u16 = 0x86dd;

/// Returns the destination MAC address and the packet of a frame that carries IPv6.
#[inline]
pub fn parse(frame: &[u8]) -> Result<(Mac, &[u8]), DropReason> {
    let (header, packet) = frame.split_at_checked(HEADER).ok_or(DropReason::Truncated)?;
    match u16_at(header, 12) {
        IPV6 => Ok((Mac(array(header, 0)), packet)),
        0x8100 | 0x88a8 | 0x9100 => Err(DropReason::VlanTagged),
        _ => Err(DropReason::NotIpv6),
    }
}

/// Writes the header at the start of `frame`.
#[inline]
pub fn write_header(frame: &mut [u8], destination: Mac, source: Mac) {
    frame[..6].copy_from_slice(&destination.0);
    frame[6..12].copy_from_slice(&source.0);
    frame[12..HEADER].copy_from_slice(&IPV6.to_be_bytes());
}

/// Returns a frame with a copy of `packet`, and with room for an Ethernet header.
pub fn blank_frame(packet: &[u8]) -> Vec<u8> {
    [&[0; HEADER], packet].concat()
}

/// Returns the source address of a frame, if that is a unicast address.
pub fn source(frame: &[u8]) -> Option<Mac> {
    frame.get(6..)?.first_chunk().map(|it| Mac(*it)).filter(|mac| mac.is_unicast())
}
