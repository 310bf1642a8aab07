//! Puts frames on one ring.

use std::os::fd::OwnedFd;
use std::sync::atomic::{Ordering, fence};

use super::interrupt::Interrupter;
use super::ring::Ring;

const LEAST_BUFFER: usize = 64;

pub struct Transmitter {
    ring: Ring,
    interrupt: OwnedFd,
    /// The next slot to fill.
    next: u16,
    /// The slots from there on that are known to be free.
    room: u16,
    published: u16,
    longest: usize,
}

impl Transmitter {
    pub fn new(ring: Ring, interrupt: OwnedFd, longest: usize) -> Self {
        Self { ring, interrupt, next: 0, room: 0, published: 0, longest }
    }

    /// Queues `items` for the next `publish`, up to the first for which there is no room, and
    /// returns how many. `frame` gives each one's bytes, which it may put together in `scratch`.
    /// Those that are too long are left out.
    #[inline]
    pub fn push<T, S: ?Sized>(
        &mut self,
        items: &[T],
        scratch: &mut S,
        frame: impl for<'a> Fn(&'a T, &'a mut S) -> &'a [u8],
    ) -> usize {
        if usize::from(self.room) < items.len() {
            self.find_room();
        }
        let plain = &items[..items.len().min(self.room.into())];
        let (first, slots, longest) = (self.next, self.ring.descriptors(), self.longest);
        slots.prefetch(first, plain.len() as u16, true);
        let mut pushed = 0;
        for item in plain {
            let (frame, slot) = (frame(item, scratch), first.wrapping_add(pushed as u16));
            let descriptor = slots.empty(slot);
            match slots.buffer(descriptor) {
                Some(buffer) if frame.len() <= buffer.len() && frame.len() <= longest => {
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
                frame if frame.len() > longest => {}
                frame if self.push_in_pieces(frame) => pushed += 1,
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

    /// If the slots run out, those that were filled can be filled again: each was filled to the
    /// brim, so its descriptor still gives its size.
    #[cold]
    fn push_in_pieces(&mut self, mut rest: &[u8]) -> bool {
        let slots = self.ring.descriptors();
        for used in 0..self.room {
            let slot = self.next.wrapping_add(used);
            let descriptor = slots.empty(slot);
            let Some(buffer) = slots.buffer(descriptor) else { return false };
            // Else a ring of empty buffers would be walked again for every frame.
            if buffer.len() < rest.len().min(LEAST_BUFFER) {
                slots.accuse("a buffer is too small to be of use");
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

    /// Shows the peer what was pushed, and interrupts it if it asks for that.
    #[inline]
    pub fn publish(&mut self, interrupter: &mut Interrupter) {
        if std::mem::replace(&mut self.published, self.next) == self.next {
            return;
        }
        self.ring.publish(self.next);
        // Either the peer sees these frames before it sleeps, or we see its request.
        fence(Ordering::SeqCst);
        if self.ring.wants_interrupts() {
            interrupter.signal(&self.interrupt);
        }
    }
}
