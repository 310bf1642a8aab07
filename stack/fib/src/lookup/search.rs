//! The searches, written once for every instruction set.
//!
//! A batch descends one level at a time, so that the cache misses of its addresses overlap. Each
//! address has a *lane*, and a set of lanes is a bit mask.
//!
//! Positions are not checked against the size of the mapping. They are in range because the writer
//! publishes only complete nodes, and reuses none that a critical section can still reach.

#![allow(unsafe_code)]

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use arc_swap::{ArcSwap, Cache};

use crate::base::{
    mapping::Mapping,
    node::{COVER, FIRST_CHILD, Line, Match, Position, SLOTS, Skip, Tree, flip},
    prefix::Window,
    shared::{ROOT_BITS, ROOT_WINDOW, SHORT_WINDOW, Shared, load_tree, root_index},
};

pub const LANES: usize = u64::BITS as usize;

/// The comparisons that an instruction set provides. Keys are in their stored form.
pub trait Compare: Copy {
    /// Twice the rank of `key` in an inner node: the distance to the child in half cache lines.
    fn double_inner_rank(self, node: &Line, key: u32) -> usize;
    /// The rank of `key` in a leaf.
    fn leaf_rank(self, leaf: &Line, key: u32) -> usize;
    /// The lanes whose value, as a signed integer, is greater than `limit`.
    fn greater(self, values: &[u32; LANES], limit: i32) -> u64;
}

/// A reader's reference to the current mapping of the nodes.
pub type MappingCache = Cache<Arc<ArcSwap<Mapping>>, Arc<Mapping>>;

/// The nodes, as a critical section sees them.
#[derive(Clone, Copy)]
struct Nodes<'a>(&'a [AtomicU32]);

impl<'a> Nodes<'a> {
    #[inline(always)]
    fn words<const N: usize>(self, first: usize) -> &'a [AtomicU32; N] {
        debug_assert!(first + N <= self.0.len());
        // SAFETY: every position that a search meets is in range. See the module's comment.
        unsafe { &*self.0.as_ptr().add(first).cast() }
    }

    /// Returns the child that `key` selects in an inner node, and the node's cover.
    #[inline(always)]
    fn step(self, compare: impl Compare, node: Position, key: u32) -> (Position, Match) {
        let node = self.words(node.word());
        let first_child = Position(node[FIRST_CHILD].load(Ordering::Relaxed));
        let cover = Match(node[COVER].load(Ordering::Relaxed));
        (first_child.plus_half_lines(compare.double_inner_rank(node, key)), cover)
    }

    /// The slot that `key` selects in a leaf, or the one `after` places later.
    #[inline(always)]
    fn slot(self, compare: impl Compare, leaf: Position, key: u32, after: usize) -> u32 {
        let rank = compare.leaf_rank(self.words(leaf.word()), key);
        self.words::<1>(leaf.word() + SLOTS + rank + after)[0].load(Ordering::Acquire)
    }

    #[inline(always)]
    fn skip(self, node: Position) -> Skip {
        Skip::read(self.words(node.word()))
    }

    #[inline(always)]
    #[allow(unused_variables)]
    fn prefetch(self, node: Position) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 processor has SSE, and a prefetch affects only timing.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T0>(self.0.as_ptr().wrapping_add(node.word()).cast());
        }
    }
}

/// Calls `read_root` until the short prefixes do not change during the call, and returns their tree
/// with the result. Otherwise a lookup could miss both a route and the route that replaced it.
#[inline(always)]
fn snapshot<T>(
    shared: &Shared,
    mut read_root: impl FnMut(&[AtomicU32; 1 << ROOT_BITS]) -> T,
) -> (Tree, T) {
    let root = shared.root.first_chunk().expect("the root table has an entry for every index");
    loop {
        let short = load_tree(&shared.short);
        let result = read_root(root);
        if load_tree(&shared.short) == short {
            return (short, result);
        }
    }
}

