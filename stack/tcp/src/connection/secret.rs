//! The keyed hash behind initial sequence numbers, timestamp offsets and SYN cookies.

use std::hash::{BuildHasher, Hash};

use siphasher::sip::SipHasher13;

use crate::base::time::Instant;

/// A random key. A node has one, and derives from it one for each pair of endpoints.
#[derive(Clone, Copy)]
pub struct Secret(u64, u64);

impl Secret {
    /// Creates a node's secret from random bits.
    pub fn new(random: u128) -> Self {
        Self((random >> 64) as u64, random as u64)
    }

    /// Derives the secret of the connections between `endpoints`: their addresses and ports.
    pub fn derive(&self, endpoints: &impl Hash) -> Self {
        Self(self.hash_one((0u8, endpoints)), self.hash_one((1u8, endpoints)))
    }

    /// Returns an initial sequence number (RFC 9293 §3.4.1). Its clock ticks every 64 ns, so that
    /// it outruns the data of most earlier connections between the same endpoints.
    pub(super) fn initial_sequence(&self, now: Instant) -> u32 {
        (self.hash_one("sequence") as u32).wrapping_add((now.0 >> 6) as u32)
    }

    /// Returns the offset that hides the node's clock in timestamps (RFC 7323 §7.1).
    pub(super) fn timestamp_offset(&self) -> u32 {
        self.hash_one("timestamp") as u32
    }
}

/// A secret also keys the hash tables whose keys come off the wire.
impl BuildHasher for Secret {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0, self.1)
    }
}
