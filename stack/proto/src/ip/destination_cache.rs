//! The Destination Cache (RFC 4861 §5.1): the recent results of next-hop determination.
//!
//! Each worker has its own, and it holds nothing that cannot be computed again. Redirects and path
//! MTUs, which all workers must see, are kept by the interfaces.

use std::{collections::VecDeque, net::Ipv6Addr};

use crate::{
    base::hash::{WireHasher, WireMap},
    config::InterfaceId,
    metadata::{CachePriority, ResolvedRoute, RouteKey},
};

struct Entry {
    route: ResolvedRoute,
    /// The routing generation in which the route was resolved. An entry of an older one is out of
    /// date.
    generation: u64,
    priority: CachePriority,
}

/// One worker's results of next-hop determination (RFC 4861 §5.1).
pub(crate) struct DestinationCache {
    entries: WireMap<RouteKey, Entry>,
    /// The eviction order for each priority, oldest first. An entry whose priority has risen moves
    /// to the other list when it reaches the front.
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

    /// Stores a route after [`Self::get`] has missed. Returns whether an entry was evicted to stay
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

    /// Evicts one entry. Entries for replies go first, as long as they fill more than a quarter of
    /// the cache.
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

    /// Returns the priority of the entry for packets from `source` to `destination`, or `None` if
    /// the node has not sent any recently.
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