/// Returns the longest match for one address.
///
/// # Safety
///
/// The caller must be in a critical section of the FIB that `shared` belongs to.
#[inline(always)]
pub unsafe fn one(compare: impl Compare, shared: &Shared, address: u128) -> Match {
    let (mut short, mut tree) = snapshot(shared, |root| load_tree(&root[root_index(address)]));
    let mapping = shared.nodes.load();
    let nodes = Nodes(&mapping);
    let (mut window, mut best) = (ROOT_WINDOW, Match::NONE);
    loop {
        let (key, mut node) = (flip(window.key(address)), tree.root());
        for _ in 0..tree.height() {
            let (child, cover) = nodes.step(compare, node, key);
            (node, best) = (child, best.max(cover));
        }
        let slot = nodes.slot(compare, node, key, 0);
        if let Some(skip) = Position::in_slot(slot).map(|it| nodes.skip(it)) {
            best = best.max(Match(nodes.slot(compare, node, key, 1)));
            if address & skip.mask() == skip.address {
                if skip.target.is_some() {
                    return skip.target;
                }
                (tree, window) = (skip.tree, Window { start: skip.length });
                continue;
            }
        } else {
            best = best.max(Match(slot));
        }
        if best.is_some() || short == Tree::EMPTY {
            return best;
        }
        (tree, window, short) = (short, SHORT_WINDOW, Tree::EMPTY);
    }
}

/// Runs the body for each lane in a mask. A closure would not inherit the caller's target features.
macro_rules! for_lanes {
    ($lane:ident in $lanes:expr => $body:expr) => {
        let mut lanes: u64 = $lanes;
        if lanes == u64::MAX {
            for $lane in 0..LANES {
                $body;
            }
        } else {
            while lanes != 0 {
                let $lane = lanes.trailing_zeros() as usize;
                lanes &= lanes - 1;
                $body;
            }
        }
    };
}

/// The working memory of a batch search. Loops over whole arrays compile to vector instructions, so
/// they also run over lanes that are not in use, whose values are ignored.
#[repr(C, align(64))]
pub struct Batch {
    /// The tree that each lane searches next, and its key in that tree.
    trees: [u32; LANES],
    keys: [u32; LANES],
    heights: [u32; LANES],
    /// The slot that each lane selected in its leaf.
    slots: [u32; LANES],
    /// The longest match so far.
    best: [u32; LANES],
    /// The node that each lane has reached, and the cover of the last inner node that it left.
    nodes: [Position; LANES],
    covers: [u32; LANES],
}

impl Default for Batch {
    fn default() -> Self {
        let [trees, keys, heights, slots, best, covers] = [[0; LANES]; _];
        Self { trees, keys, heights, slots, best, nodes: [Position(0); LANES], covers }
    }
}

impl Batch {
    /// Writes the longest match for each of 1 to [`LANES`] addresses.
    ///
    /// # Safety
    ///
    /// The caller must be in a critical section of the FIB that `shared` and `mapping` belong to.
    #[inline(always)]
    pub unsafe fn search(
        &mut self,
        compare: impl Compare,
        shared: &Shared,
        mapping: &mut MappingCache,
        addresses: &[u128],
        matches: &mut [Match],
    ) {
        let count = addresses.len();
        assert!((1..=LANES).contains(&count) && matches.len() == count);
        let (short, ()) = snapshot(shared, |root| {
            for ((tree, key), &address) in self.trees.iter_mut().zip(&mut self.keys).zip(addresses)
            {
                *tree = load_tree(&root[root_index(address)]).0;
                *key = flip(ROOT_WINDOW.key(address));
            }
        });
        let nodes = Nodes(mapping.load());
        let all = u64::MAX >> (LANES - count);
        [self.best, self.covers] = [[Match::NONE.0; LANES]; 2];
        let mut lanes = all;
        while lanes != 0 {
            self.search_trees(compare, nodes, lanes);
            lanes = self.follow_skips(compare, nodes, lanes, addresses);
        }
        if short != Tree::EMPTY {
            let unmatched = all & !compare.greater(&self.best, 0);
            if unmatched != 0 {
                self.trees = [short.0; LANES];
                for (key, &address) in self.keys.iter_mut().zip(addresses) {
                    *key = flip(SHORT_WINDOW.key(address));
                }
                self.search_trees(compare, nodes, unmatched);
            }
        }
        matches.copy_from_slice(bytemuck::cast_slice(&self.best[..count]));
    }

