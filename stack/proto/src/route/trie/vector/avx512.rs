//! Sixteen lanes, with AVX-512.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::{Pod, Zeroable};

use super::{Nodes, Vector, detected, operators, search};

#[inline]
pub fn try_batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) -> bool {
    #[target_feature(enable = "avx512f,avx512dq,bmi1,bmi2,popcnt")]
    fn batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) {
        search::batch::<Lanes, 4>(nodes, destinations, values);
    }
    let supported = is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512dq")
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
struct Lanes(__m512i);

operators! { Lanes:
    Add add _mm512_add_epi32,
    Sub sub _mm512_sub_epi32,
    BitAnd bitand _mm512_and_si512,
    BitOr bitor _mm512_or_si512,
    BitXor bitxor _mm512_xor_si512,
    Shl shl _mm512_sllv_epi32,
    Shr shr _mm512_srlv_epi32,
}

impl Vector for Lanes {
    #[inline(always)]
    fn splat(value: u32) -> Self {
        Self(detected!(_mm512_set1_epi32(value as i32)))
    }

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        Self(detected!(_mm512_max_epu32(self.0, other.0)))
    }

    #[inline(always)]
    fn interleave(self, Self(other): Self) -> [Self; 2] {
        detected!([
            Self(_mm512_unpacklo_epi32(self.0, other)),
            Self(_mm512_unpackhi_epi32(self.0, other))
        ])
    }

    #[inline(always)]
    fn interleave_pairs(self, Self(other): Self) -> [Self; 2] {
        detected!([
            Self(_mm512_unpacklo_epi64(self.0, other)),
            Self(_mm512_unpackhi_epi64(self.0, other))
        ])
    }

    #[inline(always)]
    fn equals(self, other: Self) -> Self {
        Self(detected!(_mm512_movm_epi32(_mm512_cmpeq_epi32_mask(self.0, other.0))))
    }

    #[inline(always)]
    fn select(self, then: Self, otherwise: Self) -> Self {
        Self(detected!(_mm512_mask_blend_epi32(_mm512_movepi32_mask(self.0), otherwise.0, then.0)))
    }

    #[inline(always)]
    fn bits(self) -> u32 {
        detected!(_mm512_movepi32_mask(self.0)).into()
    }

    #[inline(always)]
    fn permute(self, places: Self) -> Self {
        Self(detected!(_mm512_permutexvar_epi32(places.0, self.0)))
    }
}
