//! The public calls.

mod fast_path;
mod maintenance;
mod slow_path;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

pub use maintenance::Entry;
use parking_lot::Mutex;
pub use slow_path::{Confirmed, TableFull, Tracked, Unconfirmed};

use crate::{
    base::timeout::SECOND,
    protocol::Connection,
    table::{Index, MAX_SHARDS, Shard},
};

/// The default number of connections, which is Linux's on a machine with over 4 GB of memory.
pub const DEFAULT_LIMIT: usize = 262_144;
/// Shards are at least this large, so that the hash fills them evenly.
const MIN_SHARD_SIZE: usize = 4096;

/// Keeps a value that is often written off the cache lines of those that are only read.
#[repr(align(128))]
struct CachePadded<T>(T);

/// A bounded table of connections, which all workers share.
pub struct Tracker {
    index: Index,
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    limit: usize,
    count: CachePadded<AtomicUsize>,
    deadline: CachePadded<AtomicU64>,
}

impl Tracker {
    /// The greatest limit.
    pub const MAX_CONNECTIONS: usize = 1 << 26;

    /// Returns a table for up to `limit` connections. It takes memory only for those that it holds.
    /// `secret` must be random.
    pub fn new(limit: usize, secret: [u64; 4]) -> Self {
        let limit = limit.min(Self::MAX_CONNECTIONS);
        let shards = 1 << (limit / MIN_SHARD_SIZE).clamp(1, MAX_SHARDS).ilog2();
        // An eighth is eight standard deviations of the smallest shard's length.
        let capacity = (limit + limit / 8).div_ceil(shards);
        Self {
            index: Index::new(shards, capacity, secret),
            shards: (0..shards)
                .map(|id| CachePadded(Mutex::new(Shard::new(id, capacity))))
                .collect(),
            limit,
            count: CachePadded(AtomicUsize::new(0)),
            deadline: CachePadded(AtomicU64::new(u64::MAX)),
        }
    }

    /// Returns the number of connections, including expired ones that are not yet removed.
    pub fn count(&self) -> usize {
        self.count.0.load(Relaxed)
    }

    /// Returns the most connections that the table holds.
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Returns the time at which to call [`Self::expire`], or `u64::MAX` if there is nothing to do.
    #[inline]
    pub fn deadline(&self) -> u64 {
        self.deadline.0.load(Relaxed)
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[self.index.shard_of(hash)].0
    }

    /// Makes the deadline no later than the first whole second from `time` on.
    fn schedule(&self, time: u64) {
        let time = time.checked_next_multiple_of(SECOND).unwrap_or(u64::MAX);
        if time < self.deadline() {
            self.deadline.0.fetch_min(time, Relaxed);
        }
    }

    fn replace(&self, shard: &mut Shard, number: u32, connection: &Connection) {
        shard.replace(&self.index, number, connection);
        self.schedule(connection.expires);
    }

    fn remove(&self, shard: &mut Shard, number: u32) {
        shard.remove(&self.index, number);
        self.count.0.fetch_sub(1, Relaxed);
    }
}
