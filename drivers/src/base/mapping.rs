//! Memory mappings for frames and rings.

use std::io;
use std::ptr::{self, NonNull};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

/// Readable and writable pages, unmapped on drop.
pub(crate) struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a mapping only hands out a raw pointer; its users synchronize their own accesses.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps zeroed memory, in which a page costs nothing until it is touched.
    pub fn new(len: usize) -> io::Result<Self> {
        let protection = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses a fresh address, and the advice changes no contents.
        unsafe {
            let start = mm::mmap_anonymous(ptr::null_mut(), len, protection, MapFlags::PRIVATE)?;
            // A huge page would make the untouched buffers resident too.
            let _ = mm::madvise(start, len, Advice::LinuxNoHugepage);
            Ok(Self::adopt(start.cast(), len))
        }
    }

    /// # Safety
    /// `start` and `len` must be a whole read-write mapping that nothing else will unmap.
    pub unsafe fn adopt(start: *mut u8, len: usize) -> Self {
        Self { start: NonNull::new(start).expect("nothing is mapped at address 0"), len }
    }

    #[inline]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its users keep it alive while they point into it.
        let _ = unsafe { mm::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
