//! Brings the trees up to date after a prefix has been added, changed or removed.

use super::{
    arena::Arena,
    btree::{BTree, Edit},
    build,
    intervals::Interval,
    prefixes::Prefixes,
};
use crate::base::{
    node::{Match, Position, SKIP_TARGET, Skip, Tree},
    prefix::{Prefix, Window},
    shared::{ROOT_BITS, ROOT_WINDOW, SHORT_WINDOW, load_tree, publish, root_index},
};

/// A skip node with no more prefixes than this is rebuilt at each change, and so shrinks or goes.
const REBUILT_PREFIXES: usize = 8;
/// A block with more prefixes than this is not moved to a tree of its own by a single change.
const MOVED_PREFIXES: usize = 64;

/// Changes the trees to agree with `prefixes`.
pub struct Writer<'a> {
    pub prefixes: &'a Prefixes,
    pub arena: &'a mut Arena,
}

impl Writer<'_> {
    /// Publishes the state of one prefix, which is all that differs from the trees.
    pub fn update(&mut self, prefix: Prefix) {
        if prefix.length() <= ROOT_BITS {
            let mut tree = self.edit(load_tree(&self.arena.shared.short), SHORT_WINDOW, prefix);
            if tree == Tree::EMPTY {
                // Readers detect a change by the tree's position, so it must not return to an old one.
                tree = Tree::new(self.arena.add_empty_leaf(), 0);
            }
            publish(&self.arena.shared.short, tree.0);
        } else {
            let tree = self.edit(self.root_tree(prefix), ROOT_WINDOW, prefix);
            publish(&self.arena.shared.root[root_index(prefix.address())], tree.0);
        }
        self.arena.reclaim();
    }

    /// Publishes a new value for a prefix that the trees already have.
    pub fn update_value(&mut self, prefix: Prefix, value: u32) {
        if prefix.length() <= ROOT_BITS || !self.store_in_place(prefix, value) {
            self.update(prefix);
        }
    }

    /// Builds the tree of one root table entry anew.
    pub fn rebuild(&mut self, region: Prefix) {
        let entries = Vec::from_iter(self.prefixes.inside(region));
        let (old, new) = (self.root_tree(region), build::tree(self.arena, ROOT_WINDOW, &entries));
        self.btree(ROOT_WINDOW).retire(old);
        publish(&self.arena.shared.root[root_index(region.address())], new.0);
        self.arena.reclaim();
    }

    fn root_tree(&self, prefix: Prefix) -> Tree {
        load_tree(&self.arena.shared.root[root_index(prefix.address())])
    }

    fn btree(&mut self, window: Window) -> BTree<'_> {
        BTree { arena: self.arena, window }
    }

    /// Returns false if the change needs a copy of some nodes.
    fn store_in_place(&mut self, prefix: Prefix, value: u32) -> bool {
        let best = Match::new(prefix.length(), value);
        let (mut tree, mut window) = (self.root_tree(prefix), ROOT_WINDOW);
        while let Some((node, skip)) = self.skip_for(tree, window, prefix) {
            if skip.target.is_some() {
                publish(&self.arena.words::<8>(node)[SKIP_TARGET], best.0);
                return true;
            }
            (tree, window) = (skip.tree, Window { start: skip.length });
        }
        self.btree(window).assign_in_place(tree, window.keys(prefix), best)
    }

    /// The skip node in `tree` that `prefix` belongs under, if there is one.
    fn skip_for(&mut self, tree: Tree, window: Window, prefix: Prefix) -> Option<(Position, Skip)> {
        let node = self.btree(window).skip_at(tree, window.key(prefix.address()))?;
        let skip = self.arena.skip(node);
        is_inside(prefix, skip.region().truncate(window.end())).then_some((node, skip))
    }

    /// Returns a copy of `tree` in which `prefix` is up to date.
    fn edit(&mut self, tree: Tree, window: Window, prefix: Prefix) -> Tree {
        let Some((node, skip)) = self.skip_for(tree, window, prefix) else {
            if prefix.length() > window.end() {
                return self.rebuild_region(tree, window, self.region_for_new(window, prefix));
            }
            let best = self.prefixes.longest_match(prefix, shortest_in(window));
            let edit = Edit::Assign { length: prefix.length(), best };
            return self.btree(window).edit(tree, window.keys(prefix), &edit);
        };
        let keys_region = skip.region().truncate(window.end());
        if self.prefixes.inside(keys_region).nth(REBUILT_PREFIXES).is_none() {
            return self.rebuild_region(tree, window, keys_region);
        }
        let (region, inner) = if is_inside(prefix, skip.region()) {
            self.arena.retire_skip(node);
            (skip.region(), skip.tree)
        } else {
            // The prefix leaves the compressed path, so a new tree goes between the two.
            let region = build::common_region(prefix, skip.region(), window.end());
            let between = Window { start: region.length() };
            let keys = between.keys(skip.region());
            let link = [Interval { last: keys.last, best: Match::NONE, skip: Some(node) }];
            (region, self.btree(between).edit(Tree::EMPTY, keys, &Edit::Replace(&link)))
        };
        let inner = self.edit(inner, Window { start: region.length() }, prefix);
        let node = self.arena.add_skip(build::skip_to(region, inner));
        self.btree(window).edit(tree, window.keys(keys_region), &Edit::Relink(node))
    }

    /// The region to rebuild for a new prefix that is too long for the window and has no skip node.
    fn region_for_new(&self, window: Window, prefix: Prefix) -> Prefix {
        let block = prefix.truncate(build::block_length(window));
        let entries = Vec::from_iter(self.prefixes.inside(block).take(MOVED_PREFIXES + 1));
        let is_moved = entries.len() <= MOVED_PREFIXES && build::needs_own_tree(window, &entries);
        if is_moved { block } else { prefix.truncate(window.end()) }
    }

    fn rebuild_region(&mut self, tree: Tree, window: Window, region: Prefix) -> Tree {
        let (keys, entries) = (window.keys(region), Vec::from_iter(self.prefixes.inside(region)));
        let cover = self.prefixes.longest_match(region, shortest_in(window));
        let intervals = build::intervals(self.arena, window, keys, cover, &entries);
        self.btree(window).edit(tree, keys, &Edit::Replace(&intervals))
    }
}

fn is_inside(prefix: Prefix, region: Prefix) -> bool {
    prefix.length() > region.length() && region.contains(prefix.address())
}

/// The length of the shortest prefix that a tree holds. Its parent holds the tree's own region.
fn shortest_in(window: Window) -> u8 {
    if window.start == SHORT_WINDOW.start { 0 } else { window.start + 1 }
}
