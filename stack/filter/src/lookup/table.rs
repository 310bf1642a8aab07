//! A direct lookup table for fields of up to 17 bits.

use std::collections::HashMap;

use super::Intervals;

const LEAF: usize = 64;
/// The highest start of an interval that a table can hold. It covers the length of any packet.
const MAX_START: u128 = 1 << 17;

/// Maps small numbers to values in two steps. Equal leaves are shared, so the table of a port takes
/// a few kilobytes.
pub(crate) struct Table {
    /// The leaf of every [`LEAF`] numbers. The last one is also that of all higher numbers.
    root: Box<[u16]>,
    leaves: Box<[[u16; LEAF]]>,
}

impl Table {
    /// Returns a table in which `u32::MAX` has the value 0, unless the intervals do not fit in one.
    pub fn new(intervals: &Intervals) -> Option<Self> {
        let last_start = intervals.0.last().map(|it| it.0).filter(|&it| it <= MAX_START)?;
        // Each number is stored one place higher, which leaves place 0 for `u32::MAX`.
        let mut values = vec![0];
        for &(start, value) in &intervals.0 {
            values.resize(start as usize + 1, values[values.len() - 1]);
            values.push(value.try_into().ok()?);
        }
        let length = (last_start as usize + 1).next_multiple_of(LEAF) + LEAF;
        values.resize(length, values[values.len() - 1]);
        let (mut leaves, mut known) = (Vec::new(), HashMap::new());
        let mut previous = None;
        let root = values.as_chunks().0.iter().map(|leaf: &[u16; LEAF]| {
            let number = previous.filter(|&(it, _)| it == leaf).map(|(_, number)| number);
            let number = number.unwrap_or_else(|| {
                *known.entry(leaf).or_insert_with(|| {
                    leaves.push(*leaf);
                    leaves.len() as u16 - 1
                })
            });
            previous = Some((leaf, number));
            number
        });
        Some(Self { root: root.collect(), leaves: leaves.into() })
    }

    #[inline(always)]
    pub fn get(&self, number: u32) -> u32 {
        let place = number.wrapping_add(1) as usize;
        let leaf = self.root[(place / LEAF).min(self.root.len() - 1)];
        self.leaves[usize::from(leaf)][place % LEAF].into()
    }
}
