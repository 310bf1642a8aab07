//! Memory for the large tables that workers read at random: alignment and prefetching.

use std::ops::Range;

use bytemuck::Zeroable;

const CACHE_LINE: usize = 64;

/// An array whose length is a power of two. Pages that are never written take no memory.
pub(crate) struct Table<T> {
    allocation: Box<[T]>,
    used: Range<usize>,
}

impl<T: Zeroable> Table<T> {
    /// Returns a table of zeros that starts on a cache line.
    pub fn zeroed(at_least: usize) -> Self {
        let length = at_least.next_power_of_two();
        let allocation: Box<[T]> = bytemuck::zeroed_slice_box(length + CACHE_LINE / size_of::<T>());
        let start = allocation.as_ptr().align_offset(CACHE_LINE);
        Self { allocation, used: start..start + length }
    }

    #[inline]
    pub fn all(&self) -> &[T] {
        &self.allocation[self.used.clone()]
    }
}

/// Starts loading `item` into the cache, without waiting for it.
#[inline]
#[allow(unsafe_code, unused_variables)]
pub(crate) fn prefetch<T>(item: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address has no effect but on
    // timing.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(item.cast());
    }
}
