//! The packets that start a connection, change its state or report an error about it.

use std::{fmt, sync::atomic::Ordering::Relaxed};

use super::Tracker;
use crate::{
    base::{
        ct::{Ct, Direction, State},
        key::Key,
    },
    packet::{self, Content, Packet},
    protocol::{Connection, Outcome},
    table::Shard,
};

/// The result of tracking a packet.
#[derive(Debug, Clone, Copy)]
pub struct Tracked {
    /// What the rules see.
    pub ct: Ct,
    /// The connection that the packet starts.
    pub unconfirmed: Option<Unconfirmed>,
}

impl From<Ct> for Tracked {
    fn from(ct: Ct) -> Self {
        Self { ct, unconfirmed: None }
    }
}

/// A connection that is not yet in the table. Give it to [`Tracker::confirm`] once its first packet
/// has passed all rules, and discard it otherwise.
#[derive(Debug, Clone, Copy)]
pub struct Unconfirmed {
    key: Key,
    connection: Connection,
}

/// How a connection got its place in the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Confirmed {
    /// There was room.
    Created,
    /// Another connection was evicted for it.
    Evicted,
    /// Another packet had created it in the meantime.
    Existed,
}

/// The table is full of connections that cannot be evicted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TableFull;

impl fmt::Display for TableFull {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the connection table is full")
    }
}

impl std::error::Error for TableFull {}

impl Tracker {
    /// Returns a packet's state, and applies the packet to its connection. Call it once for each
    /// packet.
    ///
    /// `is_intact` gets the upper-layer protocol and its bytes, and returns whether their checksum
    /// is right. It is not called for the packets that [`Self::lookup_batch`] finds.
    pub fn track(
        &self,
        now: u64,
        packet: &[u8],
        is_intact: impl FnOnce(u8, &[u8]) -> bool,
    ) -> Tracked {
        if let Some(ct) = self.lookup(now, packet) {
            return ct.into();
        }
        Packet::parse(packet)
            .filter(|it| !it.has_checksum() || is_intact(it.protocol, it.upper_layer))
            .and_then(|packet| self.classify(now, &packet, true))
            .unwrap_or(Ct::INVALID.into())
    }

    /// Returns the state that a packet with a right checksum would get, and changes nothing.
    pub fn peek(&self, now: u64, packet: &[u8]) -> Ct {
        let tracked = Packet::parse(packet).and_then(|packet| self.classify(now, &packet, false));
        tracked.map_or(Ct::INVALID, |it| it.ct)
    }

    /// Returns `None` for an invalid packet.
    fn classify(&self, now: u64, packet: &Packet<'_>, may_change: bool) -> Option<Tracked> {
        let key = match &packet.content {
            Content::Untracked => return Some(Ct::UNTRACKED.into()),
            Content::Flow(key) | Content::Quote(key) => key,
        };
        let (hash, segment) = (self.index.hash(key), packet.segment());
        let mut shard = self.shard(hash).lock();
        let found = shard.find(&self.index, key, hash);
        let found = found.filter(|(number, _)| now < shard.queues.get(*number).expires);
        if let Content::Quote(_) = packet.content {
            // An error neither refreshes nor ends the connection (RFC 6092 REC-19).
            let (number, quoted) = found?;
            let status = shard.queues.get(number).status;
            return Some(Ct { state: State::Related, direction: quoted.reversed(), status }.into());
        }
        if let Some((number, direction)) = found {
            let mut connection = *shard.queues.get(number);
            let outcome = connection.apply(now, direction, segment.as_ref());
            match outcome {
                Outcome::Invalid => return None,
                _ if !may_change => {}
                Outcome::Valid => self.replace(&mut shard, number, &connection),
                Outcome::Ended | Outcome::Reopened => self.remove(&mut shard, number),
            }
            if outcome != Outcome::Reopened {
                return Some(Ct::of_connection(direction, connection.status).into());
            }
        }
        drop(shard);
        let connection = Connection::start(now, packet.protocol, segment.as_ref())
            .filter(|_| packet::may_start_connection(key.ports))?;
        let unconfirmed = Some(Unconfirmed { key: *key, connection });
        Some(Tracked { ct: Ct::of_connection(Direction::Original, 0), unconfirmed })
    }

    /// Enters a connection into the table. If that fails, its packet must be dropped.
    pub fn confirm(&self, now: u64, unconfirmed: Unconfirmed) -> Result<Confirmed, TableFull> {
        let Unconfirmed { key, mut connection } = unconfirmed;
        let hash = self.index.hash(&key);
        let mut shard = self.shard(hash).lock();
        if let Some((number, direction)) = shard.find(&self.index, &key, hash) {
            let mut existing = *shard.queues.get(number);
            if now < existing.expires {
                // Both ends may have sent their first datagram at once, to different workers.
                if existing.tcp_state().is_none() {
                    existing.apply(now, direction, None);
                    self.replace(&mut shard, number, &existing);
                }
                return Ok(Confirmed::Existed);
            }
            self.remove(&mut shard, number);
        }
        let confirmed = self.make_room(now, &mut shard)?;
        connection.status |= Ct::CONFIRMED;
        shard.insert(&self.index, &key, hash, &connection);
        self.schedule(connection.expires);
        Ok(confirmed)
    }

    /// Counts one more connection, or removes one whose place in the count the new one takes.
    fn make_room(&self, now: u64, shard: &mut Shard) -> Result<Confirmed, TableFull> {
        let one_more = |count| (count < self.limit).then_some(count + 1);
        if !shard.queues.is_full() && self.count.0.fetch_update(Relaxed, Relaxed, one_more).is_ok()
        {
            return Ok(Confirmed::Created);
        }
        let (number, confirmed) = match shard.queues.next_to_expire() {
            Some((expires, number)) if expires <= now => (number, Confirmed::Created),
            _ => (shard.queues.victim().ok_or(TableFull)?, Confirmed::Evicted),
        };
        shard.remove(&self.index, number);
        Ok(confirmed)
    }
}
