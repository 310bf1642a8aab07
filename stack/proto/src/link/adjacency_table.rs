//! The fast path's copy of an interface's Neighbor Cache: a hash table that readers never lock.
//!
//! A lookup may miss a neighbor that is in the cache, which only sends the packet through the slow
//! path. It never returns another neighbor's adjacency. There is one writer, the holder of the
//! interface's lock.

use std::{
    net::Ipv6Addr,
    sync::{
        OnceLock,
        atomic::{
            AtomicU64, AtomicUsize,
            Ordering::{Acquire, Relaxed, Release},
            fence,
        },
    },
};

use super::Adjacency;
use crate::base::{
    hash::{GOLDEN, mix},
    memory::{self, Table},
};

/// The number of consecutive slots in which a neighbor can be stored.
const BUCKET_SLOTS: usize = 16;
/// The sizes through which a table grows before it gets its full size. A router can have thousands
/// of VLAN interfaces, most of them with few neighbors.
const SMALL_SIZES: [usize; 3] = [64, 512, 4096];

/// A version, the two halves of the address, and the adjacency. The version is odd while the
/// address is being changed, as in a seqlock.
type Slot = [AtomicU64; 4];

/// The adjacencies of one interface. Workers read it without a lock.
pub(crate) struct AdjacencyTable {
    /// The tables in order of size. Each is allocated when the one before it overflows.
    tables: [OnceLock<Table<AtomicU64>>; SMALL_SIZES.len() + 1],
    /// The index of the table that is in use.
    current: AtomicUsize,
    most_slots: usize,
    key: [u64; 2],
}

/// The slots in which one address can be stored.
#[derive(Clone, Copy)]
pub(crate) struct Bucket<'a> {
    slots: &'a [Slot; BUCKET_SLOTS],
}

impl AdjacencyTable {
    /// Returns a table for up to `limit` neighbors. The random `key` keeps senders from choosing
    /// addresses that collide.
    pub fn new(limit: usize, key: [u64; 2]) -> Self {
        let most_slots = (2 * limit).max(2 * BUCKET_SLOTS);
        let tables: [OnceLock<_>; _] = std::array::from_fn(|_| OnceLock::new());
        tables[0].get_or_init(|| table(most_slots.min(SMALL_SIZES[0])));
        Self { tables, current: AtomicUsize::new(0), most_slots, key }
    }

    #[inline]
    fn table(&self) -> &Table<AtomicU64> {
        let current = self.current.load(Acquire) % self.tables.len();
        self.tables[current].get().expect("a table is allocated before it is published")
    }

    #[inline]
    fn bucket_in<'a>(&self, table: &'a Table<AtomicU64>, address: u128) -> Bucket<'a> {
        let (high, low) = halves(address);
        let hash = mix(mix(high ^ self.key[0], low ^ self.key[1]), GOLDEN);
        let (slots, _) = table.all().as_chunks();
        let first = (hash as usize & (slots.len() - 1)).min(slots.len() - BUCKET_SLOTS);
        Bucket { slots: slots[first..].first_chunk().expect("the window ends within the table") }
    }

    /// Returns the bucket for `address`, and prefetches it.
    #[inline]
    pub fn bucket(&self, address: u128) -> Bucket<'_> {
        let bucket = self.bucket_in(self.table(), address);
        memory::prefetch(&bucket.slots[0]);
        memory::prefetch(&bucket.slots[1]);
        bucket
    }

    #[inline]
    pub fn get(&self, address: Ipv6Addr) -> Adjacency {
        self.bucket(address.to_bits()).get(address.to_bits())
    }

    /// Sets a neighbor's adjacency. [`Adjacency::UNKNOWN`] frees its slot.
    pub fn set(&self, address: Ipv6Addr, adjacency: Adjacency) {
        let address = address.to_bits();
        while !self.bucket(address).set(address, adjacency) && self.grow() {}
    }

    /// Switches to the next larger table, and returns whether there was one.
    ///
    /// The full-sized table starts empty, because filling it would stall a worker. Each neighbor
    /// that is in use is entered again by its next packet.
    fn grow(&self) -> bool {
        let current = self.current.load(Relaxed);
        if SMALL_SIZES.get(current).is_none_or(|size| *size >= self.most_slots) {
            return false;
        }
        let small_size = SMALL_SIZES.get(current + 1);
        let size = small_size.map_or(self.most_slots, |size| self.most_slots.min(*size));
        let larger = self.tables[current + 1].get_or_init(|| table(size));
        if small_size.is_some() {
            for [_, high, low, adjacency] in self.table().all().as_chunks().0 {
                let address = u128::from(high.load(Relaxed)) << 64 | u128::from(low.load(Relaxed));
                self.bucket_in(larger, address).set(address, Adjacency(adjacency.load(Relaxed)));
            }
        }
        self.current.store(current + 1, Release);
        true
    }
}

