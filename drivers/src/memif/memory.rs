//! The memory that is shared with the peer, which may change any byte of it at any time.
//!
//! So no reference ever points at a buffer, and whatever is read is copied first and checked after.

use std::cell::Cell;
use std::marker::PhantomData;
use std::os::fd::OwnedFd;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, MapFlags, ProtFlags};

use super::Fault;
use crate::mapping::Mapping;
use crate::sleep::Bell;

/// The regions of one connection.
pub struct Memory {
    regions: Vec<Mapping>,
    /// The first thing in them that broke the protocol.
    lie: OnceLock<&'static str>,
    /// The device's.
    bell: Arc<Bell>,
}

impl Memory {
    pub(super) fn new(regions: Vec<Mapping>, bell: Arc<Bell>) -> Arc<Self> {
        Arc::new(Self { regions, lie: OnceLock::new(), bell })
    }

    #[inline]
    pub(super) fn regions(&self) -> Regions<'_> {
        Regions(&self.regions)
    }

    /// Has the device end the connection.
    #[cold]
    pub fn accuse(&self, lie: &'static str) {
        if self.lie.set(lie).is_ok() {
            self.bell.ring();
        }
    }

    pub fn lie(&self) -> Option<&'static str> {
        self.lie.get().copied()
    }
}

#[derive(Clone, Copy)]
pub struct Regions<'a>(&'a [Mapping]);

impl<'a> Regions<'a> {
    /// The `length` bytes at `offset` in a region, if they are all inside it.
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

/// Bytes that the peer may be changing.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: NonNull<u8>,
    len: usize,
    memory: PhantomData<&'a [Cell<u8>]>,
}

impl<'a> Span<'a> {
    /// Bytes of our own.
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

    /// Fills `to`, which must not be longer, from the start.
    #[inline]
    pub fn read(self, to: &mut [u8]) {
        assert!(to.len() <= self.len);
        // SAFETY: both have room, and only one is shared. A race can only garble the frame.
        unsafe { copy(self.start.as_ptr(), to.as_mut_ptr(), to.len()) }
    }

    /// Puts `from`, which must not be longer, at the start.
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
        let both_ends = |block: usize| {
            ptr::copy_nonoverlapping(from, to, block);
            ptr::copy_nonoverlapping(from.add(len - block), to.add(len - block), block);
        };
        match len {
            32..=64 => both_ends(32),
            65..=128 => both_ends(64),
            _ => ptr::copy_nonoverlapping(from, to, len),
        }
    }
}

/// A file for a region of our own.
pub fn new_file(bytes: u64) -> Result<OwnedFd, Fault> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    fs::memfd_create("sixhop-memif", flags)
        .and_then(|file| fs::ftruncate(&file, bytes).map(|()| file))
        .map_err(Fault::failed("make shared memory"))
}

/// Maps a region, if nothing that the peer does to the file can make an access to it fatal.
pub fn map(file: &OwnedFd, bytes: u64) -> Result<Mapping, Fault> {
    let _ = fs::fcntl_add_seals(file, SealFlags::SHRINK);
    if !fs::fcntl_get_seals(file).is_ok_and(|seals| seals.contains(SealFlags::SHRINK)) {
        return Err("a region is not a memfd that is sealed against shrinking".into());
    }
    // The seal does not stop holes, and a hole in huge pages may find none to fill it.
    if !fs::fstatfs(file).is_ok_and(|system| system.f_type as u32 == libc::TMPFS_MAGIC as u32) {
        return Err("a region is in huge pages: turn the client's zero-copy off".into());
    }
    if !fs::fstat(file).is_ok_and(|status| status.st_size as u64 >= bytes) {
        return Err("a region is larger than its file".into());
    }
    let len = usize::try_from(bytes).unwrap_or(usize::MAX);
    let protection = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel chooses a fresh address.
    unsafe {
        let start = mm::mmap(ptr::null_mut(), len, protection, MapFlags::SHARED, file, 0);
        Ok(Mapping::adopt(start.map_err(Fault::failed("map a region"))?.cast(), len))
    }
}
