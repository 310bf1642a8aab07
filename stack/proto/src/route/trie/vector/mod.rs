//! The batch search on vectors: written once, and run on the widest that the processor has.

mod avx2;
mod avx512;
#[cfg(test)]
mod model;
mod search;

use std::ops::{Add, BitAnd, BitOr, BitXor, Shl, Shr, Sub};

use bytemuck::Pod;

use super::node::Nodes;

/// A search of up to `LANES` addresses. It says whether this processor can run it.
pub type Search = fn(Nodes, &[u128], &mut [u32]) -> bool;

/// Looks the addresses up, unless the processor has no vectors for it.
#[inline]
pub fn try_batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) -> bool {
    const BEST_FIRST: [Search; 2] = [avx512::try_batch, avx2::try_batch];
    BEST_FIRST.iter().any(|search| search(nodes, destinations, values))
}

#[cfg(test)]
pub const SEARCHES: [(&str, Search); 3] = [
    ("AVX-512", avx512::try_batch),
    ("AVX2", avx2::try_batch),
    ("16 plain lanes", model::try_batch),
];

/// 32-bit lanes. As a mask, a lane's top bit is what counts. A shift by 32 or more gives 0.
trait Vector:
    Pod
    + Add<Output = Self>
    + Sub<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<Output = Self>
    + Shr<Output = Self>
{
    const WIDTH: usize = size_of::<Self>() / size_of::<u32>();

    fn splat(value: u32) -> Self;
    fn max(self, other: Self) -> Self;
    /// All ones where the lanes are equal.
    fn equals(self, other: Self) -> Self;
    /// With `self` as the mask.
    fn select(self, then: Self, otherwise: Self) -> Self;
    /// The mask, a bit for each lane.
    fn bits(self) -> u32;
    /// Lane `n` of the result is lane `places[n]`.
    fn permute(self, places: Self) -> Self;
    /// Within each four lanes: the low two of both, taken in turn, and likewise the high two.
    fn interleave(self, other: Self) -> [Self; 2];
    /// Within each four lanes: the low two of `self` and then of `other`, and likewise the high two.
    fn interleave_pairs(self, other: Self) -> [Self; 2];
}

/// Implements operators for a vector, each by one intrinsic.
macro_rules! operators {
    ($vector:ident: $($trait:ident $method:ident $intrinsic:ident,)*) => {$(
        impl std::ops::$trait for $vector {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self(detected!($intrinsic(self.0, other.0)))
            }
        }
    )*};
}
use operators;

/// Calls intrinsics for a vector type that is private to the module that detects them.
macro_rules! detected {
    ($call:expr) => {
        // SAFETY: the type is used only under that module's `try_batch`, after it has found every
        // feature that these intrinsics need. None of them touches memory.
        unsafe { $call }
    };
}
use detected;
