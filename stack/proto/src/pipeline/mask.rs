//! Sets of the packets of one batch, as bit masks.

use super::BATCH;

/// A set of packets, with one bit for each index.
pub(super) type Mask = u64;
const _: () = assert!(BATCH <= Mask::BITS as usize);

/// Returns the mask of the first `count` indexes.
#[inline]
pub(super) fn first(count: usize) -> Mask {
    Mask::MAX.checked_shr((Mask::BITS as usize - count) as u32).unwrap_or(0)
}

/// Returns the indexes in `mask`, in order.
#[inline]
pub(super) fn indexes(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (mask != 0).then(|| mask.trailing_zeros() as usize % BATCH)?;
        mask &= mask - 1;
        Some(index)
    })
}
