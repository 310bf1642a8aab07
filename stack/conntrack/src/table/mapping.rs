//! Arrays whose unused part takes no memory.

#![allow(unsafe_code)]

use std::{
    alloc::{Layout, handle_alloc_error},
    ffi::c_void,
    ops::{Deref, DerefMut, Range},
    ptr, slice,
    sync::atomic::{AtomicU32, AtomicU64},
};

use bytemuck::Zeroable;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;
/// This many bytes of an array come before its first huge page.
const SMALL_PAGES: usize = 256 << 10;
/// Memory is returned in multiples of this, which is a multiple of every page size in use.
const RELEASE_UNIT: usize = 64 << 10;

/// An anonymous mapping that holds an array, which is all zeros at first.
pub struct Mapping<T> {
    base: *mut c_void,
    bytes: usize,
    items: *mut T,
    length: usize,
}

// SAFETY: the mapping owns its items, as a box does.
unsafe impl<T: Send> Send for Mapping<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Mapping<T> {}

/// A type that consists of atomic integers only, so that it may become zero while it is shared.
///
/// # Safety
///
/// The type must have no other fields.
pub unsafe trait Atomics: Zeroable {}

// SAFETY: it is an atomic integer.
unsafe impl Atomics for AtomicU32 {}
// SAFETY: its items are atomic integers.
unsafe impl Atomics for [AtomicU64; 8] {}

impl<T: Zeroable> Mapping<T> {
    pub fn new(length: usize) -> Self {
        let layout = Layout::array::<T>(length).expect("the table fits the address space");
        let bytes = layout.size() + HUGE_PAGE;
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: a new mapping at an address that the kernel chooses aliases nothing.
        let base = unsafe { mmap_anonymous(ptr::null_mut(), bytes, access, flags) }
            .unwrap_or_else(|_| handle_alloc_error(layout));
        // SAFETY: this advice changes no content.
        _ = unsafe { madvise(base, bytes, Advice::LinuxNoHugepage) };
        let items =
            base.map_addr(|it| (it + SMALL_PAGES).next_multiple_of(HUGE_PAGE) - SMALL_PAGES).cast();
        Self { base, bytes, items, length }
    }

    /// Asks for transparent huge pages, which avoid TLB misses, for all but the start of the array.
    /// An array that is hardly used therefore stays small.
    pub fn with_huge_pages(self) -> Self {
        // SAFETY: this advice changes no content.
        unsafe { self.advise(SMALL_PAGES..usize::MAX, Advice::LinuxHugepage) };
        self
    }

    /// # Safety
    ///
    /// If the advice changes the content, nothing may rely on that content.
    unsafe fn advise(&self, bytes: Range<usize>, advice: Advice) {
        let length = bytes.end.min(self.length * size_of::<T>()).saturating_sub(bytes.start);
        if length > 0 {
            // SAFETY: the range is inside the mapping, and the caller guarantees the rest.
            _ = unsafe { madvise(self.items.byte_add(bytes.start).cast(), length, advice) };
        }
    }

    /// Returns to the system a range from [`Resident::take_surplus`], and leaves zeros in its place.
    pub fn release(&mut self, bytes: Range<usize>) {
        // SAFETY: nothing else borrows the items, and zero is valid for each of their fields.
        unsafe { self.advise(bytes, Advice::LinuxDontNeed) }
    }
}

impl<T: Atomics> Mapping<T> {
    /// Like [`Self::release`], while other threads may read the items.
    pub fn release_shared(&self, bytes: Range<usize>) {
        // SAFETY: to a reader, this is the same as an atomic store of zero.
        unsafe { self.advise(bytes, Advice::LinuxDontNeed) }
    }
}

impl<T> Deref for Mapping<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the range is inside the mapping, and zero is a valid item.
        unsafe { slice::from_raw_parts(self.items, self.length) }
    }
}

impl<T> DerefMut for Mapping<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and the borrow is exclusive.
        unsafe { slice::from_raw_parts_mut(self.items, self.length) }
    }
}

impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it is left.
        _ = unsafe { munmap(self.base, self.bytes) };
    }
}

/// The number of bytes at the start of a mapping that may be in memory.
#[derive(Default)]
pub struct Resident(usize);

impl Resident {
    pub fn include(&mut self, bytes: usize) {
        self.0 = self.0.max(bytes);
    }

    /// Returns the next range to release when only `used` bytes are needed. It is at most one huge
    /// page, so that the call is short. A margin stays, so that a steady table releases nothing.
    pub fn take_surplus(&mut self, used: usize) -> Option<Range<usize>> {
        let (base, unit) =
            if self.0 > SMALL_PAGES { (SMALL_PAGES, HUGE_PAGE) } else { (0, RELEASE_UNIT) };
        let start = base + (self.0 - base).saturating_sub(1) / unit * unit;
        (start >= used + RELEASE_UNIT).then(|| {
            self.0 = start;
            start..start + unit
        })
    }
}

/// Starts loading `item` into the cache, without waiting for it.
#[inline(always)]
#[allow(unused_variables)]
pub fn prefetch<T>(item: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address affects only timing.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(item.cast());
    }
}
