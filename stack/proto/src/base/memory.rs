//! Memory for the large tables that workers read at random: huge pages, and prefetching.

use std::ops::Range;

use bytemuck::Zeroable;

const HUGE_PAGE: usize = 2 << 20;
const CACHE_LINE: usize = 64;

/// An array whose length is a power of two. Pages that are never written take no memory.
pub(crate) struct Table<T> {
    allocation: Box<[T]>,
    used: Range<usize>,
}

impl<T: Zeroable> Table<T> {
    /// It starts on a cache line.
    pub fn zeroed(at_least: usize) -> Self {
        Self::aligned(at_least, CACHE_LINE)
    }

    /// A large one lies in huge pages where the system has them, which spares nearly every read a
    /// TLB miss. The first write to such a page can take milliseconds, so no worker should make it.
    pub fn in_huge_pages(at_least: usize) -> Self {
        if at_least.next_power_of_two() * size_of::<T>() < HUGE_PAGE {
            return Self::zeroed(at_least);
        }
        let table = Self::aligned(at_least, HUGE_PAGE);
        ask_for_huge_pages(table.all());
        table
    }

    fn aligned(at_least: usize, alignment: usize) -> Self {
        let length = at_least.next_power_of_two();
        let allocation: Box<[T]> = bytemuck::zeroed_slice_box(length + alignment / size_of::<T>());
        let start = allocation.as_ptr().align_offset(alignment);
        Self { allocation, used: start..start + length }
    }

    #[inline]
    pub fn all(&self) -> &[T] {
        &self.allocation[self.used.clone()]
    }
}

#[allow(unsafe_code)]
fn ask_for_huge_pages<T>(items: &[T]) {
    use rustix::mm::{Advice, madvise};
    let start = items.as_ptr().cast_mut().cast();
    // SAFETY: the range is the whole of a live slice, and this advice changes none of its content.
    // If it is refused, small pages serve.
    _ = unsafe { madvise(start, size_of_val(items), Advice::LinuxHugepage) };
}

/// Starts to bring `item` into the cache, without waiting for it.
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
