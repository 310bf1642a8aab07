//! The regions of a pool that are registered with the kernel for AF_XDP.
//!
//! A worker normally has one. Sockets that share a UMEM all get the mode of the first, so devices
//! with and without zero-copy get one each, and so does a port that the pool was not sized for.

use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use rustix::mm::{self, Advice, MremapFlags};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
use xsk_rs::FrameDesc;
use xsk_rs::config::{FrameSize, QueueSize, UmemConfig};

use super::{Needs, Pool, Region};
use crate::Mapping;
use crate::base::error::{Context, os_cause};
use crate::{Error, Frame};

/// The headroom that the kernel reserves at the start of each chunk.
const HEADROOM: usize = 256;

/// What sockets must agree on to share a UMEM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct UmemKind {
    /// The size of a buffer with its headroom: 2048 or 4096.
    pub chunk: usize,
    pub zero_copy: bool,
    /// A frame may span several chunks.
    pub multi_buffer: bool,
    /// The number of entries in each socket's fill ring, a power of two.
    pub fill_ring: usize,
}

impl UmemKind {
    /// The most basic kind, which every device and kernel supports.
    pub const PLAIN: Self =
        Self { chunk: 2048, zero_copy: false, multi_buffer: false, fill_ring: Umem::RING };

    /// Returns a kind that suits the sockets of both kinds, if they can share a UMEM.
    fn shared_with(self, other: Self) -> Option<Self> {
        let (chunk, fill_ring) = (self.chunk.max(other.chunk), self.fill_ring.max(other.fill_ring));
        let same_mode =
            (self.zero_copy, self.multi_buffer) == (other.zero_copy, other.multi_buffer);
        same_mode.then_some(Self { chunk, fill_ring, ..self })
    }

    /// The longest frame that fits in one chunk.
    pub fn longest_frame(self) -> usize {
        self.chunk - HEADROOM
    }

    /// Registers fresh memory with the kernel.
    pub fn register(self, frames: usize) -> Result<(xsk_rs::Umem, Vec<FrameDesc>), Error> {
        let ring = |entries| QueueSize::new(entries as u32).expect("a power of two");
        let config = UmemConfig::builder()
            .frame_size(FrameSize::new(self.chunk as u32).expect("at least 2048"))
            .fill_queue_size(ring(self.fill_ring))
            .comp_queue_size(ring(Umem::RING))
            .build()
            .expect("there is no headroom of ours");
        let frames = NonZeroU32::new(frames as u32).expect("a UMEM has frames");
        xsk_rs::Umem::new(config, frames, false)
            .map_err(|error| match os_cause(&error) {
                // ENOBUFS means that the limit on locked memory is too low.
                cause if cause.raw_os_error() == Some(libc::ENOBUFS) => {
                    io::Error::from_raw_os_error(libc::EPERM)
                }
                cause => cause,
            })
            .context("AF_XDP", "register and lock the frame buffers")
    }
}

pub(super) struct Registration {
    umem: Arc<Umem>,
    /// The number of frames that no port has reserved yet.
    unreserved: usize,
}

impl Registration {
    pub fn users(&self) -> usize {
        Arc::strong_count(&self.umem) - 1
    }
}

/// Translates between frames and the descriptors on the rings.
pub(crate) struct Umem {
    pub shared: xsk_rs::Umem,
    pub kind: UmemKind,
    /// The descriptor through which libxdp registered it, and which is also its first socket.
    first_socket: OnceLock<RawFd>,
    start: NonNull<u8>,
    chunks: usize,
}

// SAFETY: `start` is only used to compute addresses.
unsafe impl Send for Umem {}
// SAFETY: as above.
unsafe impl Sync for Umem {}

impl Umem {
    /// The usual number of entries in a ring.
    pub const RING: usize = 1024;

    /// Records a socket that has just been bound to this UMEM.
    pub fn note_socket(&self, socket: BorrowedFd) {
        self.first_socket.get_or_init(|| socket.as_raw_fd());
    }

    /// Frees the queue of a socket whose rings are gone. The UMEM takes no new socket afterwards.
    ///
    /// libxdp leaves the first socket open for as long as the UMEM, though the kernel needs only
    /// any one of them. It goes on using the descriptor, so an unbound socket takes its place.
    pub fn release_queue(&self, socket: RawFd) {
        if self.first_socket.get() == Some(&socket)
            && let Ok(unbound) =
                socket_with(AddressFamily::XDP, SocketType::RAW, SocketFlags::CLOEXEC, None)
        {
            // SAFETY: the descriptor stays open until `shared` is dropped, and is replaced in one
            // step. If that fails, the queue is freed with the UMEM.
            unsafe { libc::dup3(unbound.as_raw_fd(), socket, libc::O_CLOEXEC) };
        }
    }

    pub fn chunks(&self) -> usize {
        self.chunks
    }

    /// Returns the chunk at an offset into the UMEM.
    #[inline]
    pub fn chunk_at(&self, offset: usize) -> usize {
        offset >> self.kind.chunk.trailing_zeros()
    }

    /// Returns the chunk that holds `frame`, if it is in this UMEM.
    #[inline]
    pub fn chunk_of(&self, frame: &Frame) -> Option<usize> {
        let chunk = self.chunk_at(frame.address().wrapping_sub(self.start.addr().get()));
        (chunk < self.chunks()).then_some(chunk)
    }

    /// Returns the descriptor of `frame`, which must be in this UMEM.
    #[inline]
    pub fn descriptor(&self, frame: &Frame) -> FrameDesc {
        let mut descriptor = FrameDesc::default();
        set_field(&mut descriptor, FrameDesc::addr, frame.address() - self.start.addr().get());
        set_field(&mut descriptor, |it| it.lengths().data(), frame.len());
        descriptor
    }

