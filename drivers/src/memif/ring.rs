//! One ring in shared memory: two increasing indexes, and a descriptor for each slot.
//!
//! The client always advances the head, and the server the tail. On a ring toward the server, the
//! head passes frames and the tail returns their buffers. On a ring toward the client, the head
//! passes empty buffers and the tail returns them filled.

use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use bytemuck::{Pod, Zeroable};

use super::DisconnectReason;
use super::memory::{Memory, Regions, Span};
use super::message::RingLayout;
use crate::buffer::{prefetch, prefetch_to_write};

pub const MAX_LOG2_SLOTS: u8 = 14;

const COOKIE: u32 = 0x03e3_1f20;
const FLAGS_AT: usize = 4;
const HEAD_AT: usize = 6;
const TAIL_AT: usize = 64;
const DESCRIPTORS_AT: usize = 128;
const DESCRIPTOR_BYTES: usize = 16;
const DESCRIPTORS_PER_LINE: usize = 4;
const CACHE_LINE: usize = 64;
/// How many slots ahead a buffer is prefetched.
pub const AHEAD: u16 = 24;
/// The ring flag that asks the sender not to send interrupts.
const POLLED: u16 = 1;
/// The descriptor flag that means that the frame continues in the next slot.
const CONTINUED: u16 = 1;

/// The size of the buffers that we provide as a client.
const BUFFER_BYTES: u32 = 2048;
/// An odd number of cache lines, so that the headers of a batch spread over the cache's sets.
pub const BUFFER_STRIDE: u32 = BUFFER_BYTES + 64;

/// Returns the size of a ring in bytes.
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
    /// Reserved for the client.
    metadata: u32,
}

impl Descriptor {
    #[inline]
    pub fn is_continued(self) -> bool {
        self.flags & CONTINUED != 0
    }

    #[inline]
    pub fn length(self) -> usize {
        self.length as usize
    }

    /// Returns the descriptor of the same buffer, holding `length` bytes of a frame.
    #[inline]
    pub fn filled(self, length: usize, continued: bool) -> Self {
        Self { flags: if continued { CONTINUED } else { 0 }, length: length as u32, ..self }
    }
}

/// The side that provides a ring's buffers.
#[derive(Clone, Copy)]
pub enum Owner {
    /// We are the server, and the descriptors locate the buffers.
    Peer,
    /// We are the client, with a buffer for each slot from this offset in region 0.
    Us { buffers: u32 },
}

