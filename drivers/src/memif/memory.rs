//! The memory that is shared with the peer, which may change any byte of it at any time.
//!
//! No Rust reference ever points into a buffer. Every value is copied first and validated
//! afterward.

use std::cell::Cell;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use crossbeam_channel::{Receiver, Sender};
use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

use super::DisconnectReason;
use crate::Mapping;
use crate::port::EventFd;

/// The regions of one connection.
pub struct Memory {
    regions: Vec<Mapping>,
    /// The first protocol violation that a worker found.
    violation: OnceLock<&'static str>,
    /// Wakes the connection's thread.
    event: Arc<EventFd>,
    unmapper: Unmapper,
}

/// Passes the regions of a dropped [`Memory`] to the connection's thread, which unmaps them.
/// Unmapping can take long, so neither a worker nor the management thread may do it.
#[derive(Clone)]
pub struct Unmapper(Sender<Vec<Mapping>>);

impl Unmapper {
    pub(super) fn new() -> (Self, Receiver<Vec<Mapping>>) {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        (Self(sender), receiver)
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        _ = self.unmapper.0.try_send(std::mem::take(&mut self.regions));
    }
}

impl Memory {
    pub(super) fn new(regions: Vec<Mapping>, event: Arc<EventFd>, unmapper: Unmapper) -> Arc<Self> {
        Arc::new(Self { regions, violation: OnceLock::new(), event, unmapper })
    }

    #[inline]
    pub(super) fn regions(&self) -> Regions<'_> {
        Regions(&self.regions)
    }

    /// Records a protocol violation, which ends the connection.
    #[cold]
    pub fn report_violation(&self, violation: &'static str) {
        if self.violation.set(violation).is_ok() {
            self.event.signal();
        }
    }

    pub fn violation(&self) -> Option<&'static str> {
        self.violation.get().copied()
    }
}

/// The mapped regions of a connection, by index.
#[derive(Clone, Copy)]
pub struct Regions<'a>(&'a [Mapping]);

impl<'a> Regions<'a> {
    /// Returns the `length` bytes at `offset` in a region, or `None` if they extend beyond it.
    #[inline]
    pub fn span(self, region: u16, offset: u32, length: u32) -> Option<Span<'a>> {
        let region = self.0.get(usize::from(region))?;
        (u64::from(offset) + u64::from(length) <= region.len() as u64).then(|| Span {
            // SAFETY: the offset is within the mapping.
            start: unsafe { region.start().add(offset as usize) },
            len: length as usize,
            memory: PhantomData,
        })
    }
}

/// A range of bytes that the peer may be changing.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: NonNull<u8>,
    len: usize,
    memory: PhantomData<&'a [Cell<u8>]>,
}

impl<'a> Span<'a> {
    /// Wraps private memory.
    pub fn over(bytes: &'a mut [u8]) -> Self {
        Self { len: bytes.len(), start: NonNull::from(bytes).cast(), memory: PhantomData }
    }

    #[inline]
    pub fn start(self) -> NonNull<u8> {
        self.start
    }

    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    /// Copies the first bytes of the span into `to`, which must not be longer than the span.
    #[inline]
    pub fn read(self, to: &mut [u8]) {
        assert!(to.len() <= self.len);
        // SAFETY: both ranges are valid, and only one is shared. A race can only corrupt the frame.
        unsafe { copy(self.start.as_ptr(), to.as_mut_ptr(), to.len()) }
    }

    /// Copies `from`, which must not be longer than the span, to the start of the span.
    #[inline]
    pub fn write(self, from: &[u8]) {
        assert!(from.len() <= self.len);
        // SAFETY: as for `read`.
        unsafe { copy(from.as_ptr(), self.start.as_ptr(), from.len()) }
    }
}

/// Copies a short frame as two overlapping blocks, which is quicker than calling `memcpy`.
///
/// # Safety
/// As for [`ptr::copy_nonoverlapping`].
#[inline]
unsafe fn copy(from: *const u8, to: *mut u8, len: usize) {
    // SAFETY: each block lies within the `len` bytes.
    unsafe {
        let both_ends = |head: usize, tail: usize| {
            ptr::copy_nonoverlapping(from, to, head);
            ptr::copy_nonoverlapping(from.add(len - tail), to.add(len - tail), tail);
        };
        match len {
            32..=64 => both_ends(32, 32),
            65..=80 => both_ends(64, 16),
            81..=128 => both_ends(64, 64),
            _ => ptr::copy_nonoverlapping(from, to, len),
        }
    }
}

/// Creates the memfd for a region of our own.
pub fn new_file(bytes: u64) -> Result<OwnedFd, DisconnectReason> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    fs::memfd_create("sixhop-memif", flags)
        .and_then(|file| fs::ftruncate(&file, bytes).map(|()| file))
        .map_err(DisconnectReason::failed("create shared memory"))
}

/// Maps a region, unless the peer could change the file so that an access raises SIGBUS.
pub fn map(file: &OwnedFd, bytes: u64) -> Result<Mapping, DisconnectReason> {
    // A seal does not prevent holes, and a fault on a hole is fatal if no huge page is free. This
    // check comes first because VPP's huge pages cannot be sealed either, and the fix is the same.
    let file_system = fs::fstatfs(file).map(|system| system.f_type as u32);
    if file_system == Ok(libc::HUGETLBFS_MAGIC as u32) {
        return Err(
            "a region is in huge pages: turn the client's zero-copy off (no-zero-copy in VPP)"
                .into(),
        );
    }
    let _ = fs::fcntl_add_seals(file, SealFlags::SHRINK);
    let is_sealed = fs::fcntl_get_seals(file).is_ok_and(|it| it.contains(SealFlags::SHRINK));
    if !is_sealed || file_system != Ok(libc::TMPFS_MAGIC as u32) {
        return Err("a region cannot be sealed against shrinking: if the client uses zero-copy, turn it off".into());
    }
    if !fs::fstat(file).is_ok_and(|status| status.st_size as u64 >= bytes) {
        return Err("a region is larger than its file".into());
    }
    let len = usize::try_from(bytes).unwrap_or(usize::MAX);
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses a fresh address.
    unsafe {
        let start = mm::mmap(ptr::null_mut(), len, protection, MapFlags::SHARED, file, 0);
        Ok(Mapping::adopt(start.map_err(DisconnectReason::failed("map a region"))?.cast(), len))
    }
}
