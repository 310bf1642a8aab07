//! The entries of a Neighbor Cache, and the order in which they are evicted.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    ops::Bound,
};

use crate::{
    base::time::Instant, config::Limits, link::Adjacency, report::NeighborState, wire::Mac,
};

/// The states of RFC 4861 §7.3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::nd) enum Reachability {
    /// `source` is the source address of the packet that prompted the solicitations, if there was
    /// one.
    Incomplete {
        solicitations: u8,
        source: Option<Ipv6Addr>,
    },
    Reachable {
        mac: Mac,
    },
    Stale {
        mac: Mac,
    },
    Delay {
        mac: Mac,
    },
    Probe {
        mac: Mac,
        probes: u8,
    },
    Static {
        mac: Mac,
    },
}

impl Reachability {
    pub fn mac(self) -> Option<Mac> {
        match self {
            Self::Incomplete { .. } => None,
            Self::Reachable { mac }
            | Self::Stale { mac }
            | Self::Delay { mac }
            | Self::Probe { mac, .. }
            | Self::Static { mac } => Some(mac),
        }
    }

    pub fn name(self) -> NeighborState {
        match self {
            Self::Incomplete { .. } => NeighborState::Incomplete,
            Self::Reachable { .. } => NeighborState::Reachable,
            Self::Stale { .. } => NeighborState::Stale,
            Self::Delay { .. } => NeighborState::Delay,
            Self::Probe { .. } => NeighborState::Probe,
            Self::Static { .. } => NeighborState::Static,
        }
    }

    pub fn adjacency(self) -> Adjacency {
        let adjacency = self.mac().map_or(Adjacency::UNKNOWN, Adjacency::usable);
        adjacency.needing_probe(matches!(self, Self::Stale { .. }))
    }
}

/// One entry of the Neighbor Cache.
#[derive(Debug, Clone, Copy)]
pub(super) struct Neighbor {
    pub state: Reachability,
    /// When the entry entered that state.
    pub since: Instant,
    /// The IsRouter flag.
    pub router: bool,
    /// Whether reachability has ever been confirmed (§7.3.1). Any sender on the link can create an
    /// unconfirmed entry.
    pub confirmed: bool,
}

const STATES: [NeighborState; 6] = {
    use NeighborState::{Delay, Incomplete, Probe, Reachable, Stale, Static};
    [Incomplete, Reachable, Stale, Delay, Probe, Static]
};

/// An address as an integer, which compares several times faster.
type Key = u128;
type ByAge = BTreeSet<(Instant, Key)>;

/// The entries, and a list by age for each class of entries that can be evicted.
#[derive(Default)]
pub(super) struct Table {
    entries: BTreeMap<Key, Neighbor>,
    /// How many entries are in each state, in the order of [`STATES`].
    counts: [usize; STATES.len()],
    unresolved: ByAge,
    /// The entries that have a MAC address and have never been confirmed.
    unconfirmed: ByAge,
    /// The confirmed entries that are STALE.
    idle: ByAge,
}

impl Table {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn count_by_state(&self) -> [(NeighborState, usize); STATES.len()] {
        STATES.map(|state| (state, self.counts[state as usize]))
    }

    pub fn get(&self, address: Ipv6Addr) -> Option<Neighbor> {
        self.entries.get(&address.into()).copied()
    }

    pub fn iter_after(&self, last: Option<Ipv6Addr>) -> impl Iterator<Item = (Ipv6Addr, Neighbor)> {
        let start = last.map_or(Bound::Unbounded, |last| Bound::Excluded(Key::from(last)));
        self.entries.range((start, Bound::Unbounded)).map(|(&key, &entry)| (key.into(), entry))
    }

    /// Adds or replaces an entry. A `pinned` entry is never evicted.
    pub fn put(&mut self, address: Ipv6Addr, neighbor: Neighbor, pinned: bool) {
        let key = address.into();
        if let Some(old) = self.entries.insert(key, neighbor) {
            self.forget(key, old);
        }
        self.counts[neighbor.state.name() as usize] += 1;
        if let Some(class) = self.class_of(neighbor).filter(|_| !pinned) {
            class.insert((neighbor.since, key));
        }
    }

    pub fn remove(&mut self, address: Ipv6Addr) -> Option<Neighbor> {
        let key = address.into();
        self.entries.remove(&key).inspect(|&old| self.forget(key, old))
    }

    fn forget(&mut self, key: Key, old: Neighbor) {
        self.counts[old.state.name() as usize] -= 1;
        if let Some(class) = self.class_of(old) {
            class.remove(&(old.since, key));
        }
    }

    /// Returns the eviction list to which the entry belongs, or `None` if it is never evicted.
    fn class_of(&mut self, neighbor: Neighbor) -> Option<&mut ByAge> {
        match neighbor.state {
            Reachability::Static { .. } => None,
            Reachability::Incomplete { .. } => Some(&mut self.unresolved),
            _ if !neighbor.confirmed => Some(&mut self.unconfirmed),
            Reachability::Stale { .. } => Some(&mut self.idle),
            _ => None,
        }
    }

    /// Finds room for a new entry, which is INCOMPLETE if `unresolved` is set. An existing
    /// INCOMPLETE entry is evicted only if `is_evictable` returns true for the time of its
    /// creation.
    pub fn room(
        &self,
        limits: &Limits,
        unresolved: bool,
        is_evictable: impl FnOnce(Instant) -> bool,
    ) -> Room {
        let oldest_unresolved =
            || self.unresolved.first().filter(|(since, _)| is_evictable(*since));
        let victim = if unresolved && self.unresolved.len() >= limits.unresolved_neighbors {
            oldest_unresolved()
        } else if self.len() >= limits.neighbors {
            // While unconfirmed entries fill at most an eighth of the cache, a confirmed STALE
            // entry is evicted first. Otherwise no new neighbor could stay long enough to be
            // confirmed.
            let unconfirmed = self.unconfirmed.len() + self.unresolved.len();
            let idle = self.idle.first().filter(|_| unconfirmed <= limits.neighbors / 8);
            idle.or(self.unconfirmed.first()).or_else(oldest_unresolved)
        } else {
            return Room::Free;
        };
        victim.map_or(Room::None, |&(_, key)| Room::InPlaceOf(key.into()))
    }
}

/// Whether a new entry fits, and which entry must be evicted for it.
pub(super) enum Room {
    Free,
    InPlaceOf(Ipv6Addr),
    /// Every entry is in use.
    None,
}
