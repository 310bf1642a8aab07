//! The bounded table in which an interface keeps redirects and path MTUs.

use std::net::Ipv6Addr;

use crate::{
    base::{time::Instant, timer_queue::TimerQueue},
    metadata::CachePriority,
};

/// Values that routers have reported for single destinations, each with an expiry time. Entries
/// with [`CachePriority::Reply`] are evicted first, so that a flood cannot evict the entries that
/// sockets rely on.
pub(super) struct PerDestinationTable<V> {
    entries: TimerQueue<Ipv6Addr, V>,
    for_replies: TimerQueue<Ipv6Addr>,
}

impl<V> Default for PerDestinationTable<V> {
    fn default() -> Self {
        Self { entries: TimerQueue::default(), for_replies: TimerQueue::default() }
    }
}

impl<V> PerDestinationTable<V> {
    pub fn get(&self, destination: Ipv6Addr) -> Option<&V> {
        self.entries.get(&destination)
    }

    pub fn until(&self, destination: Ipv6Addr) -> Instant {
        self.entries.due(&destination)
    }

    pub fn destinations(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.entries.keys()
    }

    /// Evicts an entry if `destination` would not fit otherwise, and returns it.
    pub fn make_room(&mut self, limit: usize, destination: Ipv6Addr) -> Option<(Ipv6Addr, V)> {
        if self.entries.len() < limit || self.entries.contains(&destination) {
            return None;
        }
        match self.for_replies.pop_first() {
            Some((oldest, ())) => Some((oldest, self.entries.remove(&oldest)?)),
            None => self.entries.pop_first(),
        }
    }

    pub fn insert(
        &mut self,
        destination: Ipv6Addr,
        until: Instant,
        value: V,
        priority: CachePriority,
    ) {
        self.entries.insert(destination, until, value);
        match priority {
            CachePriority::Reply => self.for_replies.insert(destination, until, ()),
            CachePriority::Socket => _ = self.for_replies.remove(&destination),
        }
    }

    pub fn remove(&mut self, destination: Ipv6Addr) -> Option<V> {
        self.for_replies.remove(&destination);
        self.entries.remove(&destination)
    }

    /// Removes an entry that has expired, and returns it.
    pub fn pop_due(&mut self, now: Instant) -> Option<(Ipv6Addr, V)> {
        self.entries
            .pop_due(now)
            .inspect(|(destination, _)| _ = self.for_replies.remove(destination))
    }

    pub fn deadline(&self) -> Instant {
        self.entries.deadline()
    }
}
