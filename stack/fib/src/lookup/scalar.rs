//! The comparisons in plain code, for any processor.

#![allow(unsafe_code)]

use std::sync::atomic::Ordering;

use super::{
    Searches,
    search::{Compare, LANES, searches},
};
use crate::base::node::{INNER_KEYS, Line};

pub fn detect() -> Option<Searches> {
    searches!(Scalar);
    Some(SEARCHES)
}

#[derive(Clone, Copy)]
struct Scalar;

/// A binary search without branches, over one key more than the sum of `steps`.
#[inline(always)]
fn rank<const N: usize>(node: &Line, key: u32, steps: [usize; N]) -> usize {
    steps.into_iter().fold(0, |rank, step| {
        let is_above = key as i32 > node[rank + step - 1].load(Ordering::Relaxed) as i32;
        rank + step * usize::from(is_above)
    })
}

impl Compare for Scalar {
    #[inline(always)]
    fn double_inner_rank(self, node: &Line, key: u32) -> usize {
        2 * rank(node, key, [INNER_KEYS / 2, 4, 2, 1])
    }

    #[inline(always)]
    fn leaf_rank(self, leaf: &Line, key: u32) -> usize {
        rank(leaf, key, [4, 2, 1])
    }

    #[inline(always)]
    fn greater(self, values: &[u32; LANES], limit: i32) -> u64 {
        values.iter().rev().fold(0, |lanes, &value| lanes << 1 | u64::from(value as i32 > limit))
    }
}
