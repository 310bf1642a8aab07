//! The steps of [`plain`], for a vector of addresses at once.
//!
//! Vectors work out where to read, and plain loads do the reading, in passes of their own. Gather
//! instructions are about as fast on Zen 3, and cannot read atomics. All but [`read`] must be
//! inlined into a function that has the processor's features, so there are no closures here.

use bytemuck::{cast_slice, cast_slice_mut, pod_read_unaligned};

use super::{
    super::{
        node::{self, ALIGNMENT, Entry, MAX_WORDS, Nodes, ROOT_BITS},
        search::{self as plain, LANES},
    },
    Vector,
};

/// A search in each lane.
#[derive(Clone, Copy)]
struct Group<V> {
    /// The addresses' 32-bit words, from the top.
    address: [V; 4],
    /// Where each search has got to.
    entry: V,
    /// Where it was before the last read. Updating `entry` in place would compile to a masked store,
    /// which is slow on AMD processors.
    previous: V,
    /// The byte of the address that each branch looks at.
    byte: V,
    /// What the next pass reads, and what the last one found there.
    offsets: V,
    words: V,
}

/// Looks up to `LANES` addresses up, which `GROUPS` vectors hold.
#[inline(always)]
pub(super) fn batch<V: Vector, const GROUPS: usize>(
    nodes: Nodes,
    destinations: &[u128],
    values: &mut [u32],
) {
    const { assert!(GROUPS * V::WIDTH == LANES) };
    let count = destinations.len() / V::WIDTH;
    let (destinations, odd_destinations) = destinations.split_at(count * V::WIDTH);
    let (values, odd_values) = values.split_at_mut(count * V::WIDTH);
    plain::batch(nodes, odd_destinations, odd_values);
    if count == 0 {
        return;
    }

    let zero = V::splat(0);
    let idle = Group {
        address: [zero; 4],
        entry: zero,
        previous: zero,
        byte: zero,
        offsets: zero,
        words: zero,
    };
    let groups = &mut [idle; GROUPS][..count];
    for (group, destinations) in groups.iter_mut().zip(destinations.chunks_exact(V::WIDTH)) {
        group.address = transpose(destinations);
        group.offsets = group.address[0] >> V::splat(32 - u32::from(ROOT_BITS));
        group.previous = V::splat(u32::MAX);
    }
    loop {
        read(nodes, groups);
        let (mut unfinished, mut branches) = (zero, zero);
        for group in &mut *groups {
            group.take_entries();
            unfinished = unfinished | group.entry;
            branches = branches | group.branches();
        }
        if unfinished.bits() == 0 {
            break;
        }
        if branches.bits() != 0 {
            read(nodes, groups);
        }
        for group in &mut *groups {
            group.find_slots(nodes);
        }
    }
    let places = places_after_transposing();
    for (group, values) in groups.iter().zip(values.chunks_exact_mut(V::WIDTH)) {
        values.copy_from_slice(lanes(&group.entry.permute(places)));
    }
}

/// Reads the word at each offset, in so few instructions that many cache misses overlap.
#[inline(never)]
fn read<V: Vector>(nodes: Nodes, groups: &mut [Group<V>]) {
    for group in groups {
        for (word, &offset) in lanes_mut(&mut group.words).iter_mut().zip(lanes(&group.offsets)) {
            *word = nodes.entry(offset as usize).0;
        }
    }
}

impl<V: Vector> Group<V> {
    /// Steps to the entries that were read, and asks for their index words. A lane that has
    /// finished reads the first, which stays in cache.
    #[inline(always)]
    fn take_entries(&mut self) {
        self.entry = self.previous.select(self.words, self.previous);
        self.byte = self.byte_at(self.entry >> V::splat(Entry::OFFSET_BITS - 3));
        let index = self.node_offsets() + V::splat(node::INDEX as u32);
        self.offsets = self.entry.select(index + (self.byte >> V::splat(4)), V::splat(0));
    }

    /// Given the index words, asks for the next entries.
    #[inline(always)]
    fn find_slots(&mut self, nodes: Nodes) {
        self.previous = self.entry;
        let runs_started = (self.words << (V::splat(31) - (self.byte & V::splat(15)))).count_ones();
        let place = (self.words >> V::splat(16)) + runs_started;
        self.offsets = self.entry.select(self.node_offsets() + place, V::splat(0));

        // A large table has few skips, and in a small one many lanes meet the same.
        let mut skips = self.skips().bits();
        while skips != 0 {
            let skip = Entry(lanes(&self.entry)[skips.trailing_zeros() as usize % V::WIDTH]);
            let here = self.entry.equals(V::splat(skip.0));
            self.offsets = here.select(self.skip_slots(nodes, skip), self.offsets);
            skips &= !here.bits();
        }
    }

    /// Where `skip` keeps its entry for each address.
    #[inline(always)]
    fn skip_slots(&self, nodes: Nodes, skip: Entry) -> V {
        let (ones, mut differences) = (V::splat(u32::MAX), V::splat(0));
        let mut bits_left = V::splat(skip.depth().into());
        for (n, &word) in self.address.iter().enumerate() {
            let compared = ones >> bits_left ^ ones;
            differences = differences | (word ^ V::splat(nodes.skip_word(skip, n))) & compared;
            bits_left = bits_left.max(V::splat(32)) - V::splat(32);
        }
        let (target, cover) = (node::target_slot(skip) as u32, skip.offset() as u32);
        differences.equals(V::splat(0)).select(V::splat(target), V::splat(cover))
    }

    #[inline(always)]
    fn node_offsets(&self) -> V {
        self.entry << V::splat(ALIGNMENT.ilog2()) & V::splat(MAX_WORDS as u32 - 1)
    }

    #[inline(always)]
    fn skips(&self) -> V {
        self.entry << V::splat(1)
    }

    #[inline(always)]
    fn branches(&self) -> V {
        (self.skips() ^ V::splat(u32::MAX)) & self.entry
    }

    /// The byte of each address that begins at `depth`, of which only bits 3 to 6 count.
    #[inline(always)]
    fn byte_at(&self, depth: V) -> V {
        let (past_32, past_64) = (depth << V::splat(26), depth << V::splat(25));
        let [a, b, c, d] = self.address;
        let word = past_64.select(past_32.select(d, c), past_32.select(b, a));
        word << (depth & V::splat(24)) >> V::splat(24)
    }
}

/// The addresses' words from the top, with the addresses out of order.
#[inline(always)]
fn transpose<V: Vector>(addresses: &[u128]) -> [V; 4] {
    let [a, b, c, d]: [V; 4] = pod_read_unaligned(cast_slice(addresses));
    let ([low_ab, high_ab], [low_cd, high_cd]) = (a.interleave(b), c.interleave(d));
    let ([fourth, third], [second, first]) =
        (low_ab.interleave_pairs(low_cd), high_ab.interleave_pairs(high_cd));
    [first, second, third, fourth]
}

/// The lane to which [`transpose`] takes each address.
#[inline(always)]
fn places_after_transposing<V: Vector>() -> V {
    let (mut places, quarter) = (V::splat(0), V::WIDTH / 4);
    for (address, place) in lanes_mut(&mut places).iter_mut().enumerate() {
        *place = (address % quarter * 4 + address / quarter) as u32;
    }
    places
}

#[inline(always)]
fn lanes<V: Vector>(vector: &V) -> &[u32] {
    cast_slice(std::slice::from_ref(vector))
}

#[inline(always)]
fn lanes_mut<V: Vector>(vector: &mut V) -> &mut [u32] {
    cast_slice_mut(std::slice::from_mut(vector))
}
