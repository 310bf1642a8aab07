//! The Destination Cache (RFC 4861 §5.1): one worker's memory of next-hop determination.
//!
//! It holds nothing that cannot be worked out again. Redirects and path MTUs, which every worker
//! must see, are kept by the interfaces, in [`PerDestinationTable`].

use std::{collections::VecDeque, net::Ipv6Addr};

use crate::{
    base::hash::{WireHasher, WireMap},
    config::InterfaceId,
    metadata::{CachePriority, ResolvedRoute, RouteKey},
};

struct Entry {
    route: ResolvedRoute,
    /// That in which the way was found.
    generation: u64,
    priority: CachePriority,
}

pub(crate) struct DestinationCache {
    entries: WireMap<RouteKey, Entry>,
    /// Oldest first. An entry whose interest has grown moves over when its turn to go comes.
    for_replies: VecDeque<RouteKey>,
    for_sockets: VecDeque<RouteKey>,
}

impl DestinationCache {
    pub fn new(rng: &mut impl rand::Rng) -> Self {
        let entries = WireMap::with_hasher(WireHasher::new(rng));
        Self { entries, for_replies: VecDeque::new(), for_sockets: VecDeque::new() }
    }

    pub fn get(
        &mut self,
        key: &RouteKey,
        generation: u64,
        priority: CachePriority,
    ) -> Option<ResolvedRoute> {
        let entry = self.entries.get_mut(key)?;
        entry.priority = entry.priority.max(priority);
        (entry.generation == generation).then_some(entry.route)
    }

    /// Follows a [`Self::get`] that found no way. Says whether another entry had to go to keep
    /// within `limit`.
    pub fn insert(
        &mut self,
        limit: usize,
        key: RouteKey,
        (generation, route): (u64, ResolvedRoute),
        priority: CachePriority,
    ) -> bool {
        if let Some(entry) = self.entries.get_mut(&key) {
            (entry.generation, entry.route) = (generation, route);
            return false;
        }
        let full = self.entries.len() >= limit;
        if full {
            self.evict(limit);
        }
        self.entries.insert(key, Entry { route, generation, priority });
        match priority {
            CachePriority::Reply => self.for_replies.push_back(key),
            CachePriority::Socket => self.for_sockets.push_back(key),
        }
        full
    }

    /// Answers give way first, down to a quarter of the cache.
    fn evict(&mut self, limit: usize) {
        while self.for_replies.len() > limit / 4
            && let Some(oldest) = self.for_replies.pop_front()
        {
            if self.entries.get(&oldest).is_some_and(|it| it.priority == CachePriority::Reply) {
                self.entries.remove(&oldest);
                return;
            }
            self.for_sockets.push_back(oldest);
        }
        if let Some(oldest) = self.for_sockets.pop_front() {
            self.entries.remove(&oldest);
        }
    }

    /// Why it has lately been asked about packets from `source` to `destination`, if it has.
    pub fn priority_of(
        &self,
        source: Ipv6Addr,
        destination: Ipv6Addr,
        zone: InterfaceId,
    ) -> Option<CachePriority> {
        let zones = |source| [None, Some(zone)].map(|zone| RouteKey { destination, source, zone });
        let keys = [Some(source), None].into_iter().flat_map(zones);
        keys.filter_map(|key| Some(self.entries.get(&key)?.priority)).max()
    }

    pub fn keys(&self) -> impl Iterator<Item = RouteKey> {
        self.for_sockets.iter().chain(&self.for_replies).copied()
    }
}
