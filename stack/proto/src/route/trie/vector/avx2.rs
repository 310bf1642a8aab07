//! Eight lanes, with AVX2.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::{Pod, Zeroable, cast};

use super::{Nodes, Vector, detected, operators, search};

#[inline]
pub fn try_batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) -> bool {
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    fn batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) {
        search::batch::<Lanes, 8>(nodes, destinations, values);
    }
    let supported = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("popcnt");
    if supported {
        // SAFETY: the processor has every feature that `batch` is compiled for.
        unsafe { batch(nodes, destinations, values) };
    }
    supported
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Lanes(__m256i);

operators! { Lanes:
    Add add _mm256_add_epi32,
    Sub sub _mm256_sub_epi32,
    BitAnd bitand _mm256_and_si256,
    BitOr bitor _mm256_or_si256,
    BitXor bitxor _mm256_xor_si256,
    Shl shl _mm256_sllv_epi32,
    Shr shr _mm256_srlv_epi32,
}

impl Vector for Lanes {
    #[inline(always)]
    fn splat(value: u32) -> Self {
        Self(detected!(_mm256_set1_epi32(value as i32)))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        Self(detected!(_mm256_max_epu32(self.0, other.0)))
    }

    #[inline(always)]
    fn interleave(self, Self(other): Self) -> [Self; 2] {
        detected!([
            Self(_mm256_unpacklo_epi32(self.0, other)),
            Self(_mm256_unpackhi_epi32(self.0, other))
        ])
    }

    #[inline(always)]
    fn interleave_pairs(self, Self(other): Self) -> [Self; 2] {
        detected!([
            Self(_mm256_unpacklo_epi64(self.0, other)),
            Self(_mm256_unpackhi_epi64(self.0, other))
        ])
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        Self(detected!(_mm256_cmpeq_epi32(self.0, other.0)))
    }

    #[inline(always)]
    fn select(self, then: Self, otherwise: Self) -> Self {
        cast(detected!(_mm256_blendv_ps(cast(otherwise), cast(then), cast(self))))
    }

    #[inline(always)]
    fn bits(self) -> u32 {
        detected!(_mm256_movemask_ps(cast(self))) as u32
    }

    #[inline(always)]
    fn permute(self, places: Self) -> Self {
        Self(detected!(_mm256_permutevar8x32_epi32(self.0, places.0)))
    }
}
