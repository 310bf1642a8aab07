//! An adjacency: everything that the fast path needs to know about a neighbor, in 64 bits that can
//! be read atomically.

use crate::wire::Mac;

/// A neighbor's MAC address in the low 48 bits, and flags above it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Adjacency(pub u64);

impl Adjacency {
    /// The neighbor is not resolved, so the packet must take the slow path.
    pub const UNKNOWN: Self = Self(0);

    const USABLE: u64 = 1 << 48;
    const NEEDS_PROBE: u64 = 1 << 49;
    const DEAD: u64 = 1 << 50;

    pub fn usable(mac: Mac) -> Self {
        Self(mac.to_word() | Self::USABLE)
    }

    pub fn needing_probe(self, needed: bool) -> Self {
        Self(self.0 | if needed { Self::NEEDS_PROBE } else { 0 })
    }

    pub fn dead(self, dead: bool) -> Self {
        Self(self.0 | if dead { Self::DEAD } else { 0 })
    }

    /// Returns whether the low 48 bits hold the neighbor's MAC address.
    #[inline]
    pub fn is_usable(self) -> bool {
        self.0 & Self::USABLE != 0
    }

    /// Returns the neighbor's MAC address, if it is resolved.
    #[inline]
    pub fn mac(self) -> Option<Mac> {
        self.is_usable().then(|| Mac::from_word(self.0))
    }

    /// Returns whether NUD must be told when a packet uses this neighbor, or avoids it as a dead
    /// gateway.
    #[inline]
    pub fn needs_probe(self) -> bool {
        self.0 & Self::NEEDS_PROBE != 0
    }

    /// Returns whether this is a gateway that has failed NUD, and is to be avoided while there is
    /// an alternative.
    #[inline]
    pub fn is_dead(self) -> bool {
        self.0 & Self::DEAD != 0
    }
}
