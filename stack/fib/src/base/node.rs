//! The layout of the nodes.
//!
//! ```text
//! inner node   14 keys | position of the first child | cover       one cache line
//! leaf         8 keys | 8 slots                                    one cache line
//! skip node    address (4 words) | length | target | tree          half a cache line
//! ```
//!
//! Key `n` is the last key of child or slot `n`, so the number of keys that are below the searched
//! key (its *rank*) is the child or slot to take. The children of an inner node are adjacent in
//! memory. Its *cover* is a prefix that covers all its keys, and applies if nothing below matches.
//!
//! A slot holds a [`Match`] or points to a skip node. A pointer is followed by a slot with the same
//! key, which no search selects: the match for addresses that find nothing under the skip node.
//!
//! Only slots with a match, and the target of a skip node, change while readers can reach them.

use std::sync::atomic::{AtomicU32, Ordering};

use bytemuck::{Pod, Zeroable};

use super::prefix::Prefix;

/// The words of an inner node or a leaf.
pub type Line = [AtomicU32; 16];
/// The words of a skip node.
pub type HalfLine = [AtomicU32; 8];

pub const INNER_KEYS: usize = 14;
pub const FANOUT: usize = INNER_KEYS + 1;
pub const FIRST_CHILD: usize = 14;
pub const COVER: usize = 15;
pub const SLOTS: usize = 8;
pub const SKIP_TARGET: usize = 5;

/// Converts a key to its stored form and back. The top bit is inverted, because AVX2 compares only
/// signed integers.
#[inline(always)]
pub const fn flip(key: u32) -> u32 {
    key ^ 1 << 31
}

/// The result of a lookup: the length and the value of the longest matching prefix, or no match.
/// Of two matches, the one with the longer prefix is the greater.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Match(pub(crate) u32);

impl Match {
    const VALUE_BITS: u32 = 23;
    pub(crate) const MAX_VALUE: u32 = (1 << Self::VALUE_BITS) - 1;

    /// No prefix matches.
    pub const NONE: Self = Self(0);

    pub(crate) fn new(length: u8, value: u32) -> Self {
        Self((u32::from(length) + 1) << Self::VALUE_BITS | value)
    }

    /// Whether a prefix matches.
    #[inline]
    pub fn is_some(self) -> bool {
        self != Self::NONE
    }

    /// The value of the prefix, or 0 if there is no match.
    #[inline]
    pub fn value(self) -> u32 {
        self.0 & Self::MAX_VALUE
    }

    /// The length of the prefix, or 0 if there is no match.
    #[inline]
    pub fn length(self) -> u8 {
        ((self.0 >> Self::VALUE_BITS) as u8).saturating_sub(1)
    }
}

/// Where a node is, in units of 8 bytes, which is the largest scale of an x86 indexed load.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Position(pub u32);

impl Position {
    const PER_LINE: u32 = 8;
    /// A position must leave one bit of a slot free.
    pub const MAX_LINES: usize = (1 << 31) / Self::PER_LINE as usize;

    pub fn of_line(line: usize) -> Self {
        Self(line as u32 * Self::PER_LINE)
    }

    pub fn line(self) -> usize {
        (self.0 / Self::PER_LINE) as usize
    }

    /// The index of the node's first word.
    #[inline(always)]
    pub fn word(self) -> usize {
        self.0 as usize * 2
    }

    #[inline(always)]
    pub fn plus_lines(self, lines: usize) -> Self {
        self.plus_half_lines(2 * lines)
    }

    #[inline(always)]
    pub fn plus_half_lines(self, halves: usize) -> Self {
        Self(self.0 + halves as u32 * (Self::PER_LINE / 2))
    }

    /// The content of a slot that points to the skip node at this position.
    pub fn to_slot(self) -> u32 {
        self.0 | 1 << 31
    }

    /// The skip node that a slot points to, unless the slot holds a match.
    #[inline(always)]
    pub fn in_slot(slot: u32) -> Option<Self> {
        (slot >> 31 == 1).then_some(Self::of_pointer(slot))
    }

    /// The skip node that a slot points to, if the slot is known to hold a pointer.
    #[inline(always)]
    pub fn of_pointer(slot: u32) -> Self {
        Self(slot & !(1 << 31))
    }
}

/// A pointer to a tree: the position of its root node, and its height. A single leaf has height 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tree(pub u32);

impl Tree {
    /// The leaf in line 0, which matches nothing and is never freed.
    pub const EMPTY: Self = Self(0);
    pub const MAX_HEIGHT: usize = 15;

    pub fn new(root: Position, height: usize) -> Self {
        assert!(height <= Self::MAX_HEIGHT, "underfull nodes are merged, so no tree is this tall");
        Self(root.0 << 1 | height as u32)
    }

    #[inline(always)]
    pub fn root(self) -> Position {
        Position(self.0 >> 4 << 3)
    }

    #[inline(always)]
    pub fn height(self) -> usize {
        self.0 as usize & Self::MAX_HEIGHT
    }
}

/// A skip node: path compression. An address outside its region finds nothing here.
#[derive(Debug, Clone, Copy)]
pub struct Skip {
    pub address: u128,
    pub length: u8,
    /// The match for the region, if the node stands for that one prefix.
    pub target: Match,
    /// Otherwise, the prefixes that are longer than the region. Its key bits follow the region.
    pub tree: Tree,
}

impl Skip {
    pub const NONE: Self = Self { address: 0, length: 0, target: Match::NONE, tree: Tree::EMPTY };

    #[inline(always)]
    pub fn read(node: &HalfLine) -> Self {
        let word = |index: usize| node[index].load(Ordering::Relaxed);
        Self {
            address: (0..4).fold(0, |address, index| address << 32 | u128::from(word(index))),
            length: word(4) as u8,
            target: Match(node[SKIP_TARGET].load(Ordering::Acquire)),
            tree: Tree(word(6)),
        }
    }

    pub fn to_words(self) -> [u32; 7] {
        let [a, b, c, d] = [96, 64, 32, 0].map(|shift| (self.address >> shift) as u32);
        [a, b, c, d, self.length.into(), self.target.0, self.tree.0]
    }

    /// The bits of an address that must equal those of the region.
    #[inline(always)]
    pub fn mask(self) -> u128 {
        !u128::MAX.unbounded_shr(self.length.into())
    }

    pub fn region(self) -> Prefix {
        Prefix::new(self.address, self.length)
    }
}
