//! One ring in shared memory: two indexes that only grow, and a descriptor for each slot.
//!
//! The client always moves the head and the server the tail. Towards the server, the head passes
//! frames and the tail gives their buffers back. Towards the client, the head lends empty buffers
//! and the tail returns them filled.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use bytemuck::{Pod, Zeroable};

use super::Fault;
use super::memory::{Memory, Regions, Span};
use super::message::RingPlace;
use crate::frame::{prefetch, prefetch_to_write};

pub const MOST_LOG2_SLOTS: u8 = 14;

const COOKIE: u32 = 0x03e3_1f20;
const FLAGS_AT: usize = 4;
const HEAD_AT: usize = 6;
const TAIL_AT: usize = 64;
const DESCRIPTORS_AT: usize = 128;
const DESCRIPTOR_BYTES: usize = 16;
/// The ring's flag for "do not interrupt me".
const POLLED: u16 = 1;
/// A descriptor's flag for "the frame goes on in the next slot".
const CONTINUED: u16 = 1;

/// Our own buffers, as a client.
const BUFFER_BYTES: u32 = 2048;
/// An odd number of cache lines, so that the headers of a batch spread over the cache's sets.
pub const BUFFER_STRIDE: u32 = BUFFER_BYTES + 64;

/// The bytes that a ring takes.
pub const fn ring_bytes(log2_slots: u8) -> u32 {
    (DESCRIPTORS_AT + (DESCRIPTOR_BYTES << log2_slots)) as u32
}

/// A private copy of one descriptor.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Descriptor {
    flags: u16,
    region: u16,
    length: u32,
    offset: u32,
    /// The client's own.
    metadata: u32,
}

impl Descriptor {
    #[inline]
    pub fn is_continued(self) -> bool {
        self.flags & CONTINUED != 0
    }

    /// The same buffer, holding `length` bytes of a frame.
    #[inline]
    pub fn filled(self, length: usize, continued: bool) -> Self {
        Self { flags: if continued { CONTINUED } else { 0 }, length: length as u32, ..self }
    }
}

#[derive(Clone, Copy)]
pub enum Owner {
    /// We are the server, and the descriptors say where the buffers are.
    Peer,
    /// We are the client, with a buffer for each slot from this offset in region 0.
    Us { buffers: u32 },
}

pub struct Ring {
    memory: Arc<Memory>,
    pub owner: Owner,
    start: NonNull<u8>,
    mask: u16,
}

// SAFETY: the pointer is into `memory`, and is only used for atomic accesses.
unsafe impl Send for Ring {}

impl Ring {
    pub(super) fn new(
        memory: &Arc<Memory>,
        place: &RingPlace,
        owner: Owner,
    ) -> Result<Self, Fault> {
        if place.log2_slots > MOST_LOG2_SLOTS || place.private_bytes != 0 {
            return Err("a ring has too many slots, or a private header".into());
        }
        let span = memory.regions().span(place.region, place.offset, ring_bytes(place.log2_slots));
        let span = span.filter(|_| place.offset.is_multiple_of(8));
        let start = span.ok_or("a ring is outside its region, or misaligned")?.start();
        let ring = Self { memory: memory.clone(), owner, start, mask: (1 << place.log2_slots) - 1 };
        // SAFETY: the ring starts with this word, and is aligned for it.
        let cookie = unsafe { AtomicU32::from_ptr(start.as_ptr().cast()) };
        if let Owner::Us { .. } = owner {
            cookie.store(COOKIE, Relaxed);
        }
        if cookie.load(Relaxed) == COOKIE { Ok(ring) } else { Err("a ring has no cookie".into()) }
    }

    #[inline]
    pub fn slots(&self) -> u16 {
        self.mask + 1
    }

    /// The buffers that are ours to begin with: all for a client, and none for a server.
    #[inline]
    pub fn lead(&self) -> u16 {
        if let Owner::Peer = self.owner { 0 } else { self.slots() }
    }

    #[inline]
    fn field(&self, at: usize) -> &AtomicU16 {
        // SAFETY: `at` is one of the even offsets above, within the ring.
        unsafe { AtomicU16::from_ptr(self.start.add(at).as_ptr().cast()) }
    }

