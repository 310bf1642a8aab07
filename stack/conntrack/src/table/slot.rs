//! The cache line of a connection that workers read without a lock. It is guarded by a seqlock.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
    fence,
};

use crate::{
    base::key::{Key, Ports},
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

impl Slot<'_> {
    /// Returns the content, and whether it is consistent. It always is for the holder of the lock.
    #[inline(always)]
    pub fn read(self) -> (Content, bool) {
        let head = self.0[0].load(Acquire);
        let [a, b, c, d, ports, time, bases] =
            std::array::from_fn(|at| self.0[at + 1].load(Relaxed));
        fence(Acquire);
        let key = Key { addresses: [a, b, c, d], ports: Ports(ports) };
        let content = Content { key, summary: Summary([time, bases]), next: head as u32 };
        (content, self.0[0].load(Relaxed) == head & !ODD_VERSION)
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
