//! The headers of a forwarded frame, read and written as whole integers.
//!
//! The views in [`ethernet`] and [`ipv6`] return addresses as byte arrays, which the compiler takes
//! apart and reassembles. In the fast path that would be half of the work.

use super::{array, ethernet, ipv6, u16_at};

/// An Ethernet header and an IPv6 header.
pub const HEADERS: usize = ethernet::HEADER + ipv6::HEADER;

const IP: usize = ethernet::HEADER;
const MAC_BITS: u64 = (1 << 48) - 1;

/// The start of a frame whose EtherType and version are those of IPv6.
#[derive(Clone, Copy)]
pub struct Headers<'a>(&'a [u8; HEADERS]);

impl<'a> Headers<'a> {
    /// Checks the EtherType and the version.
    #[inline]
    pub fn new(frame: &'a [u8]) -> Option<Self> {
        let headers = frame.first_chunk()?;
        let kind = u32::from_be_bytes(array(headers, IP - 2)) >> 12;
        (kind == u32::from(ethernet::IPV6) << 4 | 6).then_some(Self(headers))
    }

    /// Returns whether the frame's destination is the MAC address in the low bits of `word`.
    #[inline]
    pub fn is_for(self, word: u64) -> bool {
        (u64::from_le_bytes(array(self.0, 0)) ^ word) & MAC_BITS == 0
    }

    /// Returns the packet's length, as its header states it.
    #[inline]
    pub fn length(self) -> usize {
        ipv6::stated_length(&self.0[IP..])
    }

    /// The Hop Limit field.
    #[inline]
    pub fn hop_limit(self) -> u8 {
        self.0[IP + ipv6::HOP_LIMIT]
    }

    /// Returns whether both addresses are free of special rules. Special rules apply to ::/16 and
    /// to link-local, site-local and multicast addresses.
    #[inline]
    pub fn is_global(self) -> bool {
        let is_global = |offset| (1..0xfe80).contains(&u16_at(self.0, IP + offset));
        is_global(ipv6::SOURCE) && is_global(ipv6::DESTINATION)
    }

    /// The destination, as `Ipv6Addr::to_bits` gives it.
    #[inline]
    pub fn destination(self) -> u128 {
        u128::from_be_bytes(array(self.0, IP + ipv6::DESTINATION))
    }
}

/// Sets the MAC addresses of a frame and decrements its hop limit. The addresses are in the low
/// bits of `to` and `from`.
#[inline]
pub fn rewrite(frame: &mut [u8], to: u64, from: u64) {
    let headers = &mut frame[..HEADERS];
    headers[..8].copy_from_slice(&(to & MAC_BITS | from << 48).to_le_bytes());
    headers[8..12].copy_from_slice(&((from >> 16) as u32).to_le_bytes());
    headers[IP + ipv6::HOP_LIMIT] -= 1;
}
