//! The cache line of a connection that workers read without a lock. It is guarded by a seqlock.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
    fence,
};

use crate::{
    base::{
        ct::Direction,
        key::{Key, Ports},
    },
    protocol::Summary,
};

/// A version and the next slot of the hash chain, five words of the key, and two of the summary. The
/// version is odd while the slot is being changed.
pub type Words = [AtomicU64; 8];

const ODD_VERSION: u64 = 1 << 32;

/// One connection's slot. Only the holder of its shard's lock writes to it.
#[derive(Clone, Copy)]
pub struct Slot<'a>(pub &'a Words);

/// The content of a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Content {
    /// The key of the original direction.
    pub key: Key,
    pub summary: Summary,
    pub next: u32,
}

impl Content {
    /// What an unused slot holds. No packet has its key.
    pub const EMPTY: Self =
        Self { key: Key { addresses: [0; 4], ports: Ports(0) }, summary: Summary::NONE, next: 0 };
}

/// The result of comparing a key with a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// The slot holds the key's connection. While the slot is being changed, the summary covers
    /// nothing and the direction may be wrong.
    Same(Direction, Summary),
    Other {
        next: u32,
    },
}

impl Slot<'_> {
    /// Compares the slot with a key of either direction. It needs no lock.
    ///
    /// Packets of both directions arrive in random order, so no branch depends on the direction.
    #[inline(always)]
    pub fn compare(self, key: &Key) -> Comparison {
        let head = self.0[0].load(Acquire);
        let word = |at: usize| self.0[at].load(Relaxed);
        let ([a, b, c, d], ports) = (key.addresses, word(5));
        let is_reply = (word(1) ^ a) | (word(2) ^ b) | (ports ^ key.ports.0) != 0;
        let (source, destination) = (2 * usize::from(is_reply), 2 * usize::from(!is_reply));
        let difference = (word(source + 1) ^ a)
            | (word(source + 2) ^ b)
            | (word(destination + 1) ^ c)
            | (word(destination + 2) ^ d)
            | (ports.rotate_left(32 * u32::from(is_reply)) ^ key.ports.0);
        if difference != 0 {
            return Comparison::Other { next: head as u32 };
        }
        let summary = Summary([word(6), word(7)]);
        fence(Acquire);
        let direction = if is_reply { Direction::Reply } else { Direction::Original };
        let is_consistent = (word(0) ^ head) | (head & ODD_VERSION) == 0;
        Comparison::Same(direction, if is_consistent { summary } else { Summary::NONE })
    }

    /// Returns the content to the holder of the lock.
    pub fn read(self) -> Content {
        let [head, a, b, c, d, ports, time, bases] = self.0.each_ref().map(|it| it.load(Relaxed));
        let key = Key { addresses: [a, b, c, d], ports: Ports(ports) };
        Content { key, summary: Summary([time, bases]), next: head as u32 }
    }

    /// Replaces the content. `version` must differ from the slot's recent versions.
    pub fn write(self, version: u32, content: &Content) {
        let Content { key: Key { addresses: [a, b, c, d], ports }, summary, next } = *content;
        let head = u64::from(version) << 33 | u64::from(next);
        self.0[0].store(head | ODD_VERSION, Relaxed);
        fence(Release);
        for (word, value) in
            self.0[1..].iter().zip([a, b, c, d, ports.0, summary.0[0], summary.0[1]])
        {
            word.store(value, Relaxed);
        }
        self.0[0].store(head, Release);
    }
}
