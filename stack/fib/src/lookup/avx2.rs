//! The comparisons with AVX2.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{
    Searches,
    search::{Compare, LANES, searches},
};
use crate::base::node::Line;

pub fn detect() -> Option<Searches> {
    searches!(Avx2, "avx2,bmi1,bmi2,lzcnt,popcnt");
    (is_x86_feature_detected!("avx2") && has_bit_instructions()).then_some(SEARCHES)
}

pub fn has_bit_instructions() -> bool {
    is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

/// Used only by the searches that [`detect`] returns, so the processor has AVX2.
#[derive(Clone, Copy)]
struct Avx2;

impl Compare for Avx2 {
    #[inline(always)]
    fn double_inner_rank(self, node: &Line, key: u32) -> usize {
        // SAFETY: the processor has AVX2, and an inner node does not change while it is reachable.
        let bytes = unsafe {
            let (halves, key) = (node.as_ptr().cast::<__m256i>(), _mm256_set1_epi32(key as i32));
            let low = _mm256_cmpgt_epi32(key, _mm256_loadu_si256(halves));
            let high = _mm256_cmpgt_epi32(key, _mm256_loadu_si256(halves.add(1)));
            _mm256_movemask_epi8(_mm256_packs_epi32(low, high))
        };
        // Each word has two bits. The top four bits are for the two words that are not keys.
        (bytes << 4).count_ones() as usize
    }

    #[inline(always)]
    fn leaf_rank(self, leaf: &Line, key: u32) -> usize {
        // SAFETY: the processor has AVX2, and a leaf's keys do not change while it is reachable.
        let below = unsafe {
            let keys = _mm256_loadu_si256(leaf.as_ptr().cast());
            let below = _mm256_cmpgt_epi32(_mm256_set1_epi32(key as i32), keys);
            _mm256_movemask_ps(_mm256_castsi256_ps(below))
        };
        below.count_ones() as usize
    }

    #[inline(always)]
    fn greater(self, values: &[u32; LANES], limit: i32) -> u64 {
        let mut lanes = 0;
        for (index, eight) in values.as_chunks::<8>().0.iter().enumerate() {
            // SAFETY: the processor has AVX2, and the load reads the eight values.
            let bits = unsafe {
                let eight = _mm256_loadu_si256(eight.as_ptr().cast());
                let greater = _mm256_cmpgt_epi32(eight, _mm256_set1_epi32(limit));
                _mm256_movemask_ps(_mm256_castsi256_ps(greater))
            };
            lanes |= (bits as u64) << (8 * index);
        }
        lanes
    }
}
