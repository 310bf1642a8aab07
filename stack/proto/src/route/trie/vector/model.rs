//! Sixteen lanes in plain code, so that the search is tested at that width on every processor.

use std::array::from_fn;

use bytemuck::{Pod, Zeroable};

use super::{Nodes, Vector, search};

pub fn try_batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) -> bool {
    search::batch::<Lanes, 4>(nodes, destinations, values);
    true
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Lanes([u32; 16]);

impl Lanes {
    fn zip(self, other: Self, each: fn(u32, u32) -> u32) -> Self {
        Self(from_fn(|n| each(self.0[n], other.0[n])))
    }

    /// Within each four lanes, those that `order` names. Numbers from 4 up are of `other`.
    fn shuffle(self, other: Self, order: [usize; 4]) -> Self {
        Self(from_fn(|n| [self, other][order[n % 4] / 4].0[n / 4 * 4 + order[n % 4] % 4]))
    }
}

macro_rules! operators {
    ($($trait:ident $method:ident $each:expr,)*) => {$(
        impl std::ops::$trait for Lanes {
            type Output = Self;

            fn $method(self, other: Self) -> Self {
                self.zip(other, $each)
            }
        }
    )*};
}

operators! {
    Add add u32::wrapping_add,
    Sub sub u32::wrapping_sub,
    BitAnd bitand u32::bitand,
    BitOr bitor u32::bitor,
    BitXor bitxor u32::bitxor,
    Shl shl u32::unbounded_shl,
    Shr shr u32::unbounded_shr,
}

impl Vector for Lanes {
    fn splat(value: u32) -> Self {
        Self([value; 16])
    }

    fn max(self, other: Self) -> Self {
        self.zip(other, u32::max)
    }

    fn equals(self, other: Self) -> Self {
        self.zip(other, |a, b| if a == b { u32::MAX } else { 0 })
    }

    fn select(self, then: Self, otherwise: Self) -> Self {
        Self(from_fn(|n| if self.0[n] >> 31 == 1 { then.0[n] } else { otherwise.0[n] }))
    }

    fn bits(self) -> u32 {
        self.0.iter().rev().fold(0, |bits, lane| bits << 1 | lane >> 31)
    }

    fn permute(self, places: Self) -> Self {
        Self(places.0.map(|place| self.0[place as usize]))
    }

    fn interleave(self, other: Self) -> [Self; 2] {
        [[0, 4, 1, 5], [2, 6, 3, 7]].map(|order| self.shuffle(other, order))
    }

    fn interleave_pairs(self, other: Self) -> [Self; 2] {
        [[0, 1, 4, 5], [2, 3, 6, 7]].map(|order| self.shuffle(other, order))
    }
}
