//! The SACK scoreboard: what has been sent and is not known to have arrived.
//!
//! Data leaves the scoreboard when it is acknowledged, cumulatively or selectively. What remains is
//! either in flight or marked lost. Apart from timeouts, every operation takes logarithmic time
//! for each entry that it changes.

use std::collections::{BTreeMap, BTreeSet};

use crate::base::{
    sequence::{Sequence, Span, length},
    time::Instant,
};

/// The scoreboard may have this many entries, and one more for each [`BYTES_PER_ENTRY`]
/// outstanding. This bounds what tiny writes and tiny SACK blocks can cost.
const FREE_ENTRIES: u64 = 128;
pub const BYTES_PER_ENTRY: u64 = 256;

/// The latest transmission of some contiguous data. One entry covers a whole GSO packet until an
/// acknowledgment splits it.
#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub start: Sequence,
    pub end: Sequence,
    pub sent_at: Instant,
    /// The data in its largest segment.
    pub segment_size: u16,
    pub is_retransmission: bool,
    pub is_lost: bool,
}

impl Entry {
    pub fn span(&self) -> Span {
        self.start..self.end
    }

    /// Returns the key that sorts entries in the order in which they were sent (RFC 8985 §6.2).
    pub fn order(&self) -> (Instant, Sequence) {
        (self.sent_at, self.end)
    }
}

/// The unacknowledged data, indexed by sequence number and by time.
#[derive(Default)]
pub struct Scoreboard {
    /// By their ends.
    entries: BTreeMap<Sequence, Entry>,
    /// The [`Entry::order`] of the entries in flight.
    in_flight: BTreeSet<(Instant, Sequence)>,
    /// The ends of the lost entries.
    lost: BTreeSet<Sequence>,
    bytes_in_flight: u64,
    bytes_lost: u64,
    last_sent_at: Instant,
}

impl Scoreboard {
    pub fn bytes_in_flight(&self) -> u64 {
        self.bytes_in_flight
    }

    pub fn bytes_lost(&self) -> u64 {
        self.bytes_lost
    }

    pub fn last_sent_at(&self) -> Instant {
        self.last_sent_at
    }

    pub fn is_full(&self, outstanding: &Span) -> bool {
        self.entries.len() as u64 >= FREE_ENTRIES + length(outstanding) / BYTES_PER_ENTRY
    }

    fn insert(&mut self, entry: Entry) {
        if entry.start >= entry.end {
            return;
        }
        if entry.is_lost {
            self.lost.insert(entry.end);
            self.bytes_lost += length(&entry.span());
        } else {
            self.in_flight.insert(entry.order());
            self.bytes_in_flight += length(&entry.span());
        }
        self.entries.insert(entry.end, entry);
    }

    /// Removes and returns the lowest entry within `span`, splitting an entry that crosses an edge.
    pub fn take_first(&mut self, span: &Span) -> Option<Entry> {
        let (_, &entry) = self.entries.range(span.start + 1..).next()?;
        let (start, end) = (entry.start.max(span.start), entry.end.min(span.end));
        if start >= end {
            return None;
        }
        self.entries.remove(&entry.end);
        if entry.is_lost {
            self.lost.remove(&entry.end);
            self.bytes_lost -= length(&entry.span());
        } else {
            self.in_flight.remove(&entry.order());
            self.bytes_in_flight -= length(&entry.span());
        }
        self.insert(Entry { end: start, ..entry });
        self.insert(Entry { start: end, ..entry });
        Some(Entry { start, end, ..entry })
    }

    /// Records that `span` has been sent.
    pub fn on_send(
        &mut self,
        now: Instant,
        span: &Span,
        segment_size: u16,
        is_retransmission: bool,
    ) {
        while is_retransmission && self.take_first(span).is_some() {}
        // Distinct times keep the order of transmissions that share one reading of the clock.
        self.last_sent_at = now.max(Instant(self.last_sent_at.0 + 1));
        self.insert(Entry {
            start: span.start,
            end: span.end,
            sent_at: self.last_sent_at,
            segment_size: length(span).min(segment_size.into()) as u16,
            is_retransmission,
            is_lost: false,
        });
    }

    /// Marks everything within `span` as lost.
    pub fn mark_lost(&mut self, mut span: Span) {
        while let Some(entry) = self.take_first(&span) {
            self.insert(Entry { is_lost: true, ..entry });
            span.start = entry.end;
        }
    }

    /// Sets the lost mark of each entry to what `is_lost` returns for it.
    pub fn remark(&mut self, is_lost: impl Fn(&Entry) -> bool) {
        let old = std::mem::take(self);
        self.last_sent_at = old.last_sent_at;
        for entry in old.entries.into_values() {
            self.insert(Entry { is_lost: is_lost(&entry), ..entry });
        }
    }

    /// Forgets all SACK information and marks `outstanding` as lost (RFC 2018 §8).
    pub fn reset(&mut self, now: Instant, outstanding: &Span) {
        self.on_send(now, outstanding, 0, true);
        self.mark_lost(outstanding.clone());
    }

    /// Returns the entries in the order of their sequence numbers.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.values()
    }

    /// Returns the entry in flight that was sent first.
    pub fn oldest_in_flight(&self) -> Option<Entry> {
        self.in_flight.first().map(|(_, end)| self.entries[end])
    }

    /// Returns the lowest contiguous lost data, up to `limit` bytes of it.
    pub fn first_lost(&self, limit: u64) -> Option<Span> {
        let mut lost = self.lost.iter().map(|end| &self.entries[end]);
        let Span { start, mut end } = lost.next()?.span();
        while let Some(next) = lost.next().filter(|it| it.start == end && end - start < limit) {
            end = next.end;
        }
        Some(start..end.min(start + limit))
    }

    /// Frees the nodes that empty trees keep.
    pub fn release_memory(&mut self) {
        if self.entries.is_empty() {
            *self = Self { last_sent_at: self.last_sent_at, ..Self::default() };
        }
    }
}
