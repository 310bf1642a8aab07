//! Zeroed, page-aligned memory for the tables that readers search.

#![allow(unsafe_code)]

use std::{
    alloc::{Layout, handle_alloc_error},
    ffi::c_void,
    ops::Deref,
    ptr, slice,
    sync::atomic::AtomicU32,
};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

const HUGE_PAGE: usize = 2 << 20;

/// An anonymous mapping of atomic words. Pages that are never written take no memory.
pub struct Mapping {
    base: *mut c_void,
    bytes: usize,
    words: *const AtomicU32,
    length: usize,
}

// SAFETY: the mapping owns its memory, and exposes it only as atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// For a table of which only a few parts are used.
    pub fn sparse(length: usize) -> Self {
        Self::map(length, 1, Advice::LinuxNoHugepage)
    }

    /// For a table that is filled from its start. A large one gets transparent huge pages where the
    /// system has them, which avoids a TLB miss on nearly every read.
    pub fn dense(length: usize) -> Self {
        if length * size_of::<u32>() < HUGE_PAGE {
            return Self::sparse(length);
        }
        Self::map(length, HUGE_PAGE, Advice::LinuxHugepage)
    }

    fn map(length: usize, alignment: usize, advice: Advice) -> Self {
        let layout = Layout::array::<AtomicU32>(length).expect("the table fits the address space");
        let bytes = layout.size() + alignment - 1;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at an address that the kernel chooses aliases nothing.
        let base = unsafe { mmap_anonymous(ptr::null_mut(), bytes, access, MapFlags::PRIVATE) }
            .unwrap_or_else(|_| handle_alloc_error(layout));
        // SAFETY: this advice changes no content. If it is refused, the default page size is used.
        _ = unsafe { madvise(base, bytes, advice) };
        let words = base.map_addr(|address| address.next_multiple_of(alignment)).cast();
        Self { base, bytes, words, length }
    }
}

impl Deref for Mapping {
    type Target = [AtomicU32];

    #[inline]
    fn deref(&self) -> &[AtomicU32] {
        // SAFETY: the range is inside the mapping, which the kernel has filled with zeros.
        unsafe { slice::from_raw_parts(self.words, self.length) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it is left.
        _ = unsafe { munmap(self.base, self.bytes) };
    }
}
