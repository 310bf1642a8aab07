//! The comparisons with AVX-512, where one instruction compares a whole cache line.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::{
    Searches,
    avx2::has_bit_instructions,
    search::{Compare, LANES, searches},
};
use crate::base::node::{INNER_KEYS, Line, SLOTS};

pub fn detect() -> Option<Searches> {
    searches!(Avx512(Processor), "avx512f,bmi1,bmi2,lzcnt,popcnt");
    (is_x86_feature_detected!("avx512f") && has_bit_instructions()).then_some(SEARCHES)
}

/// The one operation that the search needs from AVX-512.
trait MaskedCompare: Copy {
    /// Of the 16 signed `words`, returns those in `mask` that are less than `value`.
    ///
    /// # Safety
    ///
    /// The words in `mask` must be readable, and must not change during the call.
    unsafe fn less(self, words: *const i32, mask: u16, value: i32) -> u16;
}

/// Used only by the searches that [`detect`] returns, so the processor has AVX-512.
#[derive(Clone, Copy)]
struct Processor;

impl MaskedCompare for Processor {
    #[inline(always)]
    unsafe fn less(self, words: *const i32, mask: u16, value: i32) -> u16 {
        // SAFETY: the processor has AVX-512, and a masked load reads only the words in the mask.
        unsafe {
            let words = _mm512_maskz_loadu_epi32(mask, words);
            _mm512_mask_cmplt_epi32_mask(mask, words, _mm512_set1_epi32(value))
        }
    }
}

#[derive(Clone, Copy)]
struct Avx512<M>(M);

impl<M: MaskedCompare> Avx512<M> {
    #[inline(always)]
    fn rank(self, node: &Line, keys: usize, key: u32) -> usize {
        // SAFETY: the keys of a node do not change while it is reachable.
        let below = unsafe { self.0.less(node.as_ptr().cast(), (1 << keys) - 1, key as i32) };
        below.count_ones() as usize
    }
}

impl<M: MaskedCompare> Compare for Avx512<M> {
    #[inline(always)]
    fn double_inner_rank(self, node: &Line, key: u32) -> usize {
        2 * self.rank(node, INNER_KEYS, key)
    }

    #[inline(always)]
    fn leaf_rank(self, leaf: &Line, key: u32) -> usize {
        self.rank(leaf, SLOTS, key)
    }

    #[inline(always)]
    fn greater(self, values: &[u32; LANES], limit: i32) -> u64 {
        let mut at_most = 0;
        for (index, sixteen) in values.as_chunks::<16>().0.iter().enumerate() {
            // SAFETY: the sixteen values are borrowed.
            let bits = unsafe { self.0.less(sixteen.as_ptr().cast(), u16::MAX, limit + 1) };
            at_most |= u64::from(bits) << (16 * index);
        }
        !at_most
    }
}

/// The operation in plain code, so that the rest of this file is tested on every processor.
#[cfg(test)]
pub mod model {
    use super::{Avx512, MaskedCompare, Searches, searches};

    pub fn detect() -> Option<Searches> {
        searches!(Avx512(Model));
        Some(SEARCHES)
    }

    #[derive(Clone, Copy)]
    struct Model;

    impl MaskedCompare for Model {
        unsafe fn less(self, words: *const i32, mask: u16, value: i32) -> u16 {
            // SAFETY: the caller guarantees that the words in the mask are readable.
            let is_less = |&n: &usize| mask >> n & 1 == 1 && unsafe { *words.add(n) } < value;
            (0..16).filter(is_less).map(|n| 1 << n).sum()
        }
    }
}
