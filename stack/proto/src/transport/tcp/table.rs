//! The connection table, its timers and its bounds. No connection is locked under a shard's lock.

use std::{hash::BuildHasher, sync::Arc};

use hashbrown::HashMap;
use rand::Rng;
use sixhop_tcp::{Budget, COOKIE_LIFETIME, Secret, Setup};

use super::{Shared, tuple::Tuple};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, Timed, TimerQueue},
    },
    config::Limits,
    transport::Failure,
};

/// The most half-open connections in one shard. Further SYNs are answered with cookies.
const MAX_HALF_OPEN: usize = 128;

/// The part of a connection's state that the table must know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum TableState {
    HalfOpen,
    Open,
    TimeWait,
    Closed,
}

/// Why a connection was not added.
pub(super) enum Refused {
    Exists,
    Full,
}

/// All TCP connections of a node, and the secret and the memory that they share.
pub(crate) struct Connections {
    shards: Box<[Timed<Shard>]>,
    /// The key of the hash that chooses a shard.
    shard_key: Secret,
    /// The key of initial sequence numbers, timestamp offsets and SYN cookies.
    secret: Secret,
    budget: Arc<Budget>,
}

impl Connections {
    pub fn new(shards: usize, limits: &Limits, rng: &mut impl Rng) -> Self {
        let mut secret = || Secret::new(rng.random());
        let limit = limits.connections.div_ceil(shards);
        Self {
            shards: (0..shards).map(|_| Timed::new(Shard::new(limit, secret()))).collect(),
            shard_key: secret(),
            secret: secret(),
            budget: Budget::new(limits.tcp_buffer_megabytes.saturating_mul(1 << 20)),
        }
    }

    /// Returns what a new connection with this tuple needs.
    pub(super) fn setup(&self, tuple: &Tuple) -> Setup<'_> {
        Setup { secret: self.secret.derive(tuple), budget: &self.budget }
    }

    /// Returns the index of a connection's shard, which is also that of its first worker.
    pub(super) fn shard_of(&self, tuple: &Tuple) -> usize {
        match self.shards.len() {
            1 => 0,
            shards => self.shard_key.hash_one(tuple) as usize % shards,
        }
    }

    pub(super) fn get(&self, tuple: &Tuple) -> Option<Arc<Shared>> {
        self.shards[self.shard_of(tuple)].lock().connections.get(tuple).cloned()
    }

    /// Whether a SYN is to be answered with a cookie, because many handshakes are unfinished.
    pub(super) fn needs_cookie(&self, now: Instant, tuple: &Tuple) -> bool {
        let mut shard = self.shards[self.shard_of(tuple)].lock();
        let crowded = shard.half_open.len() >= (shard.limit / 2).clamp(1, MAX_HALF_OPEN);
        if crowded {
            shard.cookies_until = now + COOKIE_LIFETIME;
        }
        crowded
    }

    /// Whether a valid cookie may exist. At other times none is accepted, so none can be guessed.
    pub(super) fn expects_cookies(&self, now: Instant, tuple: &Tuple) -> bool {
        self.shards[self.shard_of(tuple)].lock().cookies_until > now
    }

    /// Adds a connection. Returns whether a half-open connection was evicted for it.
    pub(super) fn insert(
        &self,
        new: &Arc<Shared>,
        half_open_since: Option<Instant>,
    ) -> Result<bool, Refused> {
        let mut shard = self.shards[self.shard_of(&new.tuple)].lock();
        if shard.connections.contains_key(&new.tuple) {
            return Err(Refused::Exists);
        }
        let evicted = shard.make_room()?;
        shard.connections.insert(new.tuple, new.clone());
        if let Some(now) = half_open_since {
            shard.half_open.insert(new.tuple, now, ());
        }
        drop(shard);
        Ok(evicted.is_some_and(|(evicted, state)| {
            evicted.end(Failure::Aborted);
            state == TableState::HalfOpen
        }))
    }

    /// Records a connection's state, and when its timer is `due`.
    pub(super) fn update(
        &self,
        now: Instant,
        shared: &Arc<Shared>,
        state: TableState,
        due: Instant,
    ) {
        let tuple = shared.tuple;
        let mut shard = self.shards[self.shard_of(&tuple)].lock();
        if !shard.connections.get(&tuple).is_some_and(|known| Arc::ptr_eq(known, shared)) {
            return;
        }
        match state {
            TableState::Closed => return drop(shard.remove(tuple)),
            TableState::TimeWait if !shard.time_wait.contains(&tuple) => {
                shard.time_wait.insert(tuple, now, ());
            }
            TableState::Open => _ = shard.half_open.remove(&tuple),
            TableState::HalfOpen | TableState::TimeWait => {}
        }
        shard.timers.insert(tuple, due, ());
    }

    /// Records that a handshake is complete.
    pub(super) fn note_open(&self, tuple: &Tuple) {
        self.shards[self.shard_of(tuple)].lock().half_open.remove(tuple);
    }

    /// Removes one timer that is due, and returns its connection.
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

    /// Removes all connections. The table accepts none afterwards.
    pub fn take_all(&self) -> impl Iterator<Item = Arc<Shared>> {
        let take = |shard: &mut Shard| std::mem::replace(shard, Shard::new(0, self.shard_key));
        self.shards.iter().flat_map(move |shard| take(&mut shard.lock()).connections.into_values())
    }
}

/// The connections whose tuples hash to one index.
struct Shard {
    connections: HashMap<Tuple, Arc<Shared>, Secret>,
    timers: TimerQueue<Tuple>,
    /// The connections that may be evicted, by the time at which they entered their state.
    half_open: TimerQueue<Tuple>,
    time_wait: TimerQueue<Tuple>,
    limit: usize,
    cookies_until: Instant,
}

impl Shard {
    fn new(limit: usize, hash_key: Secret) -> Self {
        Self {
            connections: HashMap::with_hasher(hash_key),
            timers: TimerQueue::default(),
            half_open: TimerQueue::default(),
            time_wait: TimerQueue::default(),
            limit,
            cookies_until: Instant::START,
        }
    }

    /// Makes room for one more connection. Returns the connection that was evicted, if any.
    fn make_room(&mut self) -> Result<Option<(Arc<Shared>, TableState)>, Refused> {
        let (list, state) = if self.connections.len() < self.limit {
            return Ok(None);
        } else if self.time_wait.len() > 0 {
            (&mut self.time_wait, TableState::TimeWait)
        } else {
            (&mut self.half_open, TableState::HalfOpen)
        };
        let (oldest, ()) = list.pop_first().ok_or(Refused::Full)?;
        Ok(self.remove(oldest).map(|evicted| (evicted, state)))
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
