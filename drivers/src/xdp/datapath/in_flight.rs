//! The frames that a socket has lent to the kernel.
//!
//! Lending consumes a frame, and only a chunk that was lent becomes a frame again. So no buffer
//! has two handles, whatever comes off a ring.

use std::sync::Arc;

use xsk_rs::FrameDesc;

use crate::Frame;
use crate::buffer::Umem;

/// Records which chunks of a UMEM the kernel holds through one pair of rings.
pub(super) struct InFlight {
    pub umem: Arc<Umem>,
    /// Indexed by chunk.
    lent: Vec<bool>,
    count: usize,
}

impl InFlight {
    pub fn new(umem: Arc<Umem>) -> Self {
        Self { lent: vec![false; umem.chunks()], umem, count: 0 }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// Turns a frame into a descriptor for a ring, or returns it if it is not in the UMEM.
    #[inline]
    pub fn lend(&mut self, frame: Frame) -> Result<FrameDesc, Frame> {
        let Some(chunk) = self.umem.chunk_of(&frame) else { return Err(frame) };
        self.lent[chunk] = true;
        self.count += 1;
        Ok(self.umem.descriptor(&frame))
    }

    /// Returns the frame of a descriptor from the receive or completion ring, with no length yet.
    ///
    /// # Safety
    /// The kernel must have given the descriptor back.
    #[inline]
    pub unsafe fn reclaim(&mut self, descriptor: &FrameDesc) -> Option<Frame> {
        // SAFETY: guaranteed by the caller.
        unsafe { self.reclaim_chunk(self.umem.chunk_at(descriptor.addr())) }
    }

    /// Returns every frame that is still lent.
    ///
    /// # Safety
    /// The frames must not be used while the kernel may still write to them.
    pub unsafe fn reclaim_all(mut self) -> impl Iterator<Item = Frame> {
        // SAFETY: guaranteed by the caller.
        (0..self.lent.len()).filter_map(move |chunk| unsafe { self.reclaim_chunk(chunk) })
    }

    #[inline]
    unsafe fn reclaim_chunk(&mut self, chunk: usize) -> Option<Frame> {
        std::mem::take(self.lent.get_mut(chunk)?).then(|| {
            self.count -= 1;
            // SAFETY: `lend` consumed this frame, and the caller guarantees that the kernel is done with it.
            unsafe { self.umem.frame(chunk) }
        })
    }
}
