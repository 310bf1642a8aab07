//! The steps of [`plain`], for a vector of addresses at once.
//!
//! Vectors work out where to read, and plain loads do the reading: gather instructions are no faster
//! on Zen 3, and cannot read atomics. The whole batch reads before any of it moves on, so that the
//! cache misses overlap. Everything here must be inlined into a function that has the processor's
//! features, so there are no closures.

use bytemuck::{cast_slice, cast_slice_mut, pod_read_unaligned};

use super::Vector;
use crate::route::trie::{
    node::{self, Entry, Kind, LINE, Nodes, ROOT_BITS},
    search::{self as plain, LANES},
};

/// Once no more than one search in so many is unfinished, the plain search does less work.
const STRAGGLERS: u32 = 8;

/// A search in each lane.
#[derive(Clone, Copy)]
struct Group<V> {
    /// The addresses' 32-bit words, from the top.
    address: [V; 4],
    /// Where each search has got to.
    entry: V,
    /// What the next step reads. A lane that has finished reads the first word, which stays in cache.
    slots: V,
    /// All ones in the lanes that take what they read: not those that have finished or wait at a skip.
    moving: V,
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
    let fresh = Group { address: [zero; 4], entry: zero, slots: zero, moving: V::splat(u32::MAX) };
    let groups = &mut [fresh; GROUPS][..count];
    for (group, destinations) in groups.iter_mut().zip(destinations.chunks_exact(V::WIDTH)) {
        group.address = transpose(destinations);
        group.slots = group.address[0] >> V::splat(32 - u32::from(ROOT_BITS));
    }
    loop {
        let (mut unfinished, mut moving) = (0, 0);
        for group in &mut *groups {
            group.read(nodes);
        }
        // Loading what was read costs less than putting it into vectors a lane at a time.
        for group in std::hint::black_box(&mut *groups) {
            group.step();
            unfinished += are_nodes(group.entry).bits().count_ones();
            moving += group.moving.bits().count_ones();
        }
        if unfinished * STRAGGLERS <= destinations.len() as u32 {
            break;
        }
        // A large table has few skips, which are left for the end.
        if 2 * moving <= unfinished {
            for group in &mut *groups {
                group.enter_skips(nodes);
            }
        }
    }
    let (places, mut unfinished) = (places_after_transposing(), 0);
    for (n, (group, values)) in groups.iter().zip(values.chunks_exact_mut(V::WIDTH)).enumerate() {
        let entries = group.entry.permute(places);
        values.copy_from_slice(lanes(&entries));
        unfinished |= u64::from(are_nodes(entries).bits()) << (n * V::WIDTH);
    }
    plain::finish(nodes, destinations, values, unfinished);
}

impl<V: Vector> Group<V> {
    /// Replaces each slot with the entry in it.
    #[inline(always)]
    fn read(&mut self, nodes: Nodes) {
        for slot in lanes_mut(&mut self.slots) {
            *slot = nodes.entry(*slot as usize).0;
        }
    }

    /// Takes the entries that were read, and works out the next slots.
    #[inline(always)]
    fn step(&mut self) {
        // A select would compile to a masked store, which is slow on AMD processors.
        let entry = self.entry ^ (self.entry ^ self.slots) & self.moving;
        let is_skip = (entry & V::splat(Entry::KIND)).equals(V::splat(Kind::Skip as u32));
        let offset = (entry - V::splat(Entry::FIRST_POINTER)) >> V::splat(2);
        let (line, in_branch) = (offset & V::splat(!(LINE as u32 - 1)), is_skip ^ V::splat(!0));
        self.slots = (line + (self.index(entry) & in_branch)) & are_nodes(entry);
        (self.entry, self.moving) = (entry, are_nodes(entry) & in_branch);
    }

    /// The bits of each address that index its node, as in [`Entry::slot`].
    #[inline(always)]
    fn index(&self, entry: V) -> V {
        let (past_32, past_64) = (entry << V::splat(27), entry << V::splat(26));
        let [a, b, c, d] = self.address;
        let word = past_64.select(past_32.select(d, c), past_32.select(b, a));
        let bits_before = entry << V::splat(1) & V::splat(0b11100);
        let bits_after = V::splat(28) - (entry << V::splat(2) & V::splat(4));
        word << bits_before >> bits_after
    }

    /// Sets the lanes that wait at skips moving. In a small table many wait at the same.
    #[inline(always)]
    fn enter_skips(&mut self, nodes: Nodes) {
        let mut waiting = (are_nodes(self.entry) ^ self.moving).bits();
        while waiting != 0 {
            let skip = Entry(lanes(&self.entry)[waiting.trailing_zeros() as usize % V::WIDTH]);
            let here = self.entry.equals(V::splat(skip.0));
            self.slots = self.slots + (self.place_in(nodes, skip) & here);
            waiting &= !here.bits();
        }
        self.moving = are_nodes(self.entry);
    }

    /// Where within `skip` its entry for each address is.
    #[inline(always)]
    fn place_in(&self, nodes: Nodes, skip: Entry) -> V {
        let (ones, mut differences) = (V::splat(u32::MAX), V::splat(0));
        let mut bits_left = V::splat(skip.depth().into());
        for (n, &word) in self.address.iter().enumerate() {
            let compared = ones >> bits_left ^ ones;
            differences = differences | (word ^ V::splat(nodes.skip_word(skip, n))) & compared;
            bits_left = bits_left.max(V::splat(32)) - V::splat(32);
        }
        differences.equals(V::splat(0)) & V::splat(node::SKIP_TARGET as u32)
    }
}

/// All ones where an entry is a pointer.
#[inline(always)]
fn are_nodes<V: Vector>(entries: V) -> V {
    entries.max(V::splat(Entry::FIRST_POINTER)).equals(entries)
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
