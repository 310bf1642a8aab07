//! The part of the table that workers read without a lock: hash buckets and slots.
//!
//! A lookup may miss a connection while its shard is being changed, which only sends the packet to
//! the slow path. It never returns another connection's data. Memory is never unmapped while the
//! table exists, so readers need no grace period.
//!
//! Each shard uses linear hashing: it gains or loses one bucket at a time, so no operation rehashes
//! more than a few connections. The shards' buckets and slots are interleaved in two arrays, whose
//! used part therefore stays dense.

use std::sync::atomic::{
    AtomicU32, AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

use parking_lot::Mutex;

use super::{
    mapping::{Mapping, Resident, prefetch},
    slot::{Comparison, Content, Slot, Words},
};
use crate::{
    base::{ct::Direction, key::Key},
    protocol::Summary,
};

pub const MAX_SHARDS: usize = 16;
/// With this many buckets for each connection, seven lookups in eight need only one slot.
pub const BUCKETS_PER_CONNECTION: usize = 4;

/// A reader follows a hash chain no further, because concurrent changes could lead it in a circle.
const LONGEST_CHAIN: usize = 16;

/// The position of a slot in the index. Zero ends a hash chain, and its slot is always empty.
pub type SlotNumber = u32;

/// The buckets and slots of all shards.
pub struct Index {
    buckets: Mapping<AtomicU32>,
    slots: Mapping<Words>,
    /// For each value of a hash's low bits, the [size](size_word) of the shard that they select.
    sizes: [AtomicU64; MAX_SHARDS],
    shard_bits: u32,
    secret: [u64; 4],
    /// Of the buckets and of the slots.
    resident: Mutex<[Resident; 2]>,
}

impl Index {
    /// Returns an index of `shards` shards, a power of two, with up to `capacity` connections each.
    pub fn new(shards: usize, capacity: usize, secret: [u64; 4]) -> Self {
        Self {
            buckets: Mapping::new(shards * (capacity + 1) * BUCKETS_PER_CONNECTION)
                .with_huge_pages(),
            slots: Mapping::new(shards * (capacity + 1)).with_huge_pages(),
            sizes: std::array::from_fn(|_| AtomicU64::new(size_word(shards as u32))),
            shard_bits: shards.ilog2(),
            secret,
            resident: Mutex::default(),
        }
    }

    #[inline(always)]
    pub fn reader(&self) -> Reader<'_> {
        Reader {
            buckets: &self.buckets,
            slots: &self.slots,
            sizes: &self.sizes,
            secret: &self.secret,
        }
    }

    pub fn hash(&self, key: &Key) -> u64 {
        self.reader().hash(key)
    }

    pub fn shard_of(&self, hash: u64) -> usize {
        hash as usize & ((1 << self.shard_bits) - 1)
    }

    /// Returns the position in the arrays of a shard's bucket or slot.
    pub(super) fn interleave(&self, shard: usize, own_number: u32) -> u32 {
        own_number << self.shard_bits | shard as u32
    }

    /// Returns a slot's number within its shard.
    pub(super) fn own_number(&self, slot: SlotNumber) -> u32 {
        slot >> self.shard_bits
    }

    pub(super) fn bucket_of(&self, hash: u64) -> u32 {
        self.reader().bucket_of(hash)
    }

    pub(super) fn bucket_count(&self, shard: usize) -> u32 {
        self.sizes[shard].load(Relaxed) as u32 >> self.shard_bits
    }

    pub(super) fn set_bucket_count(&self, shard: usize, count: u32) {
        for size in self.sizes.iter().skip(shard).step_by(1 << self.shard_bits) {
            size.store(size_word(count << self.shard_bits), Relaxed);
        }
    }

    pub(super) fn first(&self, bucket: u32) -> SlotNumber {
        self.reader().first(bucket)
    }

    pub(super) fn set_first(&self, bucket: u32, slot: SlotNumber) {
        self.buckets[bucket as usize].store(slot, Release);
    }

    pub(super) fn slot(&self, number: SlotNumber) -> Slot<'_> {
        self.reader().slot(number)
    }

    pub(super) fn read(&self, number: SlotNumber) -> Content {
        self.slot(number).read()
    }

    /// Releases some of the memory that is no longer used, and returns whether there was any. The
    /// caller holds the locks of all shards. No shard has more than `length` connections, or has had
    /// more than `peak` since the last call.
    pub fn release_surplus(&self, length: usize, peak: usize) -> bool {
        let shards = 1 << self.shard_bits;
        let slot_bytes = |length: usize| (length + 1) * shards * size_of::<Words>();
        let bucket_bytes = |count: usize| count * shards * size_of::<u32>();
        let bucket_count = (0..shards).map(|shard| self.bucket_count(shard)).max().unwrap_or(0);
        let [buckets, slots] = &mut *self.resident.lock();
        buckets.include(bucket_bytes((peak + 1) * BUCKETS_PER_CONNECTION));
        slots.include(slot_bytes(peak));
        let buckets = buckets.take_surplus(bucket_bytes(bucket_count as usize));
        let slots = slots.take_surplus(slot_bytes(length));
        let has_surplus = buckets.is_some() || slots.is_some();
        buckets.into_iter().for_each(|bytes| self.buckets.release_shared(bytes));
        slots.into_iter().for_each(|bytes| self.slots.release_shared(bytes));
        has_surplus
    }
}

/// Returns the position at which a shard's buckets end, and above that the mask that covers it.
fn size_word(end: u32) -> u64 {
    u64::from(end.next_power_of_two() - 1) << 32 | u64::from(end)
}

/// The calls that need no lock.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    buckets: &'a [AtomicU32],
    slots: &'a [Words],
    sizes: &'a [AtomicU64; MAX_SHARDS],
    secret: &'a [u64; 4],
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn hash(self, key: &Key) -> u64 {
        key.hash(self.secret)
    }

    /// Returns the position of the bucket for `hash`.
    #[inline(always)]
    pub fn bucket_of(self, hash: u64) -> u32 {
        let size = self.sizes[hash as usize % MAX_SHARDS].load(Relaxed);
        let (end, mask) = (size as u32, (size >> 32) as u32);
        // A bucket that does not exist yet is still part of the one that it will be split from.
        let position = hash as u32 & mask;
        std::hint::select_unpredictable(position < end, position, position & (mask >> 1))
    }

    /// Returns the first slot of a bucket's chain.
    #[inline(always)]
    pub fn first(self, bucket: u32) -> SlotNumber {
        self.buckets[bucket as usize].load(Acquire)
    }

    #[inline(always)]
    pub fn slot(self, number: SlotNumber) -> Slot<'a> {
        Slot(&self.slots[number as usize])
    }

    /// Looks a key up in a chain, from `slot` on.
    #[inline(always)]
    pub fn find(self, key: &Key, mut slot: SlotNumber) -> Option<(Direction, Summary)> {
        for _ in 0..LONGEST_CHAIN {
            match self.slot(slot).compare(key) {
                Comparison::Same(direction, summary) => return Some((direction, summary)),
                Comparison::Other { next: 0 } => break,
                Comparison::Other { next } => slot = next,
            }
        }
        None
    }

    #[inline(always)]
    pub fn prefetch_bucket(self, position: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(position as usize));
    }

    #[inline(always)]
    pub fn prefetch_slot(self, number: SlotNumber) {
        prefetch(self.slots.as_ptr().wrapping_add(number as usize));
    }
}
