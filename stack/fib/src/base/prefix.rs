//! Prefixes, and the 32 bits of an address that one tree uses as its key.

use std::{fmt, net::Ipv6Addr};

/// An address prefix. Prefixes sort by address and then by length, so each comes directly before
/// those that it covers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
// Padding would nearly double the size of the writer's map.
#[repr(C, packed)]
pub struct Prefix {
    address: u128,
    length: u8,
}

impl Prefix {
    /// The first `length` bits of `address`.
    ///
    /// # Panics
    ///
    /// If `length` is above 128.
    #[inline]
    pub fn new(address: u128, length: u8) -> Self {
        assert!(length <= 128, "an IPv6 prefix cannot have {length} bits");
        Self { address: address & !u128::MAX.unbounded_shr(length.into()), length }
    }

    /// The first address of the prefix.
    #[inline]
    pub fn address(self) -> u128 {
        self.address
    }

    /// The number of leading bits that count.
    #[inline]
    pub fn length(self) -> u8 {
        self.length
    }

    /// Whether `address` is in the prefix.
    #[inline]
    pub fn contains(self, address: u128) -> bool {
        self.shared_bits(address) >= self.length
    }

    /// The number of leading bits that the first address has in common with `address`.
    #[inline]
    pub(crate) fn shared_bits(self, address: u128) -> u8 {
        (self.address ^ address).leading_zeros() as u8
    }

    /// This prefix, shortened to at most `length` bits.
    pub(crate) fn truncate(self, length: u8) -> Self {
        Self::new(self.address, self.length.min(length))
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", Ipv6Addr::from_bits(self.address), self.length)
    }
}

/// The key bits of a tree: the 32 bits that follow the first `start` bits of an address. Bits beyond
/// the end of the address are zero.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    pub start: u8,
}

impl Window {
    /// The length of the longest prefix that the tree itself can hold.
    pub fn end(self) -> u8 {
        self.start + 32
    }

    #[inline(always)]
    pub fn key(self, address: u128) -> u32 {
        (address.wrapping_shl(self.start.into()) >> 96) as u32
    }

    /// The keys of the addresses in `prefix`.
    pub fn keys(self, prefix: Prefix) -> Keys {
        let first = self.key(prefix.address);
        Keys { first, last: first | u32::MAX.unbounded_shr((prefix.length - self.start).into()) }
    }

    /// The length of the longest prefix that covers all of `keys`.
    pub fn covering_length(self, keys: Keys) -> u8 {
        self.start + (keys.first ^ keys.last).leading_zeros() as u8
    }
}

/// An inclusive range of keys.
#[derive(Debug, Clone, Copy)]
pub struct Keys {
    pub first: u32,
    pub last: u32,
}

impl Keys {
    pub const ALL: Self = Self { first: 0, last: u32::MAX };

    pub fn overlaps(self, other: Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    pub fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }
}
