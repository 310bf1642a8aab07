//! The memory that the trie lies in.

use std::{ops::Range, sync::atomic::AtomicU32};

const HUGE_PAGE: usize = 2 << 20;

/// An array whose length is a power of two. Pages that are never written take no memory.
pub struct Words {
    allocation: Box<[AtomicU32]>,
    used: Range<usize>,
}

impl Words {
    /// A large array lies in huge pages where the system has them, which spares lookups a TLB miss
    /// at nearly every step.
    pub fn zeroed(at_least: usize) -> Self {
        const PER_PAGE: usize = HUGE_PAGE / size_of::<AtomicU32>();
        let length = at_least.next_power_of_two();
        if length < PER_PAGE {
            return Self { allocation: bytemuck::zeroed_slice_box(length), used: 0..length };
        }
        let allocation: Box<[AtomicU32]> = bytemuck::zeroed_slice_box(length + PER_PAGE);
        let start = allocation.as_ptr().align_offset(HUGE_PAGE);
        let words = Self { allocation, used: start..start + length };
        ask_for_huge_pages(words.all());
        words
    }

    #[inline]
    pub fn all(&self) -> &[AtomicU32] {
        &self.allocation[self.used.clone()]
    }
}

#[allow(unsafe_code)]
fn ask_for_huge_pages(words: &[AtomicU32]) {
    use rustix::mm::{Advice, madvise};
    let start = words.as_ptr().cast_mut().cast();
    // SAFETY: the range is the whole of a live slice, and this advice changes none of its content.
    // If it is refused, small pages serve.
    _ = unsafe { madvise(start, size_of_val(words), Advice::LinuxHugepage) };
}
