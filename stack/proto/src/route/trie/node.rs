//! How the trie lies in memory: one array of 32-bit words, with the root's 65,536 entries first.
//!
//! A *branch* gives an [`Entry`] for each value of one byte of the address. It stores a run of equal
//! entries once:
//!
//! ```text
//! cover | 16 index words | an entry for each run
//! ```
//!
//! An index word stands for 16 values of the byte. Its low half has a bit for each at which a run
//! starts, and its high half the place in the node of the last run that started before them.
//!
//! A *skip* stands for a chain of branches that would each have one child and no prefix:
//!
//! ```text
//! cover | the branch at the chain's end | that branch's address, in 4 words from the top
//! ```
//!
//! A node's *cover* is the value of the longest prefix that covers the whole node.

use std::sync::atomic::{AtomicU32, Ordering};

use super::prefixes::region;
use crate::{memory::Table, wire::Prefix};

/// The memory that the trie lies in.
pub(super) type Words = Table<AtomicU32>;

/// The bits of an address that index the root.
pub const ROOT_BITS: u8 = 16;
/// The bits that a branch looks at.
pub const STRIDE: u8 = 8;
/// The entries of a branch, before runs are merged.
pub const FANOUT: usize = 1 << STRIDE;
/// Nodes start at multiples of this many words.
pub const ALIGNMENT: usize = 4;
/// As many words as an entry can point into.
pub const MAX_WORDS: usize = ALIGNMENT << Entry::OFFSET_BITS;

pub const INDEX: usize = 1;
const PER_INDEX_WORD: usize = 16;
const RUNS: usize = INDEX + FANOUT / PER_INDEX_WORD;
const SKIP_TARGET: usize = 1;
const SKIP_ADDRESS: usize = 2;
const SKIP_WORDS: usize = SKIP_ADDRESS + 4;
/// The size of the largest node.
pub const MAX_NODE_WORDS: usize = RUNS + FANOUT;

/// A value, or a pointer to a node. From the top, a pointer has a set bit, a bit that is set for a
/// skip, four bits for the byte that the branch (a skip's target) looks at, and the node's offset.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry(pub u32);

impl Entry {
    const NODE: u32 = 1 << 31;
    const SKIP: u32 = 1 << 30;
    pub const OFFSET_BITS: u32 = 26;

    pub fn branch(offset: usize, depth: u8) -> Self {
        let byte = u32::from(depth / STRIDE);
        Self(Self::NODE | byte << Self::OFFSET_BITS | (offset / ALIGNMENT) as u32)
    }

    pub fn skip(offset: usize, depth: u8) -> Self {
        Self(Self::branch(offset, depth).0 | Self::SKIP)
    }

    #[inline]
    pub fn is_node(self) -> bool {
        self.0 & Self::NODE != 0
    }

    #[inline]
    pub fn is_skip(self) -> bool {
        self.0 & Self::SKIP != 0
    }

    pub fn is_branch(self) -> bool {
        self.is_node() && !self.is_skip()
    }

    /// Which byte of the address the branch looks at.
    #[inline]
    pub fn byte(self) -> usize {
        (self.0 >> Self::OFFSET_BITS) as usize % 16
    }

    /// How many bits of the address lead to the branch.
    #[inline]
    pub fn depth(self) -> u8 {
        self.byte() as u8 * STRIDE
    }

    #[inline]
    pub fn offset(self) -> usize {
        self.0 as usize * ALIGNMENT % MAX_WORDS
    }
}

/// Reads nodes out of [`Words`].
#[derive(Clone, Copy)]
pub struct Nodes<'a>(&'a [AtomicU32]);

impl<'a> Nodes<'a> {
    #[inline]
    pub(super) fn new(words: &'a Words) -> Self {
        let words = words.all();
        assert!(!words.is_empty());
        Self(words)
    }