    /// Takes `lanes` from the roots of their trees to their slots, and updates their best matches.
    #[inline(always)]
    fn search_trees(&mut self, compare: impl Compare, nodes: Nodes, lanes: u64) {
        for lane in 0..LANES {
            self.nodes[lane] = Tree(self.trees[lane]).root();
            self.heights[lane] = Tree(self.trees[lane]).height() as u32;
        }
        let tallest = self.heights.iter().fold(0, |tallest, &height| height.max(tallest));
        // Short trees reach their leaves first, so the leaves' cache misses overlap the later levels.
        for height in 0..tallest as i32 {
            for_lanes!(lane in lanes & compare.greater(&self.heights, height) => {
                let (child, cover) = nodes.step(compare, self.nodes[lane], self.keys[lane]);
                (self.nodes[lane], self.covers[lane]) = (child, cover.0);
                nodes.prefetch(child);
            });
            improve(&mut self.best, &self.covers);
        }
        for_lanes!(lane in lanes => {
            self.slots[lane] = nodes.slot(compare, self.nodes[lane], self.keys[lane], 0)
        });
        improve(&mut self.best, &self.slots);
    }

    /// Visits the skip nodes that the slots of `lanes` point to. Returns the lanes that continue in
    /// another tree.
    #[inline(always)]
    fn follow_skips(
        &mut self,
        compare: impl Compare,
        nodes: Nodes,
        lanes: u64,
        addresses: &[u128],
    ) -> u64 {
        let pointers = lanes & !compare.greater(&self.slots, -1);
        for_lanes!(lane in pointers => {
            nodes.prefetch(Position::of_pointer(self.slots[lane]));
            let fallback = nodes.slot(compare, self.nodes[lane], self.keys[lane], 1);
            self.best[lane] = self.best[lane].max(fallback);
        });
        // Traffic for one link or one crowded block meets the same skip node again and again.
        let (mut deeper, mut previous, mut skip, mut mask) = (0, 0, Skip::NONE, 0);
        for_lanes!(lane in pointers => {
            let (pointer, address) = (self.slots[lane], addresses[lane]);
            if pointer != previous {
                (previous, skip) = (pointer, nodes.skip(Position::of_pointer(pointer)));
                mask = skip.mask();
            }
            if address & mask != skip.address {
                continue;
            }
            if skip.target.is_some() {
                self.best[lane] = skip.target.0;
            } else {
                nodes.prefetch(skip.tree.root());
                self.trees[lane] = skip.tree.0;
                self.keys[lane] = flip(Window { start: skip.length }.key(address));
                deeper |= 1 << lane;
            }
        });
        deeper
    }
}

/// Keeps the longer match in each lane. A pointer to a skip node is negative, so it replaces nothing.
/// What an idle lane found earlier in the batch is already counted, and changes nothing either.
#[inline(always)]
fn improve(best: &mut [u32; LANES], found: &[u32; LANES]) {
    for (best, &found) in best.iter_mut().zip(found) {
        *best = (found as i32).max(*best as i32) as u32;
    }
}

/// Defines `SEARCHES` for a [`Compare`], compiled with the given target features.
macro_rules! searches {
    ($compare:expr $(, $features:literal)?) => {
        const SEARCHES: crate::lookup::Searches = {
            use crate::{
                base::{node::Match, shared::Shared},
                lookup::search::{self, Batch, MappingCache},
            };

            $(#[target_feature(enable = $features)])?
            unsafe fn many(
                shared: &Shared,
                mapping: &mut MappingCache,
                batch: &mut Batch,
                addresses: &[u128],
                matches: &mut [Match],
            ) {
                // SAFETY: the caller is in a critical section.
                unsafe { batch.search($compare, shared, mapping, addresses, matches) }
            }

            $(#[target_feature(enable = $features)])?
            unsafe fn one(shared: &Shared, address: u128) -> Match {
                // SAFETY: the caller is in a critical section.
                unsafe { search::one($compare, shared, address) }
            }

            crate::lookup::Searches { many, one }
        };
    };
}
pub(super) use searches;
