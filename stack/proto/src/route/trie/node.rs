//! How the trie lies in memory: one array of 32-bit words, with the root's 65,536 entries first.
//! Every node starts on a cache line, and a step of a search reads one line.
//!
//! A *branch* gives an [`Entry`] for each value of one byte of the address, in 16 *rows* of 16. A
//! *wide* branch is all its rows in order. Most branches have few rows whose entries differ, and are
//! *narrow*: one line, with an entry for each row. That is the row's only value, or points to the row.
//!
//! A *skip* stands for a chain of branches that would each have one child and no prefix:
//!
//! ```text
//! cover | the branch at the chain's end | that branch's address, in 4 words from the top
//! ```
//!
//! A node's *cover* is the value of the longest prefix that covers the whole node.

use std::{
    array::from_fn,
    sync::atomic::{AtomicU32, Ordering},
};

use super::prefixes::region;
use crate::{base::memory::Table, wire::Prefix};

/// The memory that the trie lies in.
pub(super) type Words = Table<AtomicU32>;

/// The bits of an address that index the root.
pub const ROOT_BITS: u8 = 16;
/// The bits that a branch looks at.
pub const STRIDE: u8 = 8;
/// The entries of a branch.
pub const FANOUT: usize = 1 << STRIDE;
/// The words of a cache line: the entries of a row, and the rows of a branch.
pub const LINE: usize = 16;
/// As many words as an entry can point into.
pub const MAX_WORDS: usize = (u32::MAX - Entry::FIRST_POINTER) as usize / size_of::<u32>();

pub const SKIP_TARGET: usize = 1;
const SKIP_ADDRESS: usize = 2;

/// The entries of a branch for 16 values of its byte.
pub type Row = [Entry; LINE];

/// What a pointer leads to. The low bit says that a whole byte indexes the node, and the high bit
/// that the index starts in the middle of a byte. No node does both, which leaves a code for skips.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Narrow = 0b00,
    Wide = 0b01,
    /// A row of a narrow branch.
    Row = 0b10,
    Skip = 0b11,
}

/// A value, or a pointer to a node. A pointer is [`Entry::FIRST_POINTER`] plus the node's offset in
/// bytes. The six low bits that this leaves free hold the byte of the address that the branch (a
/// skip's target) looks at, and below that the [`Kind`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry(pub u32);

impl Entry {
    pub const FIRST_POINTER: u32 = 1 << 24;
    pub const KIND: u32 = 0b11;

    pub fn pointer(kind: Kind, offset: usize, depth: u8) -> Self {
        let place = Self::FIRST_POINTER + (offset * size_of::<u32>()) as u32;
        Self(place | u32::from(depth / STRIDE) << 2 | kind as u32)
    }

    #[inline]
    pub fn is_node(self) -> bool {
        self.0 >= Self::FIRST_POINTER
    }

    /// Whether a pointer leads to this kind of node.
    #[inline]
    pub fn is(self, kind: Kind) -> bool {
        self.0 & Self::KIND == kind as u32
    }

    pub fn is_skip(self) -> bool {
        self.is_node() && self.is(Kind::Skip)
    }

    pub fn is_branch(self) -> bool {
        self.is_node() && !self.is(Kind::Skip)
    }

    /// Which byte of the address the branch looks at.
    #[inline]
    pub fn byte(self) -> usize {
        (self.0 >> 2) as usize % 16
    }

    /// How many bits of the address lead to the branch.
    #[inline]
    pub fn depth(self) -> u8 {
        self.byte() as u8 * STRIDE
    }

    #[inline]
    pub fn offset(self) -> usize {
        (self.0 - Self::FIRST_POINTER) as usize / size_of::<Row>() * LINE
    }

    /// Where a branch or a row keeps its entry for `byte`.
    #[inline]
    pub fn slot(self, byte: u8) -> usize {
        let (bits_before, bits_after) = ((self.0 & 0b10) * 2, (!self.0 & 0b01) * 4);
        self.offset() + usize::from(byte << bits_before >> bits_after)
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

    /// The addresses that a skip leads on to its target.
    pub fn skip_region(self, skip: Entry) -> Prefix {
        region(self.skip_address(skip), skip.depth())
    }

    #[inline]
    fn skip_address(self, skip: Entry) -> u128 {
        let word = |n| u128::from(self.skip_word(skip, n)) << (96 - 32 * n);
        word(0) | word(1) | word(2) | word(3)
    }

    /// Word `n` of a skip's address, which does not change while the skip can be reached.
    #[inline]
    pub fn skip_word(self, skip: Entry, n: usize) -> u32 {
        self.word(skip.offset() + SKIP_ADDRESS + n).load(Ordering::Relaxed)
    }

    /// Where a skip keeps its entry for `address`: the target or the cover.
    #[inline]
    pub fn skip_slot(self, skip: Entry, address: u128) -> usize {
        let shared_bits = (address ^ self.skip_address(skip)).leading_zeros();
        if shared_bits >= u32::from(skip.depth()) { target_slot(skip) } else { skip.offset() }
    }

    /// Where a branch keeps its entry for `byte`, which may be that of a whole row.
    pub fn branch_slot(self, branch: Entry, byte: u8) -> usize {
        let slot = branch.slot(byte);
        let entry = self.entry(slot);
        if branch.is(Kind::Narrow) && entry.is_node() { entry.slot(byte) } else { slot }
    }

    /// The entries in the line at `offset`.
    pub fn line(self, offset: usize) -> Row {
        from_fn(|n| self.entry(offset + n))
    }

    /// The entries in a row of a branch.
    pub fn row(self, branch: Entry, row: usize) -> Row {
        if branch.is(Kind::Wide) {
            return self.line(branch.offset() + row * LINE);
        }
        let entry = self.entry(branch.offset() + row);
        if entry.is_node() { self.line(entry.offset()) } else { [entry; LINE] }
    }

    /// The nodes that a branch points to, each with its byte.
    pub fn children(self, branch: Entry) -> Vec<(u8, Entry)> {
        let entries = (0..LINE).flat_map(|row| self.row(branch, row));
        (0..=u8::MAX).zip(entries).filter(|(_, entry)| entry.is_node()).collect()
    }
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

/// Whether a row's entries differ. One with a child does, as no two entries point to one node.
pub fn is_mixed(row: &Row) -> bool {
    row.iter().fold(0, |differences, entry| differences | entry.0 ^ row[0].0) != 0
}

/// Lays out a skip to `target`, the branch at `address`.
pub fn encode_skip(cover: u32, target: Entry, address: u128) -> [Entry; SKIP_ADDRESS + 4] {
    let word = |n: u32| (address >> (96 - 32 * n)) as u32;
    [cover, target.0, word(0), word(1), word(2), word(3)].map(Entry)
}
