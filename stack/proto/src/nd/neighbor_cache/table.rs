//! The entries of a Neighbor Cache, and the order in which they give way to new ones.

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
    /// `source` is that of the packet that prompted the solicitations, if there is one.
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

#[derive(Debug, Clone, Copy)]
pub(super) struct Neighbor {
    pub state: Reachability,
    /// When it entered that state.
    pub since: Instant,
    /// IsRouter.
    pub router: bool,
    /// Whether it has ever been confirmed reachable. Anyone can make an entry that has not.
    pub confirmed: bool,
}

const STATES: [NeighborState; 6] = {
    use NeighborState::{Delay, Incomplete, Probe, Reachable, Stale, Static};
    [Incomplete, Reachable, Stale, Delay, Probe, Static]
};

/// An address, as a number: that compares several times faster.
type Key = u128;
type ByAge = BTreeSet<(Instant, Key)>;

#[derive(Default)]
pub(super) struct Table {
    entries: BTreeMap<Key, Neighbor>,
    /// How many entries are in each state, in the order of [`STATES`].
    counts: [usize; STATES.len()],
    unresolved: ByAge,
    /// Those that have a MAC and are not proven.
    unconfirmed: ByAge,
    /// The proven ones that are not in use.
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

    /// Adds or replaces an entry. A `pinned` one is never chosen to make room.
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

    /// Those among which it waits its turn to make room, unless it never does.
    fn class_of(&mut self, neighbor: Neighbor) -> Option<&mut ByAge> {
        match neighbor.state {
            Reachability::Static { .. } => None,
            Reachability::Incomplete { .. } => Some(&mut self.unresolved),
            _ if !neighbor.confirmed => Some(&mut self.unconfirmed),
            Reachability::Stale { .. } => Some(&mut self.idle),
            _ => None,
        }
    }

    /// What stands in the way of a new entry, which is `unresolved` or not. An unresolved entry
    /// gives way only if `has_had_its_chance` holds for the moment when it was made.
    pub fn room(
        &self,
        limits: &Limits,
        unresolved: bool,
        has_had_its_chance: impl FnOnce(Instant) -> bool,
    ) -> Room {
        let oldest_unresolved =
            || self.unresolved.first().filter(|(since, _)| has_had_its_chance(*since));
        let victim = if unresolved && self.unresolved.len() >= limits.unresolved_neighbors {
            oldest_unresolved()
        } else if self.len() >= limits.neighbors {
            // The unproven keep a part of the table, or no new neighbour could live to be proven.
            let unproven = self.unconfirmed.len() + self.unresolved.len();
            let idle = self.idle.first().filter(|_| unproven <= limits.neighbors / 8);
            idle.or(self.unconfirmed.first()).or_else(oldest_unresolved)
        } else {
            return Room::Free;
        };
        victim.map_or(Room::None, |&(_, key)| Room::InPlaceOf(key.into()))
    }
}

pub(super) enum Room {
    Free,
    InPlaceOf(Ipv6Addr),
    /// Every entry is in use.
    None,
}