    /// The index that the peer moves.
    #[inline]
    pub fn peer_index(&self) -> u16 {
        self.field(if let Owner::Peer = self.owner { HEAD_AT } else { TAIL_AT }).load(Acquire)
    }

    /// Moves the index that is ours.
    #[inline]
    pub fn publish(&self, index: u16) {
        let at = if let Owner::Peer = self.owner { TAIL_AT } else { HEAD_AT };
        self.field(at).store(index, Release);
    }

    /// How many slots there are from `next` to `end`: none, if the peer lied about `end`.
    #[inline]
    pub fn distance(&self, next: u16, end: u16) -> u16 {
        let distance = end.wrapping_sub(next);
        if distance > self.slots() {
            self.memory.accuse("an index is beyond its ring");
            return 0;
        }
        distance
    }

    #[inline]
    pub fn wants_interrupts(&self) -> bool {
        self.field(FLAGS_AT).load(Relaxed) & POLLED == 0
    }

    pub fn ask_for_interrupts(&self, wanted: bool) {
        self.field(FLAGS_AT).store(if wanted { 0 } else { POLLED }, Relaxed);
    }

    #[inline]
    pub fn descriptors(&self) -> Descriptors<'_> {
        // SAFETY: `new` checked that all the slots are mapped and aligned.
        let first = unsafe { self.start.add(DESCRIPTORS_AT).cast() };
        let Self { memory, owner, mask, .. } = self;
        Descriptors { first, mask: *mask, owner: *owner, regions: memory.regions(), memory }
    }
}

/// A ring's slots. It is a copy of what that takes, so that a loop can keep it in registers.
#[derive(Clone, Copy)]
pub struct Descriptors<'a> {
    first: NonNull<[AtomicU64; 2]>,
    mask: u16,
    owner: Owner,
    regions: Regions<'a>,
    memory: &'a Memory,
}

impl<'a> Descriptors<'a> {
    #[inline]
    fn words(self, slot: u16) -> &'a [AtomicU64; 2] {
        // SAFETY: the slot is one of the ring's, which is borrowed.
        unsafe { self.first.add(usize::from(slot & self.mask)).as_ref() }
    }

    #[inline]
    pub fn read(self, slot: u16) -> Descriptor {
        let [first, second] = self.words(slot);
        bytemuck::cast([first.load(Relaxed), second.load(Relaxed)])
    }

    #[inline]
    pub fn write(self, slot: u16, descriptor: Descriptor) {
        let values: [u64; 2] = bytemuck::cast(descriptor);
        let [first, second] = self.words(slot);
        first.store(values[0], Relaxed);
        second.store(values[1], Relaxed);
    }

    /// The empty buffer of `slot`.
    #[inline]
    pub fn empty(self, slot: u16) -> Descriptor {
        let Owner::Us { buffers } = self.owner else { return self.read(slot) };
        let offset = buffers + u32::from(slot & self.mask) * BUFFER_STRIDE;
        Descriptor { flags: 0, region: 0, length: BUFFER_BYTES, offset, metadata: 0 }
    }

    /// Ends the connection, for a fault of the peer's.
    pub fn accuse(self, fault: &'static str) {
        self.memory.accuse(fault);
    }

    /// The bytes that `descriptor` names: none, if the peer lied about them.
    #[inline]
    pub fn buffer(self, descriptor: Descriptor) -> Option<Span<'a>> {
        let span = self.regions.span(descriptor.region, descriptor.offset, descriptor.length);
        if span.is_none() {
            self.memory.accuse("a buffer is outside its region");
        }
        span
    }

    /// Starts to take the buffers of `count` slots from the peer's core, so that the waits overlap.
    /// A wrong address does no harm here, so they are all taken to be in one region.
    #[inline]
    pub fn prefetch(self, first: u16, count: u16, to_write: bool) {
        let Some(region) = self.regions.span(self.empty(first).region, 0, 0) else { return };
        for slot in (0..count).map(|step| first.wrapping_add(step)) {
            let start = region.start().as_ptr().wrapping_add(self.empty(slot).offset as usize);
            if to_write { prefetch_to_write(start) } else { prefetch(start) }
        }
    }
}
