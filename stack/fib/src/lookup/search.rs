//! The searches, written once for every instruction set.
//!
//! A batch descends one level at a time, so that the cache misses of its addresses overlap. Each
//! address has a *lane*, and a set of lanes is a bit mask.
//!
//! Positions are not checked against the size of the mapping. They are in range because the writer
//! publishes only complete nodes, and reuses none that a critical section can still reach.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU32, Ordering};

use crate::base::{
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

    #[inline(always)]
    fn child(self, compare: impl Compare, node: Position, key: u32) -> Position {
        let node = self.words(node.word());
        Position(node[FIRST_CHILD].load(Ordering::Relaxed))
            .plus_half_lines(compare.double_inner_rank(node, key))
    }

    #[inline(always)]
    fn cover(self, node: Position) -> Match {
        Match(self.words::<16>(node.word())[COVER].load(Ordering::Relaxed))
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
            best = best.max(nodes.cover(node));
            node = nodes.child(compare, node, key);
        }
        let slot = nodes.slot(compare, node, key, 0);
        if let Some(skip) = Position::in_slot(slot).map(|it| nodes.skip(it)) {
            best = best.max(Match(nodes.slot(compare, node, key, 1)));
            if skip.contains(address) {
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
        while lanes != 0 {
            let $lane = lanes.trailing_zeros() as usize;
            lanes &= lanes - 1;
            $body;
        }
    };
}

/// The working memory of a batch search.
#[repr(C, align(64))]
pub struct Batch {
    keys: [u32; LANES],
    heights: [u32; LANES],
    /// The slot that each lane selected in its leaf.
    slots: [u32; LANES],
    /// The node that each lane visits at each height.
    paths: [[Position; LANES]; Tree::MAX_HEIGHT + 1],
    /// The lanes that visit a node at each height, up to the first height that none reaches.
    visitors: [u64; Tree::MAX_HEIGHT + 2],
}

impl Default for Batch {
    fn default() -> Self {
        Self {
            keys: [0; LANES],
            heights: [0; LANES],
            slots: [0; LANES],
            paths: [[Position::default(); LANES]; _],
            visitors: [0; _],
        }
    }
}

impl Batch {
    /// Writes the longest match for each of 1 to [`LANES`] addresses.
    ///
    /// # Safety
    ///
    /// The caller must be in a critical section of the FIB that `shared` belongs to.
    #[inline(always)]
    pub unsafe fn search(
        &mut self,
        compare: impl Compare,
        shared: &Shared,
        addresses: &[u128],
        matches: &mut [Match],
    ) {
        let count = addresses.len();
        assert!((1..=LANES).contains(&count) && matches.len() == count);
        let (short, ()) = snapshot(shared, |root| {
            for (lane, &address) in addresses.iter().enumerate() {
                self.start(lane, load_tree(&root[root_index(address)]), ROOT_WINDOW.key(address));
            }
        });
        let mapping = shared.nodes.load();
        let nodes = Nodes(&mapping);
        let all = u64::MAX >> (LANES - count);
        self.descend(compare, nodes, all);
        for lane in 0..count {
            self.slots[lane] = nodes.slot(compare, self.paths[0][lane], self.keys[lane], 0);
        }
        matches.copy_from_slice(bytemuck::cast_slice(&self.slots[..count]));

        // A slot that is not positive is empty or points to a skip node.
        let unresolved = all & !compare.greater(&self.slots, 0);
        if unresolved == 0 {
            return;
        }
        for_lanes!(lane in unresolved => matches[lane] = Match::NONE);
        self.resolve(compare, nodes, unresolved, addresses, matches);
        if short != Tree::EMPTY {
            let mut unmatched = 0;
            for_lanes!(lane in unresolved => {
                unmatched |= u64::from(!matches[lane].is_some()) << lane
            });
            for_lanes!(lane in unmatched => self.start(lane, short, SHORT_WINDOW.key(addresses[lane])));
            let unresolved = self.search_trees(compare, nodes, unmatched, matches);
            self.apply_covers(nodes, unresolved, matches);
        }
    }

    #[inline(always)]
    fn start(&mut self, lane: usize, tree: Tree, key: u32) {
        self.keys[lane] = flip(key);
        self.heights[lane] = tree.height() as u32;
        self.paths[tree.height()][lane] = tree.root();
    }

    /// Takes `lanes` from the roots of their trees to the leaves.
    #[inline(always)]
    fn descend(&mut self, compare: impl Compare, nodes: Nodes, lanes: u64) {
        let mut tallest = 0;
        loop {
            self.visitors[tallest + 1] = lanes & compare.greater(&self.heights, tallest as i32);
            if self.visitors[tallest + 1] == 0 {
                break;
            }
            tallest += 1;
        }
        for height in (1..=tallest).rev() {
            let [below, here] = &mut self.paths[height - 1..=height] else { unreachable!() };
            for_lanes!(lane in self.visitors[height] => {
                below[lane] = nodes.child(compare, here[lane], self.keys[lane]);
                nodes.prefetch(below[lane]);
            });
        }
    }

    /// Searches the trees that `lanes` have started on. Returns the lanes whose slot holds no match.
    #[inline(always)]
    fn search_trees(
        &mut self,
        compare: impl Compare,
        nodes: Nodes,
        lanes: u64,
        matches: &mut [Match],
    ) -> u64 {
        if lanes == 0 {
            return 0;
        }
        self.descend(compare, nodes, lanes);
        for_lanes!(lane in lanes => {
            let slot = nodes.slot(compare, self.paths[0][lane], self.keys[lane], 0);
            self.slots[lane] = slot;
            // A pointer is negative, so it replaces nothing.
            matches[lane] = Match((matches[lane].0 as i32).max(slot as i32) as u32);
        });
        lanes & !compare.greater(&self.slots, 0)
    }

    /// Gives each of `lanes` the longest cover on its path, unless it has a longer match.
    #[inline(always)]
    fn apply_covers(&self, nodes: Nodes, lanes: u64, matches: &mut [Match]) {
        for (path, visitors) in self.paths.iter().zip(&self.visitors).skip(1) {
            if lanes & visitors == 0 {
                break;
            }
            for_lanes!(lane in lanes & visitors => {
                matches[lane] = matches[lane].max(nodes.cover(path[lane]))
            });
        }
    }

    /// Finishes the lanes whose slot holds no match, following skip nodes into further trees.
    #[inline(always)]
    fn resolve(
        &mut self,
        compare: impl Compare,
        nodes: Nodes,
        mut lanes: u64,
        addresses: &[u128],
        matches: &mut [Match],
    ) {
        let skip_node = |slot| Position::in_slot(slot).unwrap_or_default();
        while lanes != 0 {
            let pointers = lanes & !compare.greater(&self.slots, -1);
            for_lanes!(lane in pointers => {
                nodes.prefetch(skip_node(self.slots[lane]));
                let fallback = nodes.slot(compare, self.paths[0][lane], self.keys[lane], 1);
                matches[lane] = matches[lane].max(Match(fallback));
            });
            self.apply_covers(nodes, lanes, matches);
            let mut deeper = 0;
            for_lanes!(lane in pointers => {
                let (skip, address) = (nodes.skip(skip_node(self.slots[lane])), addresses[lane]);
                if !skip.contains(address) {
                    continue;
                }
                if skip.target.is_some() {
                    matches[lane] = skip.target;
                } else {
                    nodes.prefetch(skip.tree.root());
                    self.start(lane, skip.tree, Window { start: skip.length }.key(address));
                    deeper |= 1 << lane;
                }
            });
            lanes = self.search_trees(compare, nodes, deeper, matches);
        }
    }
}

/// Defines `SEARCHES` for a [`Compare`], compiled with the given target features.
macro_rules! searches {
    ($compare:expr $(, $features:literal)?) => {
        const SEARCHES: crate::lookup::Searches = {
            use crate::{
                base::{node::Match, shared::Shared},
                lookup::search::{self, Batch},
            };

            $(#[target_feature(enable = $features)])?
            unsafe fn many(shared: &Shared, batch: &mut Batch, from: &[u128], to: &mut [Match]) {
                // SAFETY: the caller is in a critical section.
                unsafe { batch.search($compare, shared, from, to) }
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
