//! Lists of adjacent intervals: the content of leaves, in the form that the writer edits.

use std::ops::Range;

use crate::base::{
    node::{Match, Position, SLOTS, flip},
    prefix::{Keys, Window},
};

/// A range of keys that have the same longest match. It begins after the previous interval.
#[derive(Debug, Clone, Copy)]
pub struct Interval {
    pub last: u32,
    pub best: Match,
    /// A skip node for longer prefixes. Its region begins at the interval's first key, and ends
    /// within the interval.
    pub skip: Option<Position>,
}

impl Interval {
    pub fn plain(last: u32, best: Match) -> Self {
        Self { last, best, skip: None }
    }

    pub fn slots(&self) -> usize {
        1 + usize::from(self.skip.is_some())
    }
}

/// Appends the intervals of a leaf. `cover` is the longest cover on the path to the leaf.
pub fn decode(leaf: &[u32; 2 * SLOTS], cover: Match, intervals: &mut Vec<Interval>) {
    let (keys, slots) = leaf.split_at(SLOTS);
    let mut index = 0;
    // Unused slots repeat the last key.
    while index < SLOTS && (index == 0 || keys[index] != keys[index - 1]) {
        let skip = Position::in_slot(slots[index]);
        index += usize::from(skip.is_some());
        let best = cover.max(Match(slots[index]));
        intervals.push(Interval { last: flip(keys[index]), best, skip });
        index += 1;
    }
}

/// Returns the leaf for `intervals`, without the match that its parent holds as `cover`.
pub fn encode(intervals: &[Interval], cover: Match) -> [u32; 2 * SLOTS] {
    let mut leaf = [0; 2 * SLOTS];
    leaf[..SLOTS].fill(flip(intervals[intervals.len() - 1].last));
    let mut index = 0;
    for interval in intervals {
        let mut push = |slot| {
            (leaf[index], leaf[SLOTS + index]) = (flip(interval.last), slot);
            index += 1;
        };
        if let Some(skip) = interval.skip {
            push(skip.to_slot());
        }
        push(if interval.best > cover { interval.best.0 } else { Match::NONE.0 });
    }
    leaf
}

/// Divides `intervals` among as few leaves as possible.
pub fn pack(intervals: &[Interval]) -> Vec<&[Interval]> {
    let mut leaves = Vec::with_capacity(intervals.len() / (SLOTS / 2) + 1);
    let (mut start, mut slots) = (0, 0);
    for (index, interval) in intervals.iter().enumerate() {
        if slots + interval.slots() > SLOTS {
            leaves.push(&intervals[start..index]);
            (start, slots) = (index, 0);
        }
        slots += interval.slots();
    }
    leaves.push(&intervals[start..]);
    leaves
}

/// Splits intervals at both ends of `keys`, and returns the indexes of the intervals in `keys`.
/// The list begins at the key `first`, and must overlap `keys`.
pub fn isolate(intervals: &mut Vec<Interval>, first: u32, keys: Keys) -> Range<usize> {
    let mut split_after = |key: u32| {
        let index = intervals.partition_point(|interval| interval.last < key);
        let Some(interval) = intervals.get_mut(index) else { return index };
        if interval.last > key {
            let rest = Interval::plain(interval.last, interval.best);
            interval.last = key;
            intervals.insert(index + 1, rest);
        }
        index + 1
    };
    let start = if keys.first > first { split_after(keys.first - 1) } else { 0 };
    start..split_after(keys.last)
}

/// Joins adjacent intervals that have the same prefix. Different prefixes with the same value stay
/// apart, so that each value can be changed in place.
pub fn merge(intervals: &mut Vec<Interval>, window: Window) {
    intervals.dedup_by(|next, previous| {
        let is_same = next.best == previous.best
            && next.skip.is_none()
            && next.best.length()
                <= window.covering_length(Keys { first: previous.last, last: next.last });
        if is_same {
            previous.last = next.last;
        }
        is_same
    });
}
