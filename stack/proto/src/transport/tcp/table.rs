//! The connection table, its timers and its bounds.

use std::hash::BuildHasher;

use super::{Connection, Tuple};
use crate::{
    counters::{DropReason, Event},
    hash::WireMap,
    pipeline::Lane,
    schedule::{Deadline, Schedule, Timed},
    time::Instant,
};

/// The most connections of one shard whose handshake is not complete. The oldest makes room.
const MAX_HALF_OPEN: usize = 512;

pub(crate) struct Connections {
    shards: Box<[Timed<Shard>]>,
    hasher: std::hash::RandomState,
}

impl Connections {
    pub fn new(shards: usize, limit: usize) -> Self {
        let shard = |_| Timed::new(Shard { limit: limit.div_ceil(shards), ..Shard::default() });
        Self { shards: (0..shards).map(shard).collect(), hasher: Default::default() }
    }

    pub(super) fn shard_of(&self, tuple: &Tuple) -> &Timed<Shard> {
        match &self.shards[..] {
            [only] => only,
            shards => &shards[self.hasher.hash_one(tuple) as usize % shards.len()],
        }
    }

    pub(super) fn shards(&self) -> impl Iterator<Item = &Timed<Shard>> {
        self.shards.iter()
    }

    pub fn deadline(&self) -> Instant {
        self.shards().map(Timed::deadline).fold(Instant::NEVER, Instant::min)
    }

    pub fn len(&self) -> usize {
        self.shards().map(|shard| shard.lock().connections.len()).sum()
    }
}

#[derive(Default)]
pub(super) struct Shard {
    connections: WireMap<Tuple, Box<Connection>>,
    timers: Schedule<Tuple>,
    /// By when they began.
    half_open: Schedule<Tuple>,
    limit: usize,
}

impl Shard {
    pub fn contains(&self, tuple: &Tuple) -> bool {
        self.connections.contains_key(tuple)
    }

    pub fn get_mut(&mut self, tuple: &Tuple) -> Option<&mut Connection> {
        self.connections.get_mut(tuple).map(|connection| &mut **connection)
    }

    /// Makes room for one more. Only a half-open connection gives way.
    pub fn make_room(&mut self, lane: &Lane<'_>) -> Result<(), DropReason> {
        if self.connections.len() >= self.limit || self.half_open.len() >= MAX_HALF_OPEN {
            let (oldest, ()) = self.half_open.pop_first().ok_or(DropReason::ConnectionsFull)?;
            self.remove(oldest);
            lane.counters.event(Event::ConnectionsEvicted);
        }
        Ok(())
    }

    pub fn insert(&mut self, now: Instant, tuple: Tuple, connection: Connection) {
        self.connections.insert(tuple, Box::new(connection));
        self.half_open.insert(tuple, now, ());
    }

    fn remove(&mut self, tuple: Tuple) {
        self.connections.remove(&tuple);
        self.timers.remove(&tuple);
        self.half_open.remove(&tuple);
    }

    /// Lets a connection do what it can, and then sets its timer or removes it.
    pub fn run(&mut self, lane: &mut Lane<'_>, tuple: Tuple) {
        let Some(connection) = self.connections.get_mut(&tuple) else { return };
        let Some(due) = connection.run(lane) else { return self.remove(tuple) };
        if !connection.is_half_open() {
            self.half_open.remove(&tuple);
        }
        self.timers.insert(tuple, due, ());
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Tuple> {
        self.timers.pop_due(now).map(|(tuple, ())| tuple)
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Connection> + use<> {
        self.timers.clear();
        self.half_open.clear();
        std::mem::take(&mut self.connections).into_values().map(|connection| *connection)
    }
}

impl Deadline for Shard {
    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
