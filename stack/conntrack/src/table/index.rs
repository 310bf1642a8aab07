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
    Ordering::{Acquire, Relaxed},
};

use parking_lot::Mutex;

use super::{
    mapping::{Mapping, Resident, prefetch},
    slot::{Content, Slot, Words},
};
use crate::base::key::Key;

pub const MOST_SHARDS: usize = 16;
/// With this many buckets for each connection, seven lookups in eight need only one slot.
pub const BUCKETS_PER_CONNECTION: usize = 4;

/// The position of a slot in the index. Zero ends a hash chain, and its slot is always empty.
pub type SlotNumber = u32;

/// The buckets and slots of all shards.
pub struct Index {
    buckets: Mapping<AtomicU32>,
    slots: Mapping<Words>,
    /// For each shard, its number of buckets, and above that the mask that covers their numbers.
    sizes: [AtomicU64; MOST_SHARDS],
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
            sizes: std::array::from_fn(|_| AtomicU64::new(1)),
            shard_bits: shards.ilog2(),
            secret,
            resident: Mutex::default(),
        }
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> u64 {
        key.hash(&self.secret)
    }

    #[inline(always)]
    pub fn shard_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & ((1 << self.shard_bits) - 1) & (MOST_SHARDS - 1)
    }

    /// Returns the position in the arrays of a shard's bucket or slot.
    #[inline(always)]
    pub(super) fn interleave(&self, shard: usize, own_number: u32) -> u32 {
        own_number << self.shard_bits | shard as u32
    }

    /// Returns a slot's number within its shard.
    pub(super) fn own_number(&self, slot: SlotNumber) -> u32 {
        slot >> self.shard_bits
    }

    /// Returns the position of the bucket for `hash`.
    #[inline(always)]
    pub fn bucket_of(&self, hash: u64) -> u32 {
        let shard = self.shard_of(hash);
        let size = self.sizes[shard].load(Relaxed);
        let (count, mask) = (size as u32, (size >> 32) as u32);
        // A bucket that does not exist yet is still part of the one that it will be split from.
        let mask = mask >> u32::from(hash as u32 & mask >= count);
        self.interleave(shard, hash as u32 & mask)
    }

    pub(super) fn bucket_count(&self, shard: usize) -> u32 {
        self.sizes[shard].load(Relaxed) as u32
    }

    pub(super) fn set_bucket_count(&self, shard: usize, count: u32) {
        let mask = count.next_power_of_two() - 1;
        self.sizes[shard].store(u64::from(mask) << 32 | u64::from(count), Relaxed);
    }

    #[inline(always)]
    pub(super) fn bucket(&self, position: u32) -> &AtomicU32 {
        &self.buckets[position as usize]
    }

    /// Returns the first slot of a bucket's chain.
    #[inline(always)]
    pub fn first(&self, bucket: u32) -> SlotNumber {
        self.bucket(bucket).load(Acquire)
    }

    #[inline(always)]
    pub(super) fn slot(&self, number: SlotNumber) -> Slot<'_> {
        Slot(&self.slots[number as usize])
    }

    /// Returns a slot's content, and whether it is consistent.
    #[inline(always)]
    pub fn read(&self, number: SlotNumber) -> (Content, bool) {
        self.slot(number).read()
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, position: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(position as usize));
    }

    #[inline(always)]
    pub fn prefetch_slot(&self, number: SlotNumber) {
        prefetch(self.slots.as_ptr().wrapping_add(number as usize));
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
