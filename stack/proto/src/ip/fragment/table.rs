//! The packets that are being reassembled, and the order in which they are evicted. All workers
//! share this table.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    time::Duration,
};

use super::reassembly::Partial;
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
    },
    config::InterfaceId,
};

const TIMEOUT: Duration = Duration::from_secs(60);
/// When the table is full, a source that has this many packets in it loses one of its own.
const FAIR_SHARE: usize = 8;

/// What the fragments of one packet have in common (RFC 8200 §4.5).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub identification: u32,
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub zone: Option<InterfaceId>,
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
}

impl Reassembler {
    /// Makes room for `key`, and returns whether a packet was evicted. The victim is the packet
    /// that has waited longest for a fragment. If a source exceeds its share, the victim is one of
    /// that source's.
    pub(super) fn make_room(&mut self, limit: usize, key: Key) -> bool {
        if self.packets.len() < limit || self.packets.contains(&key) {
            return false;
        }
        let has_its_share =
            |source: &Ipv6Addr| self.turns_of(*source).nth(FAIR_SHARE - 1).is_some();
        self.over_quota =
            [Some(key.source), self.over_quota].into_iter().flatten().find(has_its_share);
        let victim = match self.over_quota {
            Some(source) => self.turns_of(source).next().and_then(|turn| self.by_turn.get(&turn)),
            None => self.by_turn.values().next(),
        };
        victim.copied().inspect(|victim| self.remove(*victim)).is_some()
    }

    /// Returns the packet to which a new fragment belongs, and creates it if necessary.
    pub(super) fn touch(&mut self, now: Instant, key: Key) -> Option<&mut Option<Partial>> {
        match self.packets.get(&key) {
            Some(&(turn, _)) => self.unlist(key, turn),
            None => self.packets.insert(key, now + TIMEOUT, (0, Some(Partial::default()))),
        }
        self.last_turn += 1;
        self.by_turn.insert(self.last_turn, key);
        self.by_source.insert((key.source, self.last_turn));
        let (turn, partial) = self.packets.get_mut(&key)?;
        *turn = self.last_turn;
        Some(partial)
    }

    pub(super) fn remove(&mut self, key: Key) {
        if let Some((turn, _)) = self.packets.remove(&key) {
            self.unlist(key, turn);
        }
    }

    /// Removes and returns a packet whose reassembly has timed out.
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<Option<Partial>> {
        let (key, (turn, partial)) = self.packets.pop_due(now)?;
        self.unlist(key, turn);
        Some(partial)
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
