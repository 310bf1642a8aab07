//! One copy-on-write B-tree of intervals.
//!
//! An edit *unpacks* the inner nodes that it passes through into lists of their children, changes
//! those lists, and *packs* them into new nodes. Unpacking pushes a node's cover down to its
//! children, and packing pulls it up again. The invariant is that a prefix that covers all the keys
//! of an inner node is stored nowhere below that node.

use std::{ops::Range, sync::atomic::Ordering};

use super::{
    arena::Arena,
    intervals::{self, Interval},
};
use crate::base::{
    node::{COVER, FANOUT, FIRST_CHILD, INNER_KEYS, Match, Position, SLOTS, Tree, flip},
    prefix::{Keys, Window},
    shared::publish,
};

/// A node with fewer children is merged with a sibling when an edit passes through it.
const MIN_CHILDREN: usize = 5;

/// A change to a range of keys.
pub enum Edit<'a> {
    /// Replaces every match of at most `length` bits.
    Assign { length: u8, best: Match },
    /// Replaces the intervals, and retires everything under their skip nodes.
    Replace(&'a [Interval]),
    /// Replaces the skip node of the interval.
    Relink(Position),
}

/// A copy of an inner node.
#[derive(Clone, Copy)]
struct Inner {
    keys: Keys,
    words: [u32; 16],
}

impl Inner {
    fn cover(&self) -> Match {
        Match(self.words[COVER])
    }

    fn children(&self) -> usize {
        1 + self.words[..INNER_KEYS].iter().filter(|&&key| flip(key) < self.keys.last).count()
    }

    fn child(&self, index: usize) -> Position {
        Position(self.words[FIRST_CHILD]).plus_lines(index)
    }

    fn child_keys(&self, index: usize) -> Keys {
        Keys {
            first: if index == 0 { self.keys.first } else { flip(self.words[index - 1]) + 1 },
            last: if index == INNER_KEYS { self.keys.last } else { flip(self.words[index]) },
        }
    }

    /// The index of the child that holds `key`, or of the nearest child.
    fn rank(&self, key: u32) -> usize {
        let key = key.min(self.keys.last);
        self.words[..INNER_KEYS].iter().filter(|&&last| flip(last) < key).count()
    }
}

/// Reads and edits the trees that have one window of key bits.
pub struct BTree<'a> {
    pub arena: &'a mut Arena,
    pub window: Window,
}

