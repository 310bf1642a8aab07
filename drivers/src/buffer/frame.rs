//! The handle to one buffer.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::VLAN_TAG;

/// The length of the two MAC addresses, which precede a VLAN tag.
const ADDRESSES: usize = 12;
/// The EtherType of an 802.1Q tag.
const TPID: [u8; 2] = [0x81, 0x00];

/// One Ethernet frame, in a buffer that this handle alone may touch.
///
/// It is returned with [`Pool::give`](crate::Pool::give) or [`Port::transmit`](crate::Port::transmit).
/// A frame that is simply dropped is lost to its pool, and stays counted in
/// [`Pool::in_use`](crate::Pool::in_use).
#[must_use = "a frame that is dropped is lost to its pool"]
pub struct Frame {
    start: NonNull<u8>,
    len: u32,
    /// Stored halved, so that a frame fits in two registers.
    half_capacity: u16,
    segment_size: u16,
}

// SAFETY: a frame owns its buffer as a `Box<[u8]>` would.
unsafe impl Send for Frame {}
// SAFETY: a shared frame only reads.
unsafe impl Sync for Frame {}

impl Frame {
    /// The alignment of a frame in the pool, which is one cache line, and the least headroom before
    /// it. Tags move the start by less than half of this, so rounding finds the original start.
    pub(crate) const ALIGNMENT: usize = 64;

    /// # Safety
    /// `start` must be a multiple of [`ALIGNMENT`](Self::ALIGNMENT). That many bytes before it and
    /// `capacity` bytes after it must be initialized, and belong to this frame alone.
    #[inline]
    pub(crate) unsafe fn new(start: NonNull<u8>, capacity: u32) -> Self {
        Self { start, len: 0, half_capacity: (capacity / 2).min(0xffff) as u16, segment_size: 0 }
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.start.addr().get()
    }

    /// How far tags have moved the start from its place in the pool.
    #[inline]
    pub(crate) fn displacement(&self) -> isize {
        const HALF: usize = Frame::ALIGNMENT / 2;
        ((self.address() + HALF) % Self::ALIGNMENT) as isize - HALF as isize
    }

    /// Whether [`reset`](Self::reset) would change nothing.
    #[inline]
    pub(crate) fn is_reset(&self) -> bool {
        (self.address() % Self::ALIGNMENT) | usize::from(self.segment_size) == 0
    }

    /// Restores the original start and clears the segment size, for the frame's return to the pool.
    #[inline]
    pub(crate) fn reset(&mut self) {
        if !self.is_reset() {
            (self.len, self.segment_size) = (0, 0);
            // SAFETY: this is the start that the frame was created with.
            unsafe { self.move_start(-self.displacement()) };
        }
    }

    /// # Safety
    /// The new displacement must be under half the alignment, and the caller must adjust `len`.
    #[inline]
    unsafe fn move_start(&mut self, by: isize) {
        // SAFETY: the new start is in the buffer or its headroom.
        self.start = unsafe { self.start.offset(by) };
        self.half_capacity = self.half_capacity.wrapping_add_signed((-by / 2) as i16);
    }

    /// The control information (priority, DEI and VLAN ID) of the frame's 802.1Q tag, if it has a
    /// complete tagged header.
    #[inline]
    pub fn vlan_tag(&self) -> Option<u16> {
        let &[.., a, b, c, d, _, _] = self.first_chunk::<{ crate::TAGGED_HEADER }>()?;
        ([a, b] == TPID).then_some(u16::from_be_bytes([c, d]))
    }

    /// Removes the four bytes of a VLAN tag by moving the MAC addresses over them.
    ///
    /// # Panics
    /// If the frame is too short to have a tag, or seven tags have been removed already.
    #[inline]
    pub fn remove_vlan_tag(&mut self) {
        assert!(self.displacement() < (Self::ALIGNMENT / 2 - VLAN_TAG) as isize);
        self.copy_within(..ADDRESSES, VLAN_TAG);
        self.len -= VLAN_TAG as u32;
        // SAFETY: the displacement was checked above.
        unsafe { self.move_start(VLAN_TAG as isize) };
    }

    /// Inserts an 802.1Q tag with the control information `tci` by moving the MAC addresses into
    /// the headroom. This works on a frame that fills its buffer too.
    ///
    /// # Panics
    /// If the frame is shorter than two MAC addresses, or seven tags have been inserted already.
    #[inline]
    pub fn insert_vlan_tag(&mut self, tci: u16) {
        assert!(-self.displacement() < (Self::ALIGNMENT / 2 - VLAN_TAG) as isize);
        // SAFETY: the displacement was checked above.
        unsafe { self.move_start(-(VLAN_TAG as isize)) };
        self.len += VLAN_TAG as u32;
        let header = self.first_chunk_mut::<{ ADDRESSES + VLAN_TAG }>().expect("two addresses");
        header.copy_within(VLAN_TAG.., 0);
        header[ADDRESSES..].copy_from_slice([TPID, tci.to_be_bytes()].as_flattened());
    }

    /// The frame, preceded by `bytes` of its headroom for a device's own header.
    ///
    /// # Panics
    /// If `bytes` is more than half of [`ALIGNMENT`](Self::ALIGNMENT), which tags always leave free.
    #[inline]
    pub(crate) fn with_headroom(&mut self, bytes: usize) -> &mut [u8] {
        assert!(bytes <= Self::ALIGNMENT / 2);
        // SAFETY: the headroom is initialized and belongs to this frame (see `new`).
        unsafe {
            std::slice::from_raw_parts_mut(self.start.sub(bytes).as_ptr(), bytes + self.len())
        }
    }

    /// The largest length that the frame can be given.
    #[inline]
    pub fn capacity(&self) -> usize {
        2 * usize::from(self.half_capacity)
    }

    /// Zero, unless the frame is a GSO packet: TCP over IPv6 whose data has yet to be divided into
    /// segments of this size, and whose checksum holds only the sum of the pseudo-header.
    #[inline]
    pub fn segment_size(&self) -> u16 {
        self.segment_size
    }

    /// Makes the frame a GSO packet, for a port that [supports GSO](crate::Port::supports_gso). TCP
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

/// Prefetches a cache line in exclusive state, so that a write need not wait for other cores.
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
