//! The memory of the nodes: allocation, and reuse after an RCU grace period.

use std::{
    collections::VecDeque,
    mem,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use super::allocator::Allocator;
use crate::base::{
    mapping::Mapping,
    node::{Position, SLOTS, Skip, flip},
    rcu::{Epoch, Rcu},
    shared::Shared,
};

const LINE_WORDS: usize = 16;
const FIRST_LINES: usize = 1024;
/// Blocks are retired this many at a time, as each new epoch costs every reader a cache miss.
const BLOCKS_PER_EPOCH: usize = 64;

/// Memory that is no longer linked, but that readers may still be using.
enum Block {
    Lines(Position, usize),
    Skip(Position),
}

/// Owns the nodes.
pub struct Arena {
    pub shared: Arc<Shared>,
    pub rcu: Rcu,
    /// The same mapping as in `shared`.
    words: Arc<Mapping>,
    lines: Allocator,
    free_skips: Vec<Position>,
    /// Blocks whose grace period has not started.
    retiring: Vec<Block>,
    /// Earlier mappings, kept until the readers have let go, so that no reader has to unmap one.
    outgrown: Vec<Arc<Mapping>>,
    retired: VecDeque<(Epoch, Vec<Block>)>,
}

impl Arena {
    pub fn new() -> Self {
        let words = Arc::new(Mapping::dense(FIRST_LINES * LINE_WORDS));
        let mut arena = Self {
            shared: Arc::new(Shared::new(words.clone())),
            rcu: Rcu::default(),
            words,
            lines: Allocator::default(),
            free_skips: Vec::new(),
            retiring: Vec::new(),
            outgrown: Vec::new(),
            retired: VecDeque::new(),
        };
        // The first leaf is `Tree::EMPTY`.
        arena.add_empty_leaf();
        arena
    }

    /// The size of the nodes, with the free space between them.
    pub fn bytes(&self) -> usize {
        self.lines.extent() * LINE_WORDS * size_of::<u32>()
    }

    pub fn words<const N: usize>(&self, node: Position) -> &[AtomicU32; N] {
        self.words[node.word()..].first_chunk().expect("the node is inside the mapping")
    }

    pub fn read(&self, node: Position) -> [u32; LINE_WORDS] {
        let words = self.words::<LINE_WORDS>(node);
        let mut copy = [0; LINE_WORDS];
        copy.iter_mut().zip(words).for_each(|(to, from)| *to = from.load(Ordering::Relaxed));
        copy
    }

    /// Fills a node that readers cannot reach yet.
    pub fn write<const N: usize>(&self, node: Position, content: &[u32; N]) {
        for (word, &value) in self.words::<N>(node).iter().zip(content) {
            word.store(value, Ordering::Relaxed);
        }
    }

    pub fn allocate(&mut self, lines: usize) -> Position {
        let first = self.lines.allocate(lines);
        assert!(first + lines <= Position::MAX_LINES, "the FIB was filled past its capacity");
        if (first + lines) * LINE_WORDS > self.words.len() {
            self.grow();
        }
        Position::of_line(first)
    }

    fn grow(&mut self) {
        let larger = Arc::new(Mapping::dense(2 * self.words.len()));
        for (new, old) in larger.iter().zip(self.words.iter()) {
            new.store(old.load(Ordering::Relaxed), Ordering::Relaxed);
        }
        self.words = larger.clone();
        self.outgrown.push(self.shared.nodes.swap(larger));
    }

    pub fn add_empty_leaf(&mut self) -> Position {
        let (leaf, mut content) = (self.allocate(1), [0; LINE_WORDS]);
        content[..SLOTS].fill(flip(u32::MAX));
        self.write(leaf, &content);
        leaf
    }

    pub fn add_skip(&mut self, skip: Skip) -> Position {
        let node = self.free_skips.pop().unwrap_or_else(|| {
            let line = self.allocate(1);
            self.free_skips.push(line.plus_half_lines(1));
            line
        });
        self.write(node, &skip.to_words());
        node
    }

    pub fn skip(&self, node: Position) -> Skip {
        Skip::read(self.words(node))
    }

    /// Gives up lines that will be unreachable once the current change is published.
    pub fn retire(&mut self, first: Position, lines: usize) {
        self.retiring.push(Block::Lines(first, lines));
    }

    /// Gives up a skip node that will be unreachable once the current change is published.
    pub fn retire_skip(&mut self, node: Position) {
        self.retiring.push(Block::Skip(node));
    }

    /// Frees the blocks whose grace period has ended. Call it after each change is published.
    pub fn reclaim(&mut self) {
        self.outgrown.retain(|mapping| Arc::strong_count(mapping) > 1);
        if self.retiring.len() >= BLOCKS_PER_EPOCH {
            self.retired.push_back((self.rcu.start_grace_period(), mem::take(&mut self.retiring)));
        }
        while self.retired.front().is_some_and(|(epoch, _)| self.rcu.has_elapsed(*epoch)) {
            for block in self.retired.pop_front().into_iter().flat_map(|(_, blocks)| blocks) {
                match block {
                    Block::Lines(first, count) => self.lines.free(first.line(), count),
                    Block::Skip(node) => self.free_skips.push(node),
                }
            }
        }
    }
}
