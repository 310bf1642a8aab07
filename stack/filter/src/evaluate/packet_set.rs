//! A subset of a batch.

use std::ops::{BitOr, BitOrAssign, Sub};

use crate::lookup::BATCH;

/// Some of the packets of a batch, one bit for each. It iterates over their indexes in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct PacketSet(u64);

impl PacketSet {
    pub const EMPTY: Self = Self(0);

    /// Returns the first `count` packets.
    #[inline]
    pub fn first(count: usize) -> Self {
        Self(u64::MAX.checked_shr((BATCH - count) as u32).unwrap_or(0))
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 != 0
    }

    /// Returns the number of packets before `index`.
    #[inline]
    pub fn rank(self, index: usize) -> usize {
        (self.0 & !(u64::MAX << index)).count_ones() as usize
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    #[inline]
    pub fn lowest(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize % BATCH)
    }

    /// Adds a packet if `condition` holds, without a branch.
    #[inline]
    pub fn insert_if(&mut self, index: usize, condition: bool) {
        self.0 |= u64::from(condition) << index;
    }

    /// Returns the packets for which `test` holds.
    #[inline(always)]
    pub fn filter(self, mut test: impl FnMut(usize) -> bool) -> Self {
        let mut passed = Self::EMPTY;
        for index in self {
            passed.insert_if(index, test(index));
        }
        passed
    }
}

impl Iterator for PacketSet {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lowest = self.lowest()?;
        self.0 &= self.0 - 1;
        Some(lowest)
    }
}

impl BitOr for PacketSet {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for PacketSet {
    #[inline]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl Sub for PacketSet {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