impl BTree<'_> {
    /// Makes a tree from intervals that span all keys.
    pub fn build(&mut self, mut intervals: Vec<Interval>) -> Tree {
        intervals::merge(&mut intervals, self.window);
        if let [Interval { best: Match::NONE, skip: None, .. }] = intervals[..] {
            return Tree::EMPTY;
        }
        if intervals.len() <= SLOTS && intervals.iter().map(Interval::slots).sum::<usize>() <= SLOTS
        {
            return self.add_root(&intervals::encode(&intervals, Match::NONE), 0);
        }
        let nodes = self.pack_intervals(&intervals, 0);
        self.build_upwards(nodes, 1)
    }

    /// Returns an edited copy of `tree`, and retires the nodes that the copy does not share.
    pub fn edit(&mut self, tree: Tree, keys: Keys, edit: &Edit) -> Tree {
        let root = self.take_root(tree);
        if tree.height() == 0 {
            let mut intervals = Vec::with_capacity(2 * SLOTS);
            intervals::decode(&root.words, Match::NONE, &mut intervals);
            self.edit_intervals(&mut intervals, 0, keys, edit);
            return self.build(intervals);
        }
        let mut nodes = vec![root];
        self.edit_level(&mut nodes, tree.height(), keys, edit);
        self.build_upwards(nodes, tree.height())
    }

    /// Retires a whole tree, with everything under its skip nodes.
    pub fn retire(&mut self, tree: Tree) {
        let root = self.take_root(tree);
        let mut intervals = Vec::new();
        if tree.height() == 0 {
            intervals::decode(&root.words, Match::NONE, &mut intervals);
        } else {
            let bottom = (1..tree.height()).fold(vec![root], |nodes, _| self.unpack_nodes(&nodes));
            intervals = self.unpack_intervals(&bottom);
        }
        self.retire_skips(&intervals);
    }

    /// The skip node of the interval that holds `key`.
    pub fn skip_at(&self, tree: Tree, key: u32) -> Option<Position> {
        let rank = |node, keys| {
            let keys = &self.arena.words::<16>(node)[..keys];
            keys.iter().filter(|last| flip(last.load(Ordering::Relaxed)) < key).count()
        };
        let word = |node, index: usize| self.arena.words::<16>(node)[index].load(Ordering::Relaxed);
        let leaf = (0..tree.height()).fold(tree.root(), |node, _| {
            Position(word(node, FIRST_CHILD)).plus_lines(rank(node, INNER_KEYS))
        });
        Position::in_slot(word(leaf, SLOTS + rank(leaf, SLOTS)))
    }

    /// Stores a new value in the slots of the prefix that has `keys`. Returns false if the prefix
    /// also covers an inner node: the caller must then finish the change with an edit.
    pub fn assign_in_place(&self, tree: Tree, keys: Keys, best: Match) -> bool {
        self.assign_below(tree.root(), tree.height(), Keys::ALL, keys, best)
    }

    fn assign_below(
        &self,
        at: Position,
        height: usize,
        span: Keys,
        keys: Keys,
        best: Match,
    ) -> bool {
        let node = Inner { keys: span, words: self.arena.read(at) };
        if height > 0 {
            return !keys.covers(span)
                && (node.rank(keys.first)..=node.rank(keys.last)).all(|index| {
                    let span = node.child_keys(index);
                    self.assign_below(node.child(index), height - 1, span, keys, best)
                });
        }
        for (index, slot) in self.arena.words::<16>(at)[SLOTS..].iter().enumerate() {
            let (last, old) = (flip(node.words[index]), node.words[SLOTS + index]);
            let has_same_length = (old ^ best.0) <= Match::MAX_VALUE;
            if has_same_length && (keys.first..=keys.last).contains(&last) {
                publish(slot, best.0);
            }
        }
        true
    }

    /// Edits adjacent nodes of one height.
    fn edit_level(&mut self, nodes: &mut Vec<Inner>, height: usize, keys: Keys, edit: &Edit) {
        let mut runs: Vec<Range<usize>> = Vec::new();
        let count = nodes.len();
        for (index, node) in nodes.iter_mut().enumerate().filter(|(_, it)| keys.overlaps(it.keys)) {
            if let Edit::Assign { length, best } = *edit
                && keys.covers(node.keys)
            {
                if node.cover().length() <= length {
                    node.words[COVER] = best.0;
                }
                continue;
            }
            let run = match node.children() < MIN_CHILDREN {
                true if index > 0 => index - 1..index + 1,
                true => 0..count.min(2),
                false => index..index + 1,
            };
            match runs.last_mut() {
                Some(previous) if run.start <= previous.end => previous.end = run.end,
                _ => runs.push(run),
            }
        }
        for run in runs.into_iter().rev() {
            let old = &nodes[run.clone()];
            let new = if height == 1 {
                let first = old[0].keys.first;
                let mut intervals = self.unpack_intervals(old);
                self.edit_intervals(&mut intervals, first, keys, edit);
                intervals::merge(&mut intervals, self.window);
                self.pack_intervals(&intervals, first)
            } else {
                let mut children = self.unpack_nodes(old);
                self.edit_level(&mut children, height - 1, keys, edit);
                self.pack_nodes(&children)
            };
            nodes.splice(run, new);
        }
    }

    fn edit_intervals(&mut self, list: &mut Vec<Interval>, first: u32, keys: Keys, edit: &Edit) {
        let range = intervals::isolate(list, first, keys);
        match *edit {
            Edit::Assign { length, best } => {
                let shorter = list[range].iter_mut().filter(|it| it.best.length() <= length);
                shorter.for_each(|interval| interval.best = best);
            }
            Edit::Replace(new) => {
                self.retire_skips(&list[range.clone()]);
                list.splice(range, new.iter().copied());
            }
            Edit::Relink(skip) => list[range.start].skip = Some(skip),
        }
    }

    fn retire_skips(&mut self, intervals: &[Interval]) {
        for node in intervals.iter().filter_map(|interval| interval.skip) {
            self.arena.retire_skip(node);
            self.retire(self.arena.skip(node).tree);
        }
    }

    fn take_root(&mut self, tree: Tree) -> Inner {
        if tree != Tree::EMPTY {
            self.arena.retire(tree.root(), 1);
        }
        Inner { keys: Keys::ALL, words: self.arena.read(tree.root()) }
    }

    fn add_root(&mut self, words: &[u32; 16], height: usize) -> Tree {
        let root = self.arena.allocate(1);
        self.arena.write(root, words);
        Tree::new(root, height)
    }

    /// Makes a tree from the nodes of one height, adding or removing levels as needed.
    fn build_upwards(&mut self, nodes: Vec<Inner>, height: usize) -> Tree {
        match &nodes[..] {
            [root] if root.children() > 1 => self.add_root(&root.words, height),
            [_] if height == 1 => {
                let intervals = self.unpack_intervals(&nodes);
                self.build(intervals)
            }
            [_] => {
                let children = self.unpack_nodes(&nodes);
                self.build_upwards(children, height - 1)
            }
            _ => {
                let parents = self.pack_nodes(&nodes);
                self.build_upwards(parents, height + 1)
            }
        }
    }

    /// Returns the content of nodes of height 1, and retires their leaves.
    fn unpack_intervals(&mut self, nodes: &[Inner]) -> Vec<Interval> {
        let mut list = Vec::with_capacity((nodes.len() * FANOUT + 1) * SLOTS);
        for node in nodes {
            let children = node.children();
            for index in 0..children {
                intervals::decode(&self.arena.read(node.child(index)), node.cover(), &mut list);
            }
            self.arena.retire(node.child(0), children);
        }
        list
    }

    /// Returns copies of the children of higher nodes, and retires the originals.
    fn unpack_nodes(&mut self, nodes: &[Inner]) -> Vec<Inner> {
        let mut list = Vec::with_capacity(nodes.len() * FANOUT + 1);
        for node in nodes {
            let children = node.children();
            list.extend((0..children).map(|index| {
                let mut words = self.arena.read(node.child(index));
                words[COVER] = words[COVER].max(node.cover().0);
                Inner { keys: node.child_keys(index), words }
            }));
            self.arena.retire(node.child(0), children);
        }
        list
    }

    /// Stores intervals that begin at the key `first` in new leaves, and returns their parents.
    fn pack_intervals(&mut self, list: &[Interval], mut first: u32) -> Vec<Inner> {
        let last_key = |leaf: &&[Interval]| leaf[leaf.len() - 1].last;
        let leaves = intervals::pack(list);
        let parents = siblings(&leaves).map(|leaves| {
            let matches = leaves.iter().copied().flatten().map(|interval| interval.best);
            let parent = self.new_parent(first, leaves.iter().map(last_key), matches);
            for (index, leaf) in leaves.iter().enumerate() {
                self.arena.write(parent.child(index), &intervals::encode(leaf, parent.cover()));
            }
            first = parent.keys.last.wrapping_add(1);
            parent
        });
        parents.collect()
    }

    /// Stores nodes, and returns their parents.
    fn pack_nodes(&mut self, nodes: &[Inner]) -> Vec<Inner> {
        let parents = siblings(nodes).map(|nodes| {
            let last_keys = nodes.iter().map(|node| node.keys.last);
            let parent =
                self.new_parent(nodes[0].keys.first, last_keys, nodes.iter().map(Inner::cover));
            for (index, mut node) in nodes.iter().copied().enumerate() {
                if node.cover() <= parent.cover() {
                    node.words[COVER] = Match::NONE.0;
                }
                self.arena.write(parent.child(index), &node.words);
            }
            parent
        });
        parents.collect()
    }

    /// Allocates lines for children with `last_keys`, and returns their parent. Its cover is the
    /// longest of the children's `matches` that covers them all.
    fn new_parent(
        &mut self,
        first: u32,
        last_keys: impl ExactSizeIterator<Item = u32>,
        matches: impl Iterator<Item = Match>,
    ) -> Inner {
        let (mut words, count) = ([0; 16], last_keys.len());
        words.iter_mut().zip(last_keys).for_each(|(word, last)| *word = flip(last));
        let keys = Keys { first, last: flip(words[count - 1]) };
        words[count..].fill(flip(keys.last));
        words[FIRST_CHILD] = self.arena.allocate(count).0;
        let limit = Match::new(self.window.covering_length(keys), Match::MAX_VALUE);
        words[COVER] = matches.filter(|&it| it <= limit).max().unwrap_or(Match::NONE).0;
        Inner { keys, words }
    }
}

/// Divides `children` evenly among as few parents as possible.
fn siblings<T>(children: &[T]) -> impl Iterator<Item = &[T]> {
    let (count, parents) = (children.len(), children.len().div_ceil(FANOUT));
    (0..parents).map(move |n| &children[n * count / parents..(n + 1) * count / parents])
}
