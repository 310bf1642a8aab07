//! The form in which the compiler holds a map from numbers to values.

use std::{cmp::Reverse, collections::BinaryHeap};

/// The value of the numbers that no range contains. It is above every other value.
pub(crate) const MISS: u32 = u32::MAX;

/// The numbers from the first to the second, both included.
pub(crate) type Range = (u128, u128);

/// All numbers, cut into intervals: the sorted starts, of which the first is 0, each with its value.
#[derive(Clone, Debug)]
pub(crate) struct Intervals(pub Vec<(u128, u32)>);

impl Intervals {
    /// Maps each number to the lowest value among the ranges that contain it, or to [`MISS`].
    pub fn new(ranges: impl IntoIterator<Item = (Range, u32)>) -> Self {
        let mut ranges: Vec<_> =
            ranges.into_iter().filter(|((low, high), _)| low <= high).collect();
        ranges.sort_unstable_by_key(|&((low, _), _)| low);
        let mut ranges = ranges.into_iter().peekable();
        let (mut intervals, mut open) = (Self(Vec::new()), BinaryHeap::new());
        let mut next = Some(0);
        while let Some(start) = next {
            while let Some(((_, high), value)) = ranges.next_if(|&((low, _), _)| low == start) {
                open.push((Reverse(value), high));
            }
            while open.peek().is_some_and(|&(_, high)| high < start) {
                open.pop();
            }
            intervals.push(start, open.peek().map_or(MISS, |&(Reverse(value), _)| value));
            let end = open.peek().and_then(|&(_, high)| high.checked_add(1));
            next = end.into_iter().chain(ranges.peek().map(|&((low, _), _)| low)).min();
        }
        intervals
    }

    /// Adds an interval after the others, unless it continues the last one.
    pub fn push(&mut self, start: u128, value: u32) {
        if self.0.last().is_none_or(|&(_, last)| last != value) {
            self.0.push((start, value));
        }
    }
}
