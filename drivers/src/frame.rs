//! The handle to one buffer.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

/// One Ethernet frame, in a buffer that this handle alone may touch.
///
/// It goes back by [`Pool::give`](crate::Pool::give) or [`Port::transmit`](crate::Port::transmit).
/// A frame that is merely dropped is lost to its pool, and shows in
/// [`Pool::in_use`](crate::Pool::in_use).
#[must_use = "a frame that is dropped is lost to its pool"]
pub struct Frame {
    start: NonNull<u8>,
    len: u32,
    /// Halved, so that a frame fits two registers.
    half_capacity: u16,
    segment_size: u16,
}

// SAFETY: a frame owns its buffer as a `Box<[u8]>` would.
unsafe impl Send for Frame {}
// SAFETY: a shared frame only reads.
unsafe impl Sync for Frame {}

impl Frame {
    /// # Safety
    /// `capacity` initialised bytes at `start` must be this frame's alone for as long as it lives.
    #[inline]
    pub(crate) unsafe fn new(start: NonNull<u8>, capacity: u32) -> Self {
        Self { start, len: 0, half_capacity: (capacity / 2).min(0xffff) as u16, segment_size: 0 }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.start.addr().get()
    }

    /// The largest length that the frame can be given.
    #[inline]
    pub fn capacity(&self) -> usize {
        2 * usize::from(self.half_capacity)
    }

    /// Zero, unless the frame is a bundle: TCP over IPv6 whose data is still to be cut into
    /// segments of this size, and whose checksum holds only the sum of the pseudo-header.
    #[inline]
    pub fn segment_size(&self) -> u16 {
        self.segment_size
    }

    /// Makes the frame a bundle, for a port that [takes them](crate::Port::supports_gso). TCP
    /// must follow the IPv6 header directly.
    #[inline]
    pub fn set_segment_size(&mut self, size: u16) {
        self.segment_size = size;
    }

    /// Shortens or lengthens the frame. New bytes hold whatever the buffer held before.
    ///
    /// # Panics
    /// If `len` is above the capacity.
    #[inline]
    pub fn set_len(&mut self, len: usize) {
        assert!(len <= self.capacity(), "a frame cannot outgrow its buffer");
        self.len = len as u32;
    }

    /// Starts to load the headers into the cache.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.start.as_ptr());
    }
}

#[inline]
pub(crate) fn prefetch(start: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch accesses nothing.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(start.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch accesses nothing.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) start, options(nostack));
    }
}

/// Also takes the line from other cores' caches, which a write would otherwise wait for.
#[inline]
pub(crate) fn prefetch_to_write(start: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses nothing, and processors that lack this one skip it.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) start, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch(start);
}

impl Deref for Frame {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer is ours (see `new`), and `len` is within it.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Frame {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the buffer is ours (see `new`), and `len` is within it.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

impl AsRef<[u8]> for Frame {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Frame {
    #[inline]
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({} of {} bytes)", self.len, self.capacity())
    }
}
