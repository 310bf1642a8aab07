//! The batch search with AVX2: the steps of [`super::search`], for eight addresses at once.
//!
//! Vectors work out where to read, and plain loads do the reading, in passes of their own. Gather
//! instructions are about as fast on Zen 3, and cannot read atomics.

use std::arch::x86_64::*;

use bytemuck::{cast, cast_mut, cast_ref};

use super::{
    node::{self, ALIGNMENT, Entry, MAX_WORDS, Nodes, ROOT_BITS},
    search::{self, LANES},
};

/// Eight 32-bit lanes. As a mask, a lane's top bit is what counts.
type Vector = __m256i;
const WIDTH: usize = 8;

/// Looks up to `LANES` addresses up, if this processor has AVX2.
#[inline]
#[allow(unsafe_code)]
pub fn try_batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) -> bool {
    let supported = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt");
    if supported {
        // SAFETY: the processor has both features that `batch` is compiled for.
        unsafe { batch(nodes, destinations, values) };
    }
    supported
}

/// Eight searches.
#[derive(Clone, Copy)]
struct Group {
    /// The addresses' 32-bit words, from the top.
    address: [Vector; 4],
    /// Where each search has got to.
    entry: Vector,
    /// The byte of the address that each branch looks at.
    byte: Vector,
    /// What the next pass reads, and what the last one found there.
    offsets: Vector,
    words: Vector,
}

#[target_feature(enable = "avx2,popcnt")]
fn batch(nodes: Nodes, destinations: &[u128], values: &mut [u32]) {
    let (destinations, odd_destinations) = destinations.as_chunks::<WIDTH>();
    let (values, odd_values) = values.as_chunks_mut::<WIDTH>();
    search::batch(nodes, odd_destinations, odd_values);
    if destinations.is_empty() {
        return;
    }

    let zero = splat(0);
    let idle = Group { address: [zero; 4], entry: zero, byte: zero, offsets: zero, words: zero };
    let mut groups = [idle; LANES / WIDTH];
    let groups = &mut groups[..destinations.len()];
    for (group, destinations) in groups.iter_mut().zip(destinations) {
        group.address = transpose(destinations);
        group.offsets = _mm256_srli_epi32::<{ 32 - ROOT_BITS as i32 }>(group.address[0]);
        group.entry = splat(u32::MAX);
    }
    loop {
        read(nodes, groups);
        let (mut unfinished, mut branches) = (zero, zero);
        for group in &mut *groups {
            group.take_entries();
            unfinished = _mm256_or_si256(unfinished, group.entry);
            branches = _mm256_or_si256(branches, group.branches());
        }
        if !any(unfinished) {
            break;
        }
        if any(branches) {
            read(nodes, groups);
        }
        groups.iter_mut().for_each(|group| group.find_slots(nodes));
    }
    let in_order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    for (group, values) in groups.iter().zip(values) {
        *values = cast(_mm256_permutevar8x32_epi32(group.entry, in_order));
    }
}

/// Reads the word at each offset, in so few instructions that many cache misses overlap.
#[inline(never)]
fn read(nodes: Nodes, groups: &mut [Group]) {
    // Checked once here, so that the compiler need not check each load.
    assert!(!nodes.words().is_empty());
    for group in groups {
        let offsets: &[u32; WIDTH] = cast_ref(&group.offsets);
        let words: &mut [u32; WIDTH] = cast_mut(&mut group.words);
        for (word, &offset) in words.iter_mut().zip(offsets) {
            *word = nodes.entry(offset as usize).0;
        }
    }
}

