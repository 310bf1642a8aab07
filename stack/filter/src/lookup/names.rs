//! Turns interface names into numbers, so that they are matched like any other field.
//!
//! In alphabetical order, the names that a wildcard matches are a range. The ends of all the rules'
//! ranges cut the order into intervals, and a name's *position* is the number of its interval.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::{Intervals, MISS, Range};
use crate::{
    Packet,
    model::{Name, Value},
};

/// The position of every name that no rule matches.
const UNMATCHED: u16 = 0;

/// The interface names of a rule set, and the positions of each interface slot.
pub(crate) struct Names {
    /// The sorted starts of the intervals from position 1 on.
    starts: Vec<Vec<u8>>,
    matched: Intervals,
    /// The positions of each slot's two names, in the two halves of a word.
    slots: Box<[AtomicU32]>,
}

impl Names {
    /// Takes distinct names, of which there must be fewer than 2^15.
    pub fn new(names: &[&Name]) -> Self {
        let mut starts: Vec<_> = names.iter().flat_map(|it| bounds(it)).collect();
        starts.sort_unstable();
        starts.dedup();
        let slots = (0..=Packet::LOOPBACK).map(|_| AtomicU32::new(0)).collect();
        let mut this = Self { starts, matched: Intervals(Vec::new()), slots };
        this.matched = Intervals::new(names.iter().map(|it| (this.range(it), 0)));
        this.bind(Packet::NO_INTERFACE, &[""]);
        this.bind(Packet::LOOPBACK, &["lo"]);
        this
    }

    /// Returns the numbers or the positions that one of the rule set's values stands for.
    pub fn range_of(&self, value: &Value) -> Range {
        match value {
            Value::Range(low, high) => (*low, *high),
            Value::Name(name) => self.range(name),
        }
    }

    fn range(&self, name: &Name) -> Range {
        let [start, end] = bounds(name).map(|it| self.position(&it) as u128);
        (start, end - 1)
    }

    /// Records the first two of `names` that some rule matches.
    pub fn bind(&self, slot: u16, names: &[&str]) {
        let is_matched = |&position: &usize| {
            let intervals = &self.matched.0;
            intervals[intervals.partition_point(|it| it.0 <= position as u128) - 1].1 != MISS
        };
        let mut positions = names.iter().map(|it| self.position(it.as_bytes())).filter(is_matched);
        let first = positions.next().unwrap_or(UNMATCHED.into());
        let second = positions.next().unwrap_or(first);
        self.slots[usize::from(slot)].store((second << 16 | first) as u32, Relaxed);
    }

    /// Returns the positions of a slot's names in the two halves of a word. The halves are equal
    /// unless the rules distinguish the interface's name from its device's.
    #[inline]
    pub fn positions(&self, slot: u16) -> u32 {
        self.slots.get(usize::from(slot)).map_or(0, |it| it.load(Relaxed))
    }

    fn position(&self, name: &[u8]) -> usize {
        self.starts.partition_point(|start| start.as_slice() <= name)
    }
}

/// Returns the first name that matches, and the first after it that does not. No text in UTF-8 has
/// the byte 0xff.
fn bounds(name: &Name) -> [Vec<u8>; 2] {
    let text = name.text.as_bytes();
    [text.to_vec(), [text, if name.is_wildcard { &[0xff] } else { &[0] }].concat()]
}
