//! Transmits frames on one ring.

use std::os::fd::OwnedFd;
use std::sync::atomic::{Ordering, fence};

use super::interrupt::Signaler;
use super::ring::{AHEAD, Ring};

const MIN_BUFFER: usize = 64;

/// The transmitting end of one ring.
pub struct Transmitter {
    ring: Ring,
    interrupt: OwnedFd,
    /// The next slot to fill.
    next: u16,
    /// The number of slots from `next` on that are known to be free.
    room: u16,
    /// The number of slots from `next` on whose buffers have been prefetched.
    prefetched: u16,
    published: u16,
    max_frame: usize,
}

impl Transmitter {
    pub fn new(ring: Ring, interrupt: OwnedFd, max_frame: usize) -> Self {
        Self { ring, interrupt, next: 0, room: 0, prefetched: 0, published: 0, max_frame }
    }

    /// Queues `items` for the next `publish` until the ring is full, and returns the number queued.
    /// `frame` returns each item's bytes, which it may assemble in `scratch`. Frames that are too
    /// long are skipped.
    #[inline]
    pub fn push<T, S: ?Sized>(
        &mut self,
        items: &[T],
        scratch: &mut S,
        frame: impl for<'a> Fn(&'a T, &'a mut S) -> &'a [u8],
    ) -> usize {
        if usize::from(self.room) < items.len() + usize::from(AHEAD) {
            self.find_room();
        }
        let plain = &items[..items.len().min(self.room.into())];
        let (first, slots, max_frame) = (self.next, self.ring.descriptors(), self.max_frame);
        let (count, length) =
            (plain.len() as u16, plain.first().map_or(0, |it| frame(it, scratch).len()));
        let prefetcher =
            slots.prefetcher::<true>(first, count, self.room, &mut self.prefetched, length);
        let mut pushed = 0;
        for item in plain {
            let (frame, slot) = (frame(item, scratch), first.wrapping_add(pushed as u16));
            prefetcher.step(pushed as u16, frame.len());
            let descriptor = slots.empty(slot);
            match slots.buffer(descriptor) {
                Some(buffer) if frame.len() <= buffer.len() && frame.len() <= max_frame => {
                    buffer.write(frame)
                }
                _ => break,
            }
            slots.write(slot, descriptor.filled(frame.len(), false));
            pushed += 1;
        }
        self.advance(pushed as u16);
        if pushed < plain.len() {
            self.find_room();
        }
        for item in &items[pushed..] {
            match frame(item, scratch) {
                frame if frame.len() > max_frame => {}
                frame if self.push_chained(frame) => pushed += 1,
                _ => break,
            }
        }
        pushed
    }

    #[inline]
    fn find_room(&mut self) {
        let end = self.ring.peer_index().wrapping_add(self.ring.lead());
        self.room = self.ring.distance(self.next, end);
    }

    /// Queues a frame in a chain of buffers. If the slots run out, those already written can be
    /// reused: each was filled completely, so its descriptor still holds the buffer's size.
    #[cold]
    fn push_chained(&mut self, mut rest: &[u8]) -> bool {
        let slots = self.ring.descriptors();
        for used in 0..self.room {
            let slot = self.next.wrapping_add(used);
            let descriptor = slots.empty(slot);
            let Some(buffer) = slots.buffer(descriptor) else { return false };
            // Otherwise a ring of zero-length buffers would be walked again for every frame.
            if buffer.len() < rest.len().min(MIN_BUFFER) {
                slots.report_violation("a buffer is smaller than 64 bytes");
                return false;
            }
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(buffer.len()));
            buffer.write(piece);
            slots.write(slot, descriptor.filled(piece.len(), !rest.is_empty()));
            if rest.is_empty() {
                self.advance(used + 1);
                return true;
            }
        }
        false
    }

    #[inline]
    fn advance(&mut self, slots: u16) {
        (self.next, self.room) = (self.next.wrapping_add(slots), self.room - slots);
    }

    /// Makes the queued frames visible to the peer, and sends an interrupt if the peer wants one.
    #[inline]
    pub fn publish(&mut self, signaler: &mut Signaler) {
        if std::mem::replace(&mut self.published, self.next) == self.next {
            return;
        }
        self.ring.publish(self.next);
        // Either the peer sees these frames before it sleeps, or we see its request.
        fence(Ordering::SeqCst);
        if self.ring.wants_interrupts() {
            signaler.signal(&self.interrupt);
        }
    }
}
