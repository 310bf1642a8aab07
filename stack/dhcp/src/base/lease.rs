//! Leased addresses and delegated prefixes.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::time::Instant;
use crate::wire::{Ia, Message, Prefix};

/// The most addresses, and the most prefixes, that a client holds.
pub const MAX_LEASES: usize = 8;
/// A shorter prefix would take a large part of the Internet away from the default route.
const SHORTEST_PREFIX: u8 = 16;

/// What a lease is for. The client has one identity association (IA) of each kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// A delegated prefix, in an IA_PD.
    Prefix,
    /// An address, in an IA_NA.
    Address,
}

impl Kind {
    /// Both kinds, the more important one first.
    pub(crate) const ALL: [Self; 2] = [Self::Prefix, Self::Address];

    /// Returns the IA of this kind that has `iaid`, unless its T1 is later than its T2 (RFC 8415
    /// §21.4, §21.21).
    pub(crate) fn find(self, message: &Message, iaid: u32) -> Option<&Ia> {
        let all = if self == Self::Prefix { &message.prefixes } else { &message.addresses };
        all.iter().find(|ia| ia.iaid == iaid && (ia.t2 == 0 || ia.t1 <= ia.t2))
    }

    /// Adds an IA of this kind to `message`.
    pub(crate) fn add(self, message: &mut Message, ia: Ia) {
        if self == Self::Prefix { &mut message.prefixes } else { &mut message.addresses }.push(ia);
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Prefix { "prefix" } else { "address" })
    }
}

/// An address or a prefix that the client holds. It displays as `prefix 2001:db8::/56`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lease {
    /// Whether it is an address or a prefix.
    pub kind: Kind,
    /// The prefix, or the address as a prefix of 128 bits.
    pub prefix: Prefix,
    /// A part of the prefix that must not be assigned to any link (RFC 6603).
    pub excluded: Option<Prefix>,
    /// The end of the preferred lifetime.
    pub preferred_until: Instant,
    /// The end of the valid lifetime.
    pub valid_until: Instant,
}

impl fmt::Display for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Prefix => write!(f, "prefix {}", self.prefix),
            Kind::Address => write!(f, "address {}", self.prefix.address()),
        }
    }
}

/// Returns whether `prefix` can be leased: it is unicast, not link-local, and outside `::/8`.
pub(crate) fn is_assignable(prefix: Prefix) -> bool {
    let address = prefix.address();
    prefix.length() >= SHORTEST_PREFIX
        && !(address.octets()[0] == 0 || address.is_multicast() || address.is_unicast_link_local())
}
