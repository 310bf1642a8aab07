//! A worker's buffers.
//!
//! A pool is a short list of regions, each with buffers of one size, smallest first. Ordinary
//! frames come from the first, which is the UMEM when the worker has AF_XDP ports. The last holds
//! buffers for the largest IPv6 packet.

#[cfg(feature = "xdp")]
mod umem;

use std::mem::ManuallyDrop;

#[cfg(feature = "xdp")]
pub(crate) use umem::{Umem, UmemKind};

use crate::Mapping;
use crate::{Error, Frame};

/// An odd number of cache lines, so that the headers of a batch spread over the cache's sets.
const SMALL_BUFFER: usize = 2048 + 64;
const LARGE_BUFFER: usize = 65536 + 192;
const LARGE_BUFFERS: usize = 512;

/// What one port requires of its worker's pool.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// The number of frames that its rings can hold.
    pub(crate) frames: usize,
    /// The kind of UMEM that those frames must be in.
    #[cfg(feature = "xdp")]
    pub(crate) umem: Option<UmemKind>,
}

/// The frames that a port held when it was closed.
#[derive(Default)]
#[must_use = "they belong in the worker's pool"]
pub struct ReleasedFrames {
    pub(crate) reusable: Vec<Frame>,
    /// Frames that the kernel or the NIC may still write to.
    pub(crate) unusable: Vec<Frame>,
}

/// The buffers of one worker. Taking and returning a frame neither locks nor allocates.
pub struct Pool {
    regions: Vec<Region>,
}

impl Pool {
    /// The number of frames that a worker may hold, in batches and queues, without starving its ports.
    pub const SPARE: usize = 2048;
    /// The longest frame. It holds a tagged IPv6 packet with the largest payload.
    pub const LARGEST_FRAME: usize = LARGE_BUFFER - Frame::ALIGNMENT;

    /// Creates a pool for a worker whose ports keep no frames, as TAP and in-memory ports do not.
    pub fn new() -> Result<Self, Error> {
        Self::with_needs(&[])
    }

    /// Creates a pool for ports with these needs.
    pub(crate) fn with_needs(needs: &[Needs]) -> Result<Self, Error> {
        let mut pool = Self { regions: vec![Region::plain(LARGE_BUFFER, LARGE_BUFFERS)?] };
        #[cfg(feature = "xdp")]
        pool.add_umems(needs)?;
        if pool.regions.len() == 1 {
            let frames: usize = needs.iter().map(|needs| needs.frames).sum();
            pool.regions.insert(0, Region::plain(SMALL_BUFFER, frames + Self::SPARE)?);
        }
        Ok(pool)
    }

    /// Takes a frame of `len` bytes, which hold whatever the buffer held before.
    #[inline]
    pub fn take(&mut self, len: usize) -> Option<Frame> {
        let mut large_enough = self.regions.iter_mut().filter(|region| region.capacity >= len);
        let mut frame = large_enough.find_map(|region| region.free.pop())?;
        frame.set_len(len);
        Some(frame)
    }

    /// Appends up to `count` of the smallest frames. Their lengths are unspecified.
    #[inline]
    pub(crate) fn take_small(&mut self, count: usize, frames: &mut Vec<Frame>) {
        let free = &mut self.regions[0].free;
        frames.extend(free.drain(free.len().saturating_sub(count)..));
    }

    /// Replaces `frame` with one of `len` bytes, if there is one.
    #[cold]
    pub(crate) fn exchange(&mut self, frame: &mut Frame, len: usize) -> bool {
        self.take(len).map(|other| self.give(std::mem::replace(frame, other))).is_some()
    }

    /// Moves a newly received frame to one of the smallest buffers, if it fits and one is free.
    #[inline]
    pub(crate) fn shrink(&mut self, frame: Frame) -> Frame {
        let smallest = &mut self.regions[0];
        let Some(mut copy) = smallest.free.pop_if(|_| frame.len() <= smallest.capacity) else {
            return frame;
        };
        copy.set_len(frame.len());
        copy.copy_from_slice(&frame);
        self.give(frame);
        copy
    }

    /// Takes a frame and fills it with a copy of `bytes`.
    #[inline]
    pub fn copy(&mut self, bytes: &[u8]) -> Option<Frame> {
        let mut frame = self.take(bytes.len())?;
        frame.copy_from_slice(bytes);
        Some(frame)
    }

    /// Returns a frame to the pool.
    ///
    /// # Panics
    /// If the frame is from another pool.
    #[inline]
    pub fn give(&mut self, mut frame: Frame) {
        frame.reset();
        let region = self.regions.iter_mut().find(|region| region.holds(&frame));
        region.expect("a frame goes back to its own pool").free.push(frame);
    }

    /// Returns every frame of `frames` to the pool. The result is their number.
    #[inline]
    pub fn give_all(&mut self, frames: &mut Vec<Frame>) -> usize {
        let count = frames.len();
        let first = &mut self.regions[0];
        if frames.iter().all(|frame| first.holds(frame) && frame.is_reset()) {
            first.free.append(frames);
        } else {
            frames.drain(..).for_each(|frame| self.give(frame));
        }
        count
    }

    /// Takes back the frames of a closed port, and retires those that are not safe to reuse.
    pub fn take_back(&mut self, mut released: ReleasedFrames) {
        self.give_all(&mut released.reusable);
        for frame in released.unusable {
            let region = self.regions.iter_mut().find(|region| region.holds(&frame));
            region.expect("a frame goes back to its own pool").total -= 1;
        }
    }