impl Group {
    /// Steps to the entries that were read, and asks for their index words. A lane that has
    /// finished reads the first, which stays in cache.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn take_entries(&mut self) {
        self.entry = select(self.entry, self.words, self.entry);
        let depth = _mm256_srli_epi32::<{ Entry::OFFSET_BITS as i32 - 3 }>(self.entry);
        self.byte = byte_at(&self.address, depth);
        let index = plus(self.node_offsets(), node::INDEX);
        let index_word = _mm256_add_epi32(index, _mm256_srli_epi32::<4>(self.byte));
        self.offsets = select(self.entry, index_word, splat(0));
    }

    /// Given the index words, asks for the next entries.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn find_slots(&mut self, nodes: Nodes) {
        let shift = _mm256_sub_epi32(splat(31), _mm256_and_si256(self.byte, splat(15)));
        let runs_started = count_ones(_mm256_sllv_epi32(self.words, shift));
        let place = _mm256_add_epi32(_mm256_srli_epi32::<16>(self.words), runs_started);
        self.offsets = select(self.entry, _mm256_add_epi32(self.node_offsets(), place), splat(0));

        // A large table has few skips, and in a small one many lanes meet the same.
        let mut skips = bits(self.skips());
        while skips != 0 {
            let entries: &[u32; WIDTH] = cast_ref(&self.entry);
            let skip = Entry(entries[skips.trailing_zeros() as usize % WIDTH]);
            let lanes = _mm256_cmpeq_epi32(self.entry, splat(skip.0));
            self.offsets = select(lanes, self.skip_slots(nodes, skip), self.offsets);
            skips &= !bits(lanes);
        }
    }

    /// Where `skip` keeps its entry for each address.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn skip_slots(&self, nodes: Nodes, skip: Entry) -> Vector {
        let mut differences = splat(0);
        let mut bits_left = splat(skip.depth().into());
        for (n, &word) in self.address.iter().enumerate() {
            let difference = _mm256_xor_si256(word, splat(nodes.skip_word(skip, n)));
            let past_the_end = _mm256_srlv_epi32(splat(u32::MAX), bits_left);
            differences =
                _mm256_or_si256(differences, _mm256_andnot_si256(past_the_end, difference));
            bits_left = _mm256_subs_epu16(bits_left, splat(32));
        }
        let (target, cover) = (node::target_slot(skip) as u32, skip.offset() as u32);
        select(_mm256_cmpeq_epi32(differences, splat(0)), splat(target), splat(cover))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn node_offsets(&self) -> Vector {
        let offsets = _mm256_slli_epi32::<{ ALIGNMENT.ilog2() as i32 }>(self.entry);
        _mm256_and_si256(offsets, splat(MAX_WORDS as u32 - 1))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn skips(&self) -> Vector {
        _mm256_slli_epi32::<1>(self.entry)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn branches(&self) -> Vector {
        _mm256_andnot_si256(self.skips(), self.entry)
    }
}

/// The byte of each address that begins at `depth`, of which only bits 3 to 6 count.
#[inline]
#[target_feature(enable = "avx2")]
fn byte_at(address: &[Vector; 4], depth: Vector) -> Vector {
    let (past_32, past_64) = (_mm256_slli_epi32::<26>(depth), _mm256_slli_epi32::<25>(depth));
    let high = select(past_32, address[1], address[0]);
    let low = select(past_32, address[3], address[2]);
    let word = select(past_64, low, high);
    _mm256_srli_epi32::<24>(_mm256_sllv_epi32(word, _mm256_and_si256(depth, splat(24))))
}

/// The addresses' words from the top, with the addresses in the order 0, 2, 4, 6, 1, 3, 5, 7.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(addresses: &[u128; WIDTH]) -> [Vector; 4] {
    let [a, b, c, d]: [Vector; 4] = cast(*addresses);
    let (high_ab, high_cd) = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
    let (low_ab, low_cd) = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
    [
        _mm256_unpackhi_epi64(high_ab, high_cd),
        _mm256_unpacklo_epi64(high_ab, high_cd),
        _mm256_unpackhi_epi64(low_ab, low_cd),
        _mm256_unpacklo_epi64(low_ab, low_cd),
    ]
}

#[inline]
#[target_feature(enable = "avx2")]
fn count_ones(bits: Vector) -> Vector {
    let ones = _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4);
    let ones = _mm256_broadcastsi128_si256(ones);
    let in_nibbles = |bits| _mm256_shuffle_epi8(ones, _mm256_and_si256(bits, splat(0x0f0f_0f0f)));
    let in_bytes = _mm256_add_epi8(in_nibbles(bits), in_nibbles(_mm256_srli_epi32::<4>(bits)));
    _mm256_srli_epi32::<24>(_mm256_mullo_epi32(in_bytes, splat(0x0101_0101)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn select(mask: Vector, then: Vector, otherwise: Vector) -> Vector {
    cast(_mm256_blendv_ps(cast(otherwise), cast(then), cast(mask)))
}

#[inline]
#[target_feature(enable = "avx2")]
fn any(mask: Vector) -> bool {
    bits(mask) != 0
}

#[inline]
#[target_feature(enable = "avx2")]
fn bits(mask: Vector) -> i32 {
    _mm256_movemask_ps(cast(mask))
}

#[inline]
#[target_feature(enable = "avx2")]
fn plus(offset: Vector, words: usize) -> Vector {
    _mm256_add_epi32(offset, splat(words as u32))
}

#[inline]
#[target_feature(enable = "avx2")]
fn splat(value: u32) -> Vector {
    _mm256_set1_epi32(value as i32)
}
