//! The packets that are being reassembled, and the order in which they are evicted. All workers
//! share this table.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::Duration,
};

use super::partial::{Arrival, Partial};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
    },
    config::InterfaceId,
    counters::{DropReason, Origin},
    trace::PacketTrace,
};

const TIMEOUT: Duration = Duration::from_secs(60);
/// When the table is full, a source that has this many packets in it loses one of its own.
const FAIR_SHARE: usize = 8;
/// The memory that a packet takes in the table, besides its fragments.
const PACKET_OVERHEAD: usize = 1024;

/// What the fragments of one packet have in common (RFC 8200 §4.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    identification: u32,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    zone: Option<InterfaceId>,
    is_originated: bool,
}

impl Key {
    pub fn new(arrival: &Arrival<'_>, zone: Option<InterfaceId>, origin: Origin) -> Self {
        Self {
            identification: arrival.fragment.identification,
            source: arrival.packet.source(),
            destination: arrival.packet.destination(),
            zone,
            is_originated: origin == Origin::Local,
        }
    }

    pub fn origin(self) -> Origin {
        if self.is_originated { Origin::Local } else { Origin::Transit }
    }
}

/// The most that a table holds.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub packets: usize,
    pub bytes: usize,
}

/// The result of adding a fragment.
pub(super) struct Added {
    /// The fragment's packet, if it is now complete and so has left the table.
    pub complete: Result<Option<Partial>, DropReason>,
    /// The packet's earlier fragments, if this one has made it invalid.
    pub abandoned: Option<Partial>,
    pub evicted: Vec<(Key, Partial)>,
}

/// The position of a packet's latest fragment in the order of arrival.
type Turn = u64;

/// The packets under reassembly, which all workers share.
#[derive(Default)]
pub(crate) struct Reassembler {
    /// `None` marks a packet that was abandoned because of an overlap. Its later fragments are
    /// dropped too (RFC 5722 §4).
    packets: TimerQueue<Key, (Turn, Option<Partial>)>,
    by_turn: BTreeMap<Turn, Key>,
    by_source: BTreeSet<(Ipv6Addr, Turn)>,
    last_turn: Turn,
    /// The last source that was found to exceed its share.
    over_quota: Option<Ipv6Addr>,
    /// The sum of the packets' costs.
    cost: usize,
    received_fragments: usize,
}

impl Reassembler {
    /// Returns the number of received fragments in the table.
    pub fn received_fragments(&self) -> usize {
        self.received_fragments
    }

    /// Adds a fragment to the packet of `key`. `trace` is called only if the fragment is kept.
    pub(super) fn add(
        &mut self,
        now: Instant,
        capacity: Capacity,
        key: Key,
        arrival: &Arrival<'_>,
        trace: impl FnOnce() -> Option<PacketTrace>,
    ) -> Added {
        let evicted = self.make_room(capacity, key, arrival.cost());
        let result = self.touch(now, key).ok_or(DropReason::FragmentOverlap).and_then(|partial| {
            partial.add(arrival, trace)?;
            Ok(partial.is_complete())
        });
        let mut abandoned = None;
        match result {
            Ok(_) => {
                self.cost += arrival.cost();
                self.received_fragments += usize::from(!key.is_originated);
            }
            Err(DropReason::FragmentDuplicate) => {}
            Err(_) => {
                let partial = self.packets.get_mut(&key).and_then(|(_, partial)| partial.take());
                abandoned = partial.inspect(|partial| self.subtract(key, partial));
            }
        }
        let complete = result.map(|is_complete| is_complete.then(|| self.remove(key)).flatten());
        Added { complete, abandoned, evicted }
    }

    /// Makes room for a fragment of `key`, and returns the evicted packets. The victim is the packet
    /// that has waited longest for a fragment. If a source exceeds its share, the victim is one of
    /// that source's.
    fn make_room(&mut self, capacity: Capacity, key: Key, cost: usize) -> Vec<(Key, Partial)> {
        let mut evicted = Vec::new();
        loop {
            let packets = self.packets.len() + usize::from(!self.packets.contains(&key));
            let bytes = self.cost + cost + packets * PACKET_OVERHEAD;
            if packets <= capacity.packets && bytes <= capacity.bytes {
                return evicted;
            }
            let has_its_share =
                |source: &Ipv6Addr| self.turns_of(*source).nth(FAIR_SHARE - 1).is_some();
            self.over_quota =
                [Some(key.source), self.over_quota].into_iter().flatten().find(has_its_share);
            let victim = match self.over_quota {
                Some(source) => self.turns_of(source).next().and_then(|it| self.by_turn.get(&it)),
                None => self.by_turn.values().next(),
            };
            let Some(&victim) = victim else { return evicted };
            evicted.push((victim, self.remove(victim).unwrap_or_default()));
        }
    }

    /// Returns the packet to which a new fragment belongs, unless it was abandoned. It is created if
    /// necessary.
    fn touch(&mut self, now: Instant, key: Key) -> Option<&mut Partial> {
        match self.packets.get(&key) {
            Some(&(turn, _)) => self.unlist(key, turn),
            None => self.packets.insert(key, now + TIMEOUT, (0, Some(Partial::default()))),
        }
        self.last_turn += 1;
        self.by_turn.insert(self.last_turn, key);
        self.by_source.insert((key.source, self.last_turn));
        let (turn, partial) = self.packets.get_mut(&key)?;
        *turn = self.last_turn;
        partial.as_mut()
    }

    fn remove(&mut self, key: Key) -> Option<Partial> {
        let (turn, partial) = self.packets.remove(&key)?;
        self.unlist(key, turn);
        partial.inspect(|partial| self.subtract(key, partial))
    }

    /// Removes a packet whose reassembly has timed out, and returns it unless it was abandoned.
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<(Key, Partial)> {
        let key = self.packets.due_by(now).next()?;
        Some((key, self.remove(key)?))
    }

    fn subtract(&mut self, key: Key, partial: &Partial) {
        self.cost -= partial.cost;
        self.received_fragments -= if key.is_originated { 0 } else { partial.fragments.len() };
    }

    fn turns_of(&self, source: Ipv6Addr) -> impl Iterator<Item = Turn> {
        self.by_source.range((source, 0)..=(source, Turn::MAX)).map(|(_, turn)| *turn)
    }

    fn unlist(&mut self, key: Key, turn: Turn) {
        self.by_turn.remove(&turn);
        self.by_source.remove(&(key.source, turn));
    }
}

impl Deadline for Reassembler {
    fn deadline(&self) -> Instant {
        self.packets.deadline()
    }
}
