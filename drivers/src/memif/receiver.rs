//! Receives frames from one ring.

use std::os::fd::OwnedFd;

use super::memory::Span;
use super::ring::{AHEAD, Owner, Ring};

/// The receiving end of one ring.
pub struct Receiver {
    pub ring: Ring,
    pub interrupt: OwnedFd,
    /// The next slot to read.
    next: u16,
    /// The number of slots from `next` on that are known to be filled.
    filled: u16,
    /// The number of slots from `next` on whose buffers have been prefetched.
    prefetched: u16,
    chain: Chain,
    /// The number of frames that were too long, or for which there was no buffer.
    pub dropped: u64,
}

impl Receiver {
    pub fn new(ring: Ring, interrupt: OwnedFd, max_frame: usize) -> Self {
        let chain = Chain { whole: vec![0; max_frame].into(), gathered: None };
        let receiver =
            Self { ring, interrupt, next: 0, filled: 0, prefetched: 0, chain, dropped: 0 };
        receiver.release(0, receiver.ring.slots());
        receiver
    }

    /// Writes our index to the ring. Also called after the handshake, because some servers reset
    /// the indexes when they connect.
    #[inline]
    pub fn publish(&self) {
        self.ring.publish(self.next.wrapping_add(self.ring.lead()));
    }

    pub fn is_empty(&self) -> bool {
        self.ring.peer_index() == self.next
    }

    /// Returns the number of filled slots, up to `limit`. Reads the peer's index only if too few
    /// are known.
    #[inline]
    pub fn waiting(&mut self, limit: u16) -> u16 {
        if self.filled < limit + AHEAD {
            self.filled = self.ring.distance(self.next, self.ring.peer_index());
        }
        self.filled.min(limit)
    }

    /// Reads `count` filled slots, and calls `accept` with each complete frame. A frame for which
    /// `accept` returns false is counted as dropped.
    #[inline]
    pub fn receive(&mut self, count: u16, mut accept: impl FnMut(Span) -> bool) {
        let (first, slots, max_frame) =
            (self.next, self.ring.descriptors(), self.chain.whole.len());
        let mut is_in_chain = self.chain.gathered.is_some();
        let (known, length) = (self.filled, slots.read(first).length());
        let prefetcher =
            slots.prefetcher::<false>(first, count, known, &mut self.prefetched, length);
        for step in 0..count {
            let descriptor = slots.read(first.wrapping_add(step));
            prefetcher.step(step, descriptor.length());
            let Some(mut frame) = slots.buffer(descriptor) else { continue };
            if is_in_chain || descriptor.is_continued() {
                is_in_chain = descriptor.is_continued();
                let Some(whole) = self.chain.add(frame, is_in_chain) else {
                    self.dropped += u64::from(!is_in_chain);
                    continue;
                };
                frame = whole;
            }
            if frame.len() > max_frame || !accept(frame) {
                self.dropped += 1;
            }
        }
        (self.next, self.filled) = (first.wrapping_add(count), self.filled - count);
        self.release(first, count);
    }

    #[inline]
    fn release(&self, first: u16, count: u16) {
        if let Owner::Us { .. } = self.ring.owner {
            let slots = self.ring.descriptors();
            for slot in (0..count).map(|step| first.wrapping_add(step)) {
                slots.write(slot, slots.empty(slot));
            }
        }
        self.publish();
    }
}

/// Reassembles a frame that spans several buffers.
struct Chain {
    /// A buffer for the longest frame.
    whole: Box<[u8]>,
    /// The length received so far, while the frame is incomplete.
    gathered: Option<usize>,
}

impl Chain {
    /// Returns the frame if this piece completes it and it is not too long.
    #[cold]
    fn add(&mut self, piece: Span, continued: bool) -> Option<Span<'_>> {
        let before = self.gathered.unwrap_or(0);
        let len = before.saturating_add(piece.len());
        self.gathered = continued.then_some(len);
        piece.read(self.whole.get_mut(before..len)?);
        (!continued).then(|| Span::over(&mut self.whole[..len]))
    }
}