    /// Moves the UMEMs of `other` into this pool, so that their ports can be used with it.
    pub fn absorb(&mut self, other: &mut Self) {
        for region in other.regions.extract_if(.., |region| region.ports().is_some()) {
            self.regions.insert(self.regions.len() - 1, region);
        }
    }

    /// Removes the UMEMs that only closed ports used. Dropping the result may block.
    pub fn shed(&mut self) -> impl Send + use<> {
        let is_unused = |it: &mut Region| it.ports() == Some(0) && it.free.len() == it.total;
        self.regions.extract_if(1.., is_unused).collect::<Vec<_>>()
    }

    /// Returns the number of buffers.
    pub fn total(&self) -> usize {
        self.regions.iter().map(|region| region.total).sum()
    }

    /// Returns the number of buffers in use. Unless one is lost, it is the worker's own plus each
    /// port's [`held`](crate::Port::held).
    pub fn in_use(&self) -> usize {
        self.regions.iter().map(|region| region.total - region.free.len()).sum()
    }
}

/// Buffers of one size in one mapping.
struct Region {
    memory: ManuallyDrop<Mapping>,
    capacity: usize,
    total: usize,
    /// A stack, so that the buffer used next is the one most likely to be in the cache.
    free: Vec<Frame>,
    #[cfg(feature = "xdp")]
    registration: Option<umem::Registration>,
}

impl Region {
    fn plain(size: usize, count: usize) -> Result<Self, Error> {
        Ok(Self::new(Mapping::new(size * count).map_err(Error::Memory)?, size, Frame::ALIGNMENT))
    }

    /// Divides `memory` into chunks of `size` bytes, with a frame after `headroom` in each.
    fn new(memory: Mapping, size: usize, headroom: usize) -> Self {
        let (total, capacity) = (memory.len() / size, size - headroom);
        // SAFETY: the chunks lie within the mapping and do not overlap, and `drop` keeps the
        // mapping for as long as any frame is in use.
        let frame =
            |i| unsafe { Frame::new(memory.start().add(i * size + headroom), capacity as u32) };
        let free = (0..total).rev().map(frame).collect();
        Self {
            memory: ManuallyDrop::new(memory),
            capacity,
            total,
            free,
            #[cfg(feature = "xdp")]
            registration: None,
        }
    }

    /// For a UMEM, returns the number of receivers and transmitters that use it.
    fn ports(&self) -> Option<usize> {
        #[cfg(feature = "xdp")]
        return self.registration.as_ref().map(umem::Registration::users);
        #[cfg(not(feature = "xdp"))]
        None
    }

    #[inline]
    fn holds(&self, frame: &Frame) -> bool {
        frame.address().wrapping_sub(self.memory.start().addr().get()) < self.memory.len()
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        // A frame that is still in use may yet be read, so its memory has to stay.
        if self.free.len() == self.total {
            // SAFETY: this is the last use of the field, and no frame points into it but ours.
            unsafe { ManuallyDrop::drop(&mut self.memory) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_buffer_is_lent_once_and_comes_back() {
        let mut pool = Pool::new().unwrap();
        let mut frames: Vec<_> = (0u64..).map_while(|i| pool.copy(&i.to_be_bytes())).collect();
        assert_eq!((frames.len(), pool.in_use()), (pool.total(), pool.total()));
        assert!(frames.iter().zip(0u64..).all(|(frame, i)| frame[..] == i.to_be_bytes()));
        pool.give_all(&mut frames);
        assert_eq!(pool.in_use(), 0);
    }

    #[test]
    fn the_largest_packet_fits_and_nothing_above_the_limit() {
        let mut pool = Pool::new().unwrap();
        assert!(pool.take(crate::TAGGED_HEADER + 40 + 65535).is_some());
        assert!(pool.take(Pool::LARGEST_FRAME + 1).is_none());
    }

    #[test]
    fn a_tag_is_inserted_after_the_addresses_and_removed_again() {
        let bytes = Vec::from_iter(0..64);
        let mut frame = Pool::new().unwrap().copy(&bytes).unwrap();
        assert_eq!(frame.vlan_tag(), None);
        frame.insert_vlan_tag(0xa014);
        assert_eq!(frame[..], [&bytes[..12], &[0x81, 0, 0xa0, 0x14], &bytes[12..]].concat());
        assert_eq!(frame.vlan_tag(), Some(0xa014));
        frame.remove_vlan_tag();
        assert_eq!(frame[..], bytes);
    }

    #[test]
    fn a_frame_whose_start_moved_returns_to_the_pool_as_it_left() {
        let mut pool = Pool::new().unwrap();
        for change in [Frame::remove_vlan_tag, |frame: &mut Frame| frame.insert_vlan_tag(7)] {
            for len in [64, 2048, Pool::LARGEST_FRAME] {
                let mut frame = pool.take(len).unwrap();
                let before = (frame.address(), frame.capacity());
                change(&mut frame);
                pool.give_all(&mut vec![frame]);
                let frame = pool.take(len).unwrap();
                assert_eq!((frame.address(), frame.capacity()), before);
                pool.give(frame);
            }
        }
    }

    #[test]
    fn a_frame_outlives_its_pool() {
        let frame = Pool::new().unwrap().copy(b"still here").unwrap();
        assert_eq!(&frame[..], b"still here");
    }

    #[test]
    #[should_panic = "its own pool"]
    fn a_foreign_frame_is_refused() {
        let frame = Pool::new().unwrap().take(1).unwrap();
        Pool::new().unwrap().give(frame);
    }
}