    /// Recreates the frame of a chunk.
    ///
    /// # Safety
    /// The caller must have consumed that frame, and the kernel must be done with it.
    #[inline]
    pub unsafe fn frame(&self, chunk: usize) -> Frame {
        // SAFETY: the pool keeps the memory while the frame is in use, and no other handle exists.
        unsafe {
            let start = self.start.add(chunk * self.kind.chunk + HEADROOM);
            Frame::new(start, self.kind.longest_frame() as u32)
        }
    }

    /// Returns the offset in its frame at which the data of a received descriptor starts.
    #[inline]
    pub fn offset_in_frame(&self, descriptor: &FrameDesc) -> usize {
        (descriptor.addr() & (self.kind.chunk - 1)).wrapping_sub(HEADROOM)
    }
}

impl Pool {
    pub(super) fn add_umems(&mut self, needs: &[Needs]) -> Result<(), Error> {
        let mut umems: Vec<(UmemKind, usize)> = Vec::new();
        for (kind, frames) in needs.iter().filter_map(|needs| Some((needs.umem?, needs.frames))) {
            match umems.iter_mut().find_map(|umem| Some((umem.0.shared_with(kind)?, umem))) {
                Some((shared, umem)) => *umem = (shared, umem.1 + frames),
                None => umems.push((kind, frames)),
            }
        }
        // New frames come from the first region, and a zero-copy port sends those without a copy.
        umems.sort_by_key(|(kind, _)| !kind.zero_copy);
        umems.into_iter().try_for_each(|(kind, frames)| self.add_umem(kind, frames))
    }

    fn add_umem(&mut self, kind: UmemKind, unreserved: usize) -> Result<(), Error> {
        let (shared, descriptors) = kind.register(unreserved + Self::SPARE)?;
        let memory = map_again(&shared, &descriptors, kind).map_err(Error::Memory)?;
        let (index, start) = (self.regions.len() - 1, memory.start());
        let umem = Arc::new(Umem {
            shared,
            kind,
            first_socket: OnceLock::new(),
            start,
            chunks: descriptors.len(),
        });
        let mut region = Region::new(memory, kind.chunk, HEADROOM);
        region.registration = Some(Registration { umem, unreserved });
        self.regions.insert(index, region);
        Ok(())
    }

    /// Reserves `frames` for a new port in a UMEM that suits `kind`, adding one if necessary.
    pub(crate) fn reserve(&mut self, kind: UmemKind, frames: usize) -> Result<Arc<Umem>, Error> {
        let mut all = self.regions.iter_mut().filter_map(|region| region.registration.as_mut());
        let suitable = all.find(|Registration { umem, unreserved }| {
            umem.kind.shared_with(kind) == Some(umem.kind) && *unreserved >= frames
        });
        if let Some(registration) = suitable {
            registration.unreserved -= frames;
            return Ok(registration.umem.clone());
        }
        self.add_umem(kind, frames)?;
        self.reserve(kind, frames)
    }

    /// Returns the number of free frames in `umem`.
    pub(crate) fn available_in(&self, umem: &Umem) -> usize {
        let region = self.regions.iter().find(|region| region.memory.start() == umem.start);
        region.map_or(0, |region| region.free.len())
    }

    /// Takes a frame that is in `umem`.
    #[inline]
    pub(crate) fn take_in(&mut self, umem: &Umem) -> Option<Frame> {
        self.regions.iter_mut().find(|region| region.memory.start() == umem.start)?.free.pop()
    }
}

/// Maps the UMEM's pages a second time, for the frames.
///
/// A lost frame keeps its memory for ever. If that were the mapping of xsk-rs, it would also
/// keep the first socket open, and with it a queue of the device.
fn map_again(
    umem: &xsk_rs::Umem,
    descriptors: &[FrameDesc],
    kind: UmemKind,
) -> io::Result<Mapping> {
    let len = descriptors.len() * kind.chunk;
    // SAFETY: no socket uses the UMEM yet, and the first descriptor is `HEADROOM` into its shared
    // mapping. Remapping 0 bytes of such a mapping duplicates it, and the advice, which keeps the
    // pages from being counted twice, discards no shared page.
    unsafe {
        let first = umem.data(&descriptors[0]).contents().as_ptr().sub(HEADROOM).cast_mut().cast();
        let second = mm::mremap(first, 0, len, MremapFlags::MAYMOVE)?;
        let _ = mm::madvise(first, len, Advice::LinuxDontNeed);
        let _ = mm::madvise(second, len, Advice::LinuxPopulateWrite);
        Ok(Mapping::adopt(second.cast(), len))
    }
}

/// Sets the private field of a descriptor that `get` reads.
///
/// xsk-rs has no way to set a descriptor's address, which a VLAN tag moves. This finds the field by
/// writing to each word of a scratch descriptor. The optimizer reduces it to a single store.
#[inline(always)]
fn set_field(descriptor: &mut FrameDesc, get: impl Fn(&FrameDesc) -> usize, value: usize) {
    const WORDS: usize = size_of::<FrameDesc>() / size_of::<usize>();
    // SAFETY: `word` is below `WORDS`, and a descriptor holds only integers, so any bits are valid.
    let write = |to: &mut FrameDesc, word, value| unsafe {
        std::ptr::from_mut(to).cast::<usize>().add(word).write(value);
    };
    for word in 0..WORDS {
        let mut probe = FrameDesc::default();
        write(&mut probe, word, 1);
        if get(&probe) == 1 {
            return write(descriptor, word, value);
        }
    }
    unreachable!("a descriptor stores its address and length as plain words");
}