fn table(slots: usize) -> Table<AtomicU64> {
    Table::zeroed(slots * size_of::<Slot>() / size_of::<AtomicU64>())
}

impl Bucket<'_> {
    #[inline]
    pub fn get(self, address: u128) -> Adjacency {
        let (high, low) = halves(address);
        for [version, slot_high, slot_low, adjacency] in self.slots {
            let before = version.load(Acquire);
            if slot_low.load(Relaxed) == low && slot_high.load(Relaxed) == high {
                let adjacency = adjacency.load(Relaxed);
                fence(Acquire);
                let whole = before % 2 == 0 && version.load(Relaxed) == before;
                return if whole { Adjacency(adjacency) } else { Adjacency::UNKNOWN };
            }
            // The writer takes the first free slot, so no entry follows one that was never used.
            if before == 0 {
                break;
            }
        }
        Adjacency::UNKNOWN
    }

    /// Returns false if the bucket is full.
    fn set(self, address: u128, new: Adjacency) -> bool {
        let (high, low) = halves(address);
        let holds = |[_, a, b, _]: &&Slot| (a.load(Relaxed), b.load(Relaxed)) == (high, low);
        let is_free =
            |[.., adjacency]: &&Slot| Adjacency(adjacency.load(Relaxed)) == Adjacency::UNKNOWN;
        if let Some([.., adjacency]) = self.slots.iter().find(holds) {
            adjacency.store(new.0, Release);
        } else if new != Adjacency::UNKNOWN {
            let Some([version, slot_high, slot_low, adjacency]) = self.slots.iter().find(is_free)
            else {
                return false;
            };
            let before = version.load(Relaxed);
            version.store(before + 1, Relaxed);
            fence(Release);
            slot_high.store(high, Relaxed);
            slot_low.store(low, Relaxed);
            adjacency.store(new.0, Relaxed);
            version.store(before + 2, Release);
        }
        true
    }
}

#[inline]
fn halves(address: u128) -> (u64, u64) {
    ((address >> 64) as u64, address as u64)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;
    use crate::wire::Mac;

    fn neighbor(number: u64) -> (Ipv6Addr, Adjacency) {
        (
            Ipv6Addr::from_bits(0xfd00 << 112 | u128::from(number)),
            Adjacency::usable(Mac::from_word(number)),
        )
    }

    #[test]
    fn a_full_table_finds_nearly_all_and_confuses_none() {
        let index = AdjacencyTable::new(65_536, [0x243f_6a88_85a3_08d3, 0x1319_8a2e_0370_7344]);
        // The first entries are lost when the table grows.
        let all = (1..=65_536).chain(1..=SMALL_SIZES[2] as u64);
        all.map(neighbor).for_each(|(address, adjacency)| index.set(address, adjacency));
        let found = |range: std::ops::RangeInclusive<u64>| {
            let words =
                range.map(neighbor).map(|(address, adjacency)| (index.get(address), adjacency));
            words
                .filter(|(got, _)| *got != Adjacency::UNKNOWN)
                .inspect(|(a, b)| assert_eq!(a, b))
                .count()
        };
        assert!(found(1..=65_536) > 65_400);
        assert_eq!(found(65_537..=70_000), 0);
        (1..=100).map(neighbor).for_each(|(address, _)| index.set(address, Adjacency::UNKNOWN));
        assert_eq!(found(1..=100), 0);
    }

    #[test]
    fn a_reader_never_gets_the_word_of_a_slots_next_owner() {
        let index = AdjacencyTable::new(1, [1, 2]);
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for (address, adjacency) in (1..=64).cycle().take(400_000).map(neighbor) {
                    index.set(address, adjacency);
                    index.set(address, Adjacency::UNKNOWN);
                }
                done.store(true, Relaxed);
            });
            for (address, adjacency) in
                (1..=64).cycle().map(neighbor).take_while(|_| !done.load(Relaxed))
            {
                assert!([adjacency, Adjacency::UNKNOWN].contains(&index.get(address)));
            }
        });
    }
}
