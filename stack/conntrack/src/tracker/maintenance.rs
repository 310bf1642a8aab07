//! Expiry, listing and flushing. Each holds a shard's lock only for a bounded amount of work.

use std::{net::Ipv6Addr, sync::atomic::Ordering::Relaxed, time::Duration};

use parking_lot::MutexGuard;

use super::Tracker;
use crate::{
    base::{key::Key, timeout::SECOND},
    packet,
    protocol::{Connection, TcpState},
    table::{MAX_SHARDS, Shard},
};

/// The most connections that one call of [`Tracker::expire`] removes.
const EXPIRY_BUDGET: usize = 128;
/// The pause between two calls while work remains, which leaves most of the time to forwarding.
const EXPIRY_PAUSE: u64 = SECOND / 2000;
/// The number of connections that a listing visits before it lets others have the lock.
const VISITS_PER_LOCK: u32 = 64;

/// A tracked connection. The source is the sender of its first packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    /// The upper-layer protocol.
    pub protocol: u8,
    /// The address that started the connection.
    pub source: Ipv6Addr,
    /// The other address.
    pub destination: Ipv6Addr,
    /// The source and the destination port, if the protocol has ports.
    pub ports: Option<(u16, u16)>,
    /// The identifier of an ICMPv6 query.
    pub identifier: Option<u16>,
    /// The state of a TCP connection.
    pub tcp_state: Option<TcpState>,
    /// The status bits of [`Ct`](crate::Ct).
    pub status: u8,
    /// The time until the connection expires if no packet follows.
    pub expires_in: Duration,
}

impl Entry {
    fn new(now: u64, key: &Key, connection: &Connection) -> Self {
        let ([source, destination], protocol) = (key.addresses(), key.ports.protocol());
        let left = (connection.expires - now).min(connection.retention.timeout.nanoseconds());
        Self {
            protocol,
            source,
            destination,
            ports: packet::has_ports(protocol).then(|| key.ports.numbers()),
            identifier: key.ports.query_kind().map(|_| key.ports.numbers().0),
            tcp_state: connection.tcp_state(),
            status: connection.status,
            expires_in: Duration::from_nanos(left),
        }
    }
}

impl Tracker {
    /// If the [deadline](Self::deadline) has passed, removes a bounded number of expired connections
    /// and releases some unused memory. Returns the number of connections that it removed.
    pub fn expire(&self, now: u64) -> usize {
        // Of several workers that see the deadline pass, one does the work.
        let claim = |deadline| (deadline <= now).then_some(u64::MAX);
        if self.deadline.0.fetch_update(Relaxed, Relaxed, claim).is_err() {
            return 0;
        }
        let (mut removed, mut has_more) = (0, false);
        for shard in &self.shards {
            let (mut shard, mut budget) = (shard.0.lock(), EXPIRY_BUDGET / self.shards.len());
            while let Some((expires, number)) = shard.queues.next_to_expire() {
                if expires > now || budget == 0 {
                    has_more |= expires <= now;
                    self.schedule(expires.max(now + 1));
                    break;
                }
                self.remove(&mut shard, number);
                (removed, budget) = (removed + 1, budget - 1);
            }
        }
        if self.release_surplus() || has_more {
            self.deadline.0.fetch_min(now + EXPIRY_PAUSE, Relaxed);
        }
        removed
    }

    /// Releases some unused memory, and returns whether there was any.
    fn release_surplus(&self) -> bool {
        if self.shards.iter().any(|shard| shard.0.lock().queues.release_surplus()) {
            return true;
        }
        // Everywhere else only one shard is locked at a time, so this cannot deadlock.
        let mut shards: [_; MAX_SHARDS] =
            std::array::from_fn(|id| self.shards.get(id).map(|shard| shard.0.lock()));
        let (length, peak) = shards.iter_mut().flatten().fold((0, 0), |(length, peak), shard| {
            (shard.len().max(length), shard.take_peak().max(peak))
        });
        self.index.release_surplus(length as usize, peak as usize)
    }

    /// Calls `visit` for each connection. One that exists during the whole call is visited at least
    /// once, and is visited again only if others are removed meanwhile. `visit` runs under a lock
    /// that workers need, so it must be quick.
    pub fn for_each(&self, now: u64, mut visit: impl FnMut(&Entry)) {
        self.walk(now, |entry| {
            visit(entry);
            false
        });
    }

    /// Removes the connections that `is_selected` accepts, and returns their number.
    pub fn flush(&self, now: u64, is_selected: impl FnMut(&Entry) -> bool) -> usize {
        let removed = self.walk(now, is_selected);
        while self.release_surplus() {}
        removed
    }

    /// A removal moves a shard's last connection down, so a walk from the top misses none.
    fn walk(&self, now: u64, mut should_remove: impl FnMut(&Entry) -> bool) -> usize {
        let mut removed = 0;
        for shard in &self.shards {
            let mut shard: MutexGuard<'_, Shard> = shard.0.lock();
            let mut number = shard.len();
            while number > 0 {
                let connection = shard.queues.get(number);
                if now < connection.expires
                    && should_remove(&Entry::new(now, &shard.key(&self.index, number), connection))
                {
                    self.remove(&mut shard, number);
                    removed += 1;
                }
                if number.is_multiple_of(VISITS_PER_LOCK) {
                    MutexGuard::bump(&mut shard);
                }
                number = (number - 1).min(shard.len());
            }
        }
        removed
    }
}
