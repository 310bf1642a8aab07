//! All that the fast lane knows of a neighbour, in one atomic word.

use crate::wire::Mac;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Adjacency(pub u64);

impl Adjacency {
    /// Nothing is known: ask the slow lane.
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

    /// Whether its low bits are a MAC.
    #[inline]
    pub fn is_usable(self) -> bool {
        self.0 & Self::USABLE != 0
    }

    /// Where to send, if that is known.
    #[inline]
    pub fn mac(self) -> Option<Mac> {
        self.is_usable().then(|| Mac::from_word(self.0))
    }

    /// Whether the slow lane must hear that a packet used this neighbour, or would have.
    #[inline]
    pub fn needs_probe(self) -> bool {
        self.0 & Self::NEEDS_PROBE != 0
    }

    /// Whether this gateway is to be avoided while there is another.
    #[inline]
    pub fn is_dead(self) -> bool {
        self.0 & Self::DEAD != 0
    }
}