/// A ring whose position in the shared memory has been validated.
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
        layout: &RingLayout,
        owner: Owner,
    ) -> Result<Self, DisconnectReason> {
        if layout.log2_slots > MAX_LOG2_SLOTS || layout.private_bytes != 0 {
            return Err("a ring has too many slots, or a private header".into());
        }
        let span =
            memory.regions().span(layout.region, layout.offset, ring_bytes(layout.log2_slots));
        let span = span.filter(|_| layout.offset.is_multiple_of(8));
        let start = span.ok_or("a ring is outside its region, or misaligned")?.start();
        let ring =
            Self { memory: memory.clone(), owner, start, mask: (1 << layout.log2_slots) - 1 };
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

    /// Returns the number of buffers that we hold initially: all for a client, none for a server.
    #[inline]
    pub fn lead(&self) -> u16 {
        if let Owner::Peer = self.owner { 0 } else { self.slots() }
    }

    #[inline]
    fn field(&self, at: usize) -> &AtomicU16 {
        // SAFETY: `at` is one of the even offsets above, within the ring.
        unsafe { AtomicU16::from_ptr(self.start.add(at).as_ptr().cast()) }
    }

    /// Reads the index that the peer advances.
    #[inline]
    pub fn peer_index(&self) -> u16 {
        self.field(if let Owner::Peer = self.owner { HEAD_AT } else { TAIL_AT }).load(Acquire)
    }

    /// Writes the index that we advance.
    #[inline]
    pub fn publish(&self, index: u16) {
        let at = if let Owner::Peer = self.owner { TAIL_AT } else { HEAD_AT };
        self.field(at).store(index, Release);
    }

    /// Returns the number of slots from `next` to `end`. If that exceeds the ring's size, reports a
    /// violation and returns 0.
    #[inline]
    pub fn distance(&self, next: u16, end: u16) -> u16 {
        let distance = end.wrapping_sub(next);
        if distance > self.slots() {
            self.memory.report_violation("an index is beyond its ring");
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

/// A view of a ring's slots. It holds copies of the ring's fields, so that a loop can keep them in
/// registers.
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

    /// Returns the descriptor of the empty buffer of `slot`.
    #[inline]
    pub fn empty(self, slot: u16) -> Descriptor {
        let Owner::Us { buffers } = self.owner else { return self.read(slot) };
        let offset = buffers + u32::from(slot & self.mask) * BUFFER_STRIDE;
        Descriptor { flags: 0, region: 0, length: BUFFER_BYTES, offset, metadata: 0 }
    }

    /// Records a protocol violation, which ends the connection.
    pub fn report_violation(self, reason: &'static str) {
        self.memory.report_violation(reason);
    }

    /// Returns the buffer of `descriptor`. If it is out of bounds, reports a violation instead.
    #[inline]
    pub fn buffer(self, descriptor: Descriptor) -> Option<Span<'a>> {
        let span = self.regions.span(descriptor.region, descriptor.offset, descriptor.length);
        if span.is_none() {
            self.memory.report_violation("a buffer is outside its region");
        }
        span
    }

    /// Starts to load what a batch of `count` slots from `first` on will need. `known` is the number
    /// of slots from `first` on that are ours, and `loaded` the number that the previous batch has
    /// prefetched. `length` is the likely length of the frames. The caller must call
    /// [`Prefetcher::step`] for each slot of the batch.
    #[inline]
    pub fn prefetcher<const TO_WRITE: bool>(
        self,
        first: u16,
        count: u16,
        known: u16,
        loaded: &mut u16,
        length: usize,
    ) -> Prefetcher<'a, TO_WRITE> {
        // A wrong address is harmless here, so all buffers are assumed to be in one region.
        let region = self.regions.span(self.empty(first).region, 0, 0);
        let region = region.map_or(std::ptr::null(), |it| it.start().as_ptr().cast_const());
        let prefetcher = Prefetcher { slots: self, region, first, known };
        (*loaded..known.min(AHEAD)).for_each(|step| prefetcher.buffer(step, length));
        let end = known.min(count + AHEAD);
        *loaded = end - count;
        // The descriptors that the next batch will read to find its buffers.
        for step in (end..known.min(end + count)).step_by(DESCRIPTORS_PER_LINE) {
            Prefetcher::<TO_WRITE>::line(self.words(first.wrapping_add(step)).as_ptr().cast());
        }
        prefetcher
    }
}

/// Prefetches buffers [`AHEAD`] slots before they are copied, also across batches. Each buffer comes
/// from the peer's cache, and the copying hides that latency.
#[derive(Clone, Copy)]
pub struct Prefetcher<'a, const TO_WRITE: bool> {
    slots: Descriptors<'a>,
    region: *const u8,
    first: u16,
    known: u16,
}

impl<const TO_WRITE: bool> Prefetcher<'_, TO_WRITE> {
    /// Call this before copying slot number `step` of the batch. Its frame's `length` is taken as a
    /// guess for the frames that follow.
    #[inline(always)]
    pub fn step(self, step: u16, length: usize) {
        if step + AHEAD < self.known {
            self.buffer(step + AHEAD, length);
        }
    }

    /// Prefetches up to two cache lines. Even the shortest UDP packet needs two if it has a VLAN tag.
    #[inline(always)]
    fn buffer(self, step: u16, length: usize) {
        let offset = self.slots.empty(self.first.wrapping_add(step)).offset;
        let start = self.region.wrapping_add(offset as usize);
        Self::line(start);
        if length > CACHE_LINE {
            Self::line(start.wrapping_add(CACHE_LINE));
        }
    }

    #[inline(always)]
    fn line(start: *const u8) {
        if TO_WRITE { prefetch_to_write(start) } else { prefetch(start) }
    }
}
