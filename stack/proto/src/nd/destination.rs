//! The Destination Cache (RFC 4861 §5.1): one worker's memory of next-hop determination.
//!
//! It holds nothing that cannot be worked out again. Redirects and path MTUs, which every worker
//! must see, are kept by the interfaces, in [`Advice`].

use std::{collections::VecDeque, net::Ipv6Addr};

use super::next_hop::{Query, Way};
use crate::{config::InterfaceId, hash::WireMap, schedule::Schedule, time::Instant};

/// Why the node cares about a destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Interest {
    /// It has at most answered a packet from there, which anyone can make it do.
    Passing,
    /// A socket or a connection sends there.
    Lasting,
}

struct Entry {
    way: Way,
    /// That in which the way was found.
    generation: u64,
    interest: Interest,
}

#[derive(Default)]
pub(crate) struct DestinationCache {
    entries: WireMap<Query, Entry>,
    /// Oldest first. An entry whose interest has grown moves over when its turn to go comes.
    passing: VecDeque<Query>,
    lasting: VecDeque<Query>,
}

impl DestinationCache {
    pub fn get(&mut self, query: &Query, generation: u64, interest: Interest) -> Option<Way> {
        let entry = self.entries.get_mut(query)?;
        entry.interest = entry.interest.max(interest);
        (entry.generation == generation).then_some(entry.way)
    }

    /// Follows a [`Self::get`] that found no way. Says whether another entry had to go to keep
    /// within `limit`.
    pub fn insert(
        &mut self,
        limit: usize,
        query: Query,
        (generation, way): (u64, Way),
        interest: Interest,
    ) -> bool {
        if let Some(entry) = self.entries.get_mut(&query) {
            (entry.generation, entry.way) = (generation, way);
            return false;
        }
        let full = self.entries.len() >= limit;
        if full {
            self.evict(limit);
        }
        self.entries.insert(query, Entry { way, generation, interest });
        match interest {
            Interest::Passing => self.passing.push_back(query),
            Interest::Lasting => self.lasting.push_back(query),
        }
        full
    }

    /// Answers give way first, down to a quarter of the cache.
    fn evict(&mut self, limit: usize) {
        while self.passing.len() > limit / 4
            && let Some(oldest) = self.passing.pop_front()
        {
            if self.entries.get(&oldest).is_some_and(|it| it.interest == Interest::Passing) {
                self.entries.remove(&oldest);
                return;
            }
            self.lasting.push_back(oldest);
        }
        if let Some(oldest) = self.lasting.pop_front() {
            self.entries.remove(&oldest);
        }
    }

    /// Why it has lately been asked about packets from `source` to `destination`, if it has.
    pub fn interest_in(
        &self,
        source: Ipv6Addr,
        destination: Ipv6Addr,
        zone: InterfaceId,
    ) -> Option<Interest> {
        let zones = |source| [None, Some(zone)].map(|zone| Query { destination, source, zone });
        let queries = [Some(source), None].into_iter().flat_map(zones);
        queries.filter_map(|query| Some(self.entries.get(&query)?.interest)).max()
    }

    pub fn queries(&self) -> impl Iterator<Item = Query> {
        self.lasting.iter().chain(&self.passing).copied()
    }
}

/// What routers have said about destinations, for a time. In a full table, what is of passing
/// interest gives way first, so that a flood cannot push out what the node's own flows rely on.
pub(super) struct Advice<V> {
    entries: Schedule<Ipv6Addr, V>,
    passing: Schedule<Ipv6Addr>,
}

impl<V> Default for Advice<V> {
    fn default() -> Self {
        Self { entries: Schedule::default(), passing: Schedule::default() }
    }
}

impl<V> Advice<V> {
    pub fn get(&self, destination: Ipv6Addr) -> Option<&V> {
        self.entries.get(&destination)
    }

    pub fn until(&self, destination: Ipv6Addr) -> Instant {
        self.entries.due(&destination)
    }

    pub fn destinations(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.entries.keys()
    }

    /// Takes out the entry that must go, if one must, before `destination` can be inserted.
    pub fn make_room(&mut self, limit: usize, destination: Ipv6Addr) -> Option<(Ipv6Addr, V)> {
        if self.entries.len() < limit || self.entries.contains(&destination) {
            return None;
        }
        match self.passing.pop_first() {
            Some((oldest, ())) => Some((oldest, self.entries.remove(&oldest)?)),
            None => self.entries.pop_first(),
        }
    }

    pub fn insert(&mut self, destination: Ipv6Addr, until: Instant, value: V, interest: Interest) {
        self.entries.insert(destination, until, value);
        match interest {
            Interest::Passing => self.passing.insert(destination, until, ()),
            Interest::Lasting => _ = self.passing.remove(&destination),
        }
    }

    pub fn remove(&mut self, destination: Ipv6Addr) -> Option<V> {
        self.passing.remove(&destination);
        self.entries.remove(&destination)
    }

    /// Takes out an entry whose time is over.
    pub fn pop_due(&mut self, now: Instant) -> Option<(Ipv6Addr, V)> {
        self.entries.pop_due(now).inspect(|(destination, _)| _ = self.passing.remove(destination))
    }

    pub fn deadline(&self) -> Instant {
        self.entries.deadline()
    }
}
