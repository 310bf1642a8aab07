//! Puts frames on one ring.

use std::os::fd::OwnedFd;
use std::sync::atomic::{Ordering, fence};

use super::interrupt::Interrupter;
use super::ring::Ring;

pub struct Transmitter {
    ring: Ring,
    interrupt: OwnedFd,
    /// The next slot to fill.
    next: u16,
    /// The slots from there on that are known to be free.
    room: u16,
    published: u16,
}

impl Transmitter {
    pub fn new(ring: Ring, interrupt: OwnedFd) -> Self {
        Self { ring, interrupt, next: 0, room: 0, published: 0 }
    }

    /// Gets ready for `frames` frames. It reads the peer's index only if they might not fit.
    #[inline]
    pub fn prepare(&mut self, frames: usize) {
        if usize::from(self.room) < frames {
            self.find_room();
        }
        self.ring.prefetch(self.next, frames.min(self.room.into()) as u16, Ring::empty);
    }

    #[inline]
    fn find_room(&mut self) {
        let end = self.ring.peer_index().wrapping_add(self.ring.lead());
        self.room = self.ring.distance(self.next, end);
    }

    /// Queues a frame for the next `publish`, if there is room.
    #[inline]
    pub fn push(&mut self, frame: &[u8]) -> bool {
        if self.room > 0 {
            let descriptor = self.ring.empty(self.next);
            if let Some(buffer) = self.ring.buffer(descriptor).filter(|it| it.len >= frame.len()) {
                buffer.write(frame);
                self.ring.write(self.next, descriptor.filled(frame.len(), false));
                self.advance(1);
                return true;
            }
        }
        self.push_in_pieces(frame)
    }

    /// If the slots run out, those that were filled can be filled again: each was filled to the
    /// brim, so its descriptor still gives its size.
    #[cold]
    fn push_in_pieces(&mut self, mut rest: &[u8]) -> bool {
        self.find_room();
        for used in 0..self.room {
            let slot = self.next.wrapping_add(used);
            let descriptor = self.ring.empty(slot);
            let Some(buffer) = self.ring.buffer(descriptor) else { return false };
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(buffer.len));
            buffer.write(piece);
            self.ring.write(slot, descriptor.filled(piece.len(), !rest.is_empty()));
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
