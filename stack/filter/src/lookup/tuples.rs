//! Sets of concatenations, searched by tuple space search.
//!
//! Each range of an element is widened to the smallest prefix that covers it. The elements whose
//! prefixes have the same lengths form a *tuple*, and are found by one hash of the masked key.

use std::collections::BTreeSet;

use super::{MISS, Range};

/// The most operands in a concatenation. Linux has room for as many.
pub(crate) const MAX_OPERANDS: usize = 16;

/// Maps a list of numbers to the first element whose ranges contain them.
pub(crate) struct TupleSpace {
    operands: usize,
    /// The ranges of every element, one element after the other.
    ranges: Box<[Range]>,
    /// The masks of each tuple.
    tuples: Box<[Box<[u128]>]>,
    /// Where each hash bucket starts in `elements`, and where the last one ends.
    buckets: Box<[u32]>,
    elements: Box<[u32]>,
}

impl TupleSpace {
    pub fn new(operands: usize, ranges: Vec<Range>) -> Self {
        let bucket_count = (ranges.len() / operands * 2).next_power_of_two();
        let mut tuples = BTreeSet::new();
        let mut entries = Vec::new();
        for (element, ranges) in (0..).zip(ranges.chunks(operands)) {
            let common_bits = |&(low, high): &Range| {
                !u128::MAX.checked_shr((low ^ high).leading_zeros()).unwrap_or(0)
            };
            let masks: Box<[u128]> = ranges.iter().map(common_bits).collect();
            let bucket = hash(ranges.iter().map(|&(low, _)| low), &masks) & (bucket_count - 1);
            entries.push((bucket, element));
            tuples.insert(masks);
        }
        entries.sort_unstable();
        let mut buckets = vec![0; bucket_count + 1];
        entries.iter().for_each(|&(bucket, _)| buckets[bucket + 1] += 1);
        (0..bucket_count).for_each(|it| buckets[it + 1] += buckets[it]);
        Self {
            operands,
            ranges: ranges.into(),
            tuples: tuples.into_iter().collect(),
            buckets: buckets.into(),
            elements: entries.into_iter().map(|(_, element)| element).collect(),
        }
    }

    /// Returns the index of the first element that contains `key`, or [`MISS`].
    pub fn get(&self, key: &[u128]) -> u32 {
        let contains_key = |&element: &u32| {
            let ranges = &self.ranges[element as usize * self.operands..];
            key.iter().zip(ranges).all(|(it, (low, high))| (low..=high).contains(&it))
        };
        let search = |masks: &[u128]| {
            let bucket = hash(key.iter().copied(), masks) & (self.buckets.len() - 2);
            let (start, end) = (self.buckets[bucket] as usize, self.buckets[bucket + 1] as usize);
            self.elements[start..end].iter().copied().find(contains_key)
        };
        self.tuples.iter().filter_map(|masks| search(masks)).min().unwrap_or(MISS)
    }
}

/// The hash needs no secret key, because packets only search the table and add nothing to it.
fn hash(key: impl Iterator<Item = u128>, masks: &[u128]) -> usize {
    let mix = |state: u64, word: u64| {
        let product = u128::from(state ^ word) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    };
    let words = key.zip(masks).map(|(number, mask)| number & mask);
    mix(words.fold(1, |state, it| mix(mix(state, (it >> 64) as u64), it as u64)), 0) as usize
}
