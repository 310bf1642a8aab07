//! Takes frames off one ring.

use std::os::fd::OwnedFd;
use std::ptr::NonNull;

use super::memory::Span;
use super::ring::{Owner, Ring};

pub struct Receiver {
    pub ring: Ring,
    pub interrupt: OwnedFd,
    /// The next slot to read.
    next: u16,
    /// Room for the longest frame, in which one that comes in pieces is put together.
    whole: Box<[u8]>,
    /// The length of the pieces so far, while there are more to come.
    gathered: Option<usize>,
    /// Frames that were too long, or for which there was no buffer.
    pub dropped: u64,
}

impl Receiver {
    pub fn new(ring: Ring, interrupt: OwnedFd, longest: usize) -> Self {
        let whole = vec![0; longest].into();
        let receiver = Self { ring, interrupt, next: 0, whole, gathered: None, dropped: 0 };
        receiver.give_back(0, receiver.ring.slots());
        receiver
    }

    /// Says again how far we are, since some servers zero the indexes as they connect.
    #[inline]
    pub fn publish(&self) {
        self.ring.publish(self.next.wrapping_add(self.ring.lead()));
    }

    pub fn is_empty(&self) -> bool {
        self.ring.peer_index() == self.next
    }

    /// Reads up to `limit` slots, and shows `accept` each whole frame, which it may refuse.
    /// Returns how many it took.
    #[inline]
    pub fn receive(&mut self, limit: u16, mut accept: impl FnMut(Span) -> bool) -> usize {
        let first = self.next;
        let count = self.ring.distance(first, self.ring.peer_index()).min(limit);
        if count == 0 {
            return 0;
        }
        self.ring.prefetch(first, count, Ring::read);
        let mut taken = 0;
        for step in 0..count {
            let descriptor = self.ring.read(first.wrapping_add(step));
            let Some(mut frame) = self.ring.buffer(descriptor) else { continue };
            if descriptor.is_continued() || self.gathered.is_some() {
                let Some(whole) = self.gather(frame, descriptor.is_continued()) else { continue };
                frame = whole;
            }
            if frame.len <= self.whole.len() && accept(frame) {
                taken += 1;
            } else {
                self.dropped += 1;
            }
        }
        self.next = first.wrapping_add(count);
        self.give_back(first, count);
        taken
    }

    /// Adds a piece, and gives the frame if that completes it.
    #[cold]
    fn gather(&mut self, piece: Span, continued: bool) -> Option<Span> {
        let before = self.gathered.unwrap_or(0);
        let len = before.saturating_add(piece.len);
        self.gathered = continued.then_some(len);
        let Some(room) = self.whole.get_mut(before..len) else {
            self.dropped += u64::from(!continued);
            return None;
        };
        piece.read(room);
        (!continued).then(|| Span { start: NonNull::from(&mut *self.whole).cast(), len })
    }

    #[inline]
    fn give_back(&self, first: u16, count: u16) {
        if let Owner::Us { .. } = self.ring.owner {
            for slot in (0..count).map(|step| first.wrapping_add(step)) {
                self.ring.write(slot, self.ring.empty(slot));
            }
        }
        self.publish();
    }
}
