//! The connection table, its timers and its bounds. No connection is locked under a shard's lock.

use std::{hash::BuildHasher, sync::Arc};

use super::{
    Shared, Tuple,
    cookie::{self, Cookies},
};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, Timed, TimerQueue},
    },
    transport::Failure,
};

/// The most connections of one shard whose handshake is not complete. Further ones get cookies.
const MAX_HALF_OPEN: usize = 128;

/// What the table must know of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    HalfOpen,
    Open,
    TimeWait,
    Over,
}

/// Why a connection was not added.
pub(super) enum Refused {
    Exists,
    Full,
}

pub(crate) struct Connections {
    shards: Box<[Timed<Shard>]>,
    hasher: std::hash::RandomState,
    pub(super) cookies: Cookies,
}

impl Connections {
    pub fn new(shards: usize, limit: usize) -> Self {
        let shard = |_| Timed::new(Shard { limit: limit.div_ceil(shards), ..Shard::default() });
        let shards = (0..shards).map(shard).collect();
        Self { shards, hasher: Default::default(), cookies: Cookies::default() }
    }

    /// The number of a connection's shard, which is also that of its first worker.
    pub(super) fn place_of(&self, tuple: &Tuple) -> usize {
        match self.shards.len() {
            1 => 0,
            shards => self.hasher.hash_one(tuple) as usize % shards,
        }
    }

    pub(super) fn get(&self, tuple: &Tuple) -> Option<Arc<Shared>> {
        self.shards[self.place_of(tuple)].lock().connections.get(tuple).cloned()
    }

    /// Whether a SYN is to be answered with a cookie, because many handshakes are unfinished.
    pub(super) fn needs_cookie(&self, now: Instant, tuple: &Tuple) -> bool {
        let mut shard = self.shards[self.place_of(tuple)].lock();
        let crowded = shard.half_open.len() >= (shard.limit / 2).clamp(1, MAX_HALF_OPEN);
        if crowded {
            shard.cookies_until = now + cookie::LIFETIME;
        }
        crowded
    }

    /// Whether a cookie may be out. At other times none can be guessed.
    pub(super) fn expects_cookies(&self, now: Instant, tuple: &Tuple) -> bool {
        self.shards[self.place_of(tuple)].lock().cookies_until > now
    }

    /// Adds a connection. Says whether a half-open one had to give way.
    pub(super) fn insert(
        &self,
        new: &Arc<Shared>,
        half_open_since: Option<Instant>,
    ) -> Result<bool, Refused> {
        let mut shard = self.shards[self.place_of(&new.tuple)].lock();
        if shard.connections.contains_key(&new.tuple) {
            return Err(Refused::Exists);
        }
        let evicted = shard.make_room()?;
        shard.connections.insert(new.tuple, new.clone());
        if let Some(now) = half_open_since {
            shard.half_open.insert(new.tuple, now, ());
        }
        drop(shard);
        Ok(evicted.is_some_and(|(evicted, standing)| {
            evicted.end(Failure::Aborted);
            standing == Standing::HalfOpen
        }))
    }

    /// Records a connection's standing, and when its timer is `due`.
    pub(super) fn file(
        &self,
        now: Instant,
        shared: &Arc<Shared>,
        standing: Standing,
        due: Instant,
    ) {
        let tuple = shared.tuple;
        let mut shard = self.shards[self.place_of(&tuple)].lock();
        if !shard.connections.get(&tuple).is_some_and(|known| Arc::ptr_eq(known, shared)) {
            return;
        }
        match standing {
            Standing::Over => return drop(shard.remove(tuple)),
            Standing::TimeWait if !shard.time_wait.contains(&tuple) => {
                shard.time_wait.insert(tuple, now, ());
            }
            Standing::Open => _ = shard.half_open.remove(&tuple),
            Standing::HalfOpen | Standing::TimeWait => {}
        }
        shard.timers.insert(tuple, due, ());
    }

    /// Records that a handshake is complete.
    pub(super) fn note_open(&self, tuple: &Tuple) {
        self.shards[self.place_of(tuple)].lock().half_open.remove(tuple);
    }

    /// Takes out the timer of one connection that is due.
    pub(super) fn pop_due(&self, now: Instant) -> Option<Arc<Shared>> {
        let first = self.shards.iter().min_by_key(|shard| shard.deadline());
        let mut shard = first.filter(|shard| shard.deadline() <= now)?.lock();
        let (tuple, ()) = shard.timers.pop_due(now)?;
        shard.connections.get(&tuple).cloned()
    }

    pub fn deadline(&self) -> Instant {
        self.shards.iter().map(Timed::deadline).fold(Instant::NEVER, Instant::min)
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().connections.len()).sum()
    }

    pub fn all(&self) -> impl Iterator<Item = Arc<Shared>> {
        self.shards
            .iter()
            .flat_map(|it| it.lock().connections.values().cloned().collect::<Vec<_>>())
    }

    /// Empties the table for good: it has no room afterwards.
    pub fn take_all(&self) -> impl Iterator<Item = Arc<Shared>> {
        self.shards.iter().flat_map(|it| std::mem::take(&mut *it.lock()).connections.into_values())
    }
}

#[derive(Default)]
struct Shard {
    connections: std::collections::HashMap<Tuple, Arc<Shared>>,
    timers: TimerQueue<Tuple>,
    /// Those that give way when the table is full, by when they became so.
    half_open: TimerQueue<Tuple>,
    time_wait: TimerQueue<Tuple>,
    limit: usize,
    cookies_until: Instant,
}

impl Shard {
    /// Makes room for one more, and gives the one that had to go.
    fn make_room(&mut self) -> Result<Option<(Arc<Shared>, Standing)>, Refused> {
        let (list, standing) = if self.connections.len() < self.limit {
            return Ok(None);
        } else if self.time_wait.len() > 0 {
            (&mut self.time_wait, Standing::TimeWait)
        } else {
            (&mut self.half_open, Standing::HalfOpen)
        };
        let (oldest, ()) = list.pop_first().ok_or(Refused::Full)?;
        Ok(self.remove(oldest).map(|evicted| (evicted, standing)))
    }

    fn remove(&mut self, tuple: Tuple) -> Option<Arc<Shared>> {
        for list in [&mut self.timers, &mut self.half_open, &mut self.time_wait] {
            list.remove(&tuple);
        }
        self.connections.remove(&tuple)
    }
}

impl Deadline for Shard {
    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
