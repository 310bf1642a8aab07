//! Chooses between the AVX2 and the portable version of the classifier.

#![allow(unsafe_code)]

use crate::program::index::{CHUNK_RULES, Chunk};

const CHUNK_WORDS: usize = CHUNK_RULES / 64;

/// The instructions that the classifier uses. They are always ones that the processor has.
#[derive(Clone, Copy)]
pub(crate) struct Instructions {
    has_avx2: bool,
}

impl Instructions {
    pub const PORTABLE: Self = Self { has_avx2: false };

    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
        {
            return Self { has_avx2: true };
        }
        Self::PORTABLE
    }

    /// Calls `work` in a function that is compiled for these instructions. It must be inlined, and
    /// it gets the instructions as a constant.
    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce(Self) -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2 {
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
            fn with_avx2<T>(work: impl FnOnce(Instructions) -> T) -> T {
                work(Instructions { has_avx2: true })
            }
            // SAFETY: `detect` has found these features.
            return unsafe { with_avx2(work) };
        }
        work(Self::PORTABLE)
    }

    /// Returns the first bit that is set in `first` and in all of `others`, or else a number beyond
    /// their bits.
    #[inline(always)]
    pub fn first_common_bit<'a, const WIDTH: usize>(
        self,
        first: &[Chunk; WIDTH],
        others: impl Iterator<Item = &'a [Chunk; WIDTH]> + Clone,
    ) -> u16 {
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2 {
            // SAFETY: `detect` has found AVX2.
            return unsafe { first_common_bit_avx2(first, others) };
        }
        let first_in = |word: usize| {
            let of = |row: &[Chunk; WIDTH]| row[word / CHUNK_WORDS].0[word % CHUNK_WORDS];
            let bits = others.clone().fold(of(first), |bits, row| bits & of(row));
            (bits != 0).then(|| word as u16 * 64 + bits.trailing_zeros() as u16)
        };
        (0..WIDTH * CHUNK_WORDS).find_map(first_in).unwrap_or(u16::MAX)
    }
}

/// # Safety
///
/// The processor must have AVX2.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn first_common_bit_avx2<'a, const WIDTH: usize>(
    first: &[Chunk; WIDTH],
    others: impl Iterator<Item = &'a [Chunk; WIDTH]>,
) -> u16 {
    use std::{arch::x86_64::*, mem::transmute};

    // SAFETY: the caller vouches for AVX2. A chunk and a vector are both 32 plain bytes.
    unsafe {
        let mut row = [_mm256_setzero_si256(); WIDTH];
        for chunk in 0..WIDTH {
            row[chunk] = transmute::<Chunk, __m256i>(first[chunk]);
        }
        for other in others {
            for chunk in 0..WIDTH {
                row[chunk] =
                    _mm256_and_si256(row[chunk], transmute::<Chunk, __m256i>(other[chunk]));
            }
        }
        let (mut zero_words, mut words) = (0, [[0; CHUNK_WORDS]; WIDTH]);
        for chunk in 0..WIDTH {
            let is_zero = _mm256_cmpeq_epi64(row[chunk], _mm256_setzero_si256());
            zero_words |= _mm256_movemask_pd(_mm256_castsi256_pd(is_zero)) << (chunk * CHUNK_WORDS);
            words[chunk] = transmute::<__m256i, [u64; CHUNK_WORDS]>(row[chunk]);
        }
        let word = zero_words.trailing_ones() as usize;
        let bit = words.as_flattened()[word % (WIDTH * CHUNK_WORDS)].trailing_zeros();
        word as u16 * 64 + bit as u16
    }
}
