//! The entry points of the structure, which the writer stores and the readers load.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use arc_swap::ArcSwap;

use super::{mapping::Mapping, node::Tree, prefix::Window};

/// The number of address bits that index the root table.
pub const ROOT_BITS: u8 = 20;
/// The key bits of the trees in the root table.
pub const ROOT_WINDOW: Window = Window { start: ROOT_BITS };
/// The key bits of the tree of prefixes that are no longer than [`ROOT_BITS`].
pub const SHORT_WINDOW: Window = Window { start: 0 };

/// The state that readers share with the writer.
pub struct Shared {
    /// A [`Tree`] for each value of an address's first [`ROOT_BITS`] bits.
    pub root: Mapping,
    /// The [`Tree`] of the short prefixes. Every change to them gives it a new position, so a reader
    /// that loads the same value twice knows that they did not change in between.
    pub short: AtomicU32,
    /// The nodes. When they outgrow the mapping, a larger copy replaces it. A reader loads this
    /// after the trees, so that the mapping holds every node that they lead to.
    pub nodes: Arc<ArcSwap<Mapping>>,
}

impl Shared {
    pub fn new(nodes: Arc<Mapping>) -> Self {
        Self {
            root: Mapping::sparse(1 << ROOT_BITS),
            short: AtomicU32::new(Tree::EMPTY.0),
            nodes: Arc::new(ArcSwap::new(nodes)),
        }
    }
}

#[inline(always)]
pub fn root_index(address: u128) -> usize {
    (address >> (128 - ROOT_BITS)) as usize
}

#[inline(always)]
pub fn load_tree(entry: &AtomicU32) -> Tree {
    Tree(entry.load(Ordering::Acquire))
}

/// Stores a tree or a match where readers can see it, after everything that it refers to.
pub fn publish(entry: &AtomicU32, value: u32) {
    entry.store(value, Ordering::Release);
}