    /// The mask changes no offset. It is there because it costs less than a bounds check.
    #[inline]
    #[allow(unsafe_code)]
    pub fn word(self, offset: usize) -> &'a AtomicU32 {
        // SAFETY: `new` has checked that the length is not 0, so the mask is below it.
        unsafe { self.0.get_unchecked(offset & (self.0.len() - 1)) }
    }

    #[inline]
    pub fn entry(self, offset: usize) -> Entry {
        Entry(self.word(offset).load(Ordering::Acquire))
    }

    /// Reads a word that does not change while its node can be reached.
    #[inline]
    fn fixed(self, offset: usize) -> u32 {
        self.word(offset).load(Ordering::Relaxed)
    }

    /// A node's cover. A value is its own.
    #[inline]
    pub fn cover(self, entry: Entry) -> u32 {
        if entry.is_node() { self.fixed(entry.offset()) } else { entry.0 }
    }

    /// Where a branch keeps its entry for `byte`.
    #[inline]
    pub fn slot(self, branch: Entry, byte: u8) -> usize {
        let index = self.fixed(index_word(branch, byte));
        let runs_started = (index << (31 - usize::from(byte) % PER_INDEX_WORD)).count_ones();
        branch.offset() + ((index >> 16) + runs_started) as usize
    }

    /// The addresses that a skip leads on to its target.
    pub fn skip_region(self, skip: Entry) -> Prefix {
        region(self.skip_address(skip), skip.depth())
    }

    #[inline]
    fn skip_address(self, skip: Entry) -> u128 {
        let word = |n| u128::from(self.skip_word(skip, n)) << (96 - 32 * n);
        word(0) | word(1) | word(2) | word(3)
    }

    /// Word `n` of a skip's address.
    #[inline]
    pub fn skip_word(self, skip: Entry, n: usize) -> u32 {
        self.fixed(skip.offset() + SKIP_ADDRESS + n)
    }

    /// Where a skip keeps its entry for `address`: the target or the cover.
    #[inline]
    pub fn skip_slot(self, skip: Entry, address: u128) -> usize {
        let shared_bits = (address ^ self.skip_address(skip)).leading_zeros();
        if shared_bits >= u32::from(skip.depth()) { target_slot(skip) } else { skip.offset() }
    }

    /// The nodes that a branch points to, each with its byte.
    pub fn children(self, branch: Entry) -> Vec<(u8, Entry)> {
        let mut children = Vec::new();
        let mut slot = branch.offset() + RUNS;
        for first in (0..=u8::MAX).step_by(PER_INDEX_WORD) {
            let mut starts = self.fixed(index_word(branch, first)) as u16;
            while starts != 0 {
                let entry = self.entry(slot);
                if entry.is_node() {
                    children.push((first + starts.trailing_zeros() as u8, entry));
                }
                slot += 1;
                starts &= starts - 1;
            }
        }
        children
    }

    /// The number of words in a node.
    pub fn size(self, node: Entry) -> usize {
        if node.is_skip() { SKIP_WORDS } else { self.slot(node, u8::MAX) + 1 - node.offset() }
    }
}

/// Where a branch keeps the index word for `byte`.
#[inline]
fn index_word(branch: Entry, byte: u8) -> usize {
    branch.offset() + INDEX + usize::from(byte) / PER_INDEX_WORD
}

/// Where a skip keeps its target.
#[inline]
pub fn target_slot(skip: Entry) -> usize {
    skip.offset() + SKIP_TARGET
}

/// Where the root keeps its entry for `address`.
#[inline]
pub fn root_slot(address: u128) -> usize {
    (address >> (128 - ROOT_BITS)) as usize
}

/// Lays a branch out in `buffer`, and gives the part that it fills.
pub fn encode_branch<'a>(
    cover: u32,
    entries: &[Entry; FANOUT],
    buffer: &'a mut [u32; MAX_NODE_WORDS],
) -> &'a [u32] {
    buffer[0] = cover;
    let mut size = RUNS;
    let mut run = Entry(!entries[0].0);
    for (n, entries) in entries.as_chunks::<PER_INDEX_WORD>().0.iter().enumerate() {
        let mut index = (size as u32 - 1) << 16;
        if *entries != [run; PER_INDEX_WORD] {
            for (bit, &entry) in entries.iter().enumerate() {
                let starts = entry != run;
                index |= u32::from(starts) << bit;
                buffer[size] = entry.0;
                size += usize::from(starts);
                run = entry;
            }
        }
        buffer[INDEX + n] = index;
    }
    &buffer[..size]
}

/// Lays out a skip to `target`, the branch at `address`.
pub fn encode_skip(cover: u32, target: Entry, address: u128) -> [u32; SKIP_WORDS] {
    let word = |n: u32| (address >> (96 - 32 * n)) as u32;
    [cover, target.0, word(0), word(1), word(2), word(3)]
}
