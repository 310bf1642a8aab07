//! Turns sorted prefixes into intervals, and decides which prefixes go under a skip node.

use super::{arena::Arena, btree::BTree, intervals::Interval};
use crate::base::{
    node::{Match, Position, Skip, Tree},
    prefix::{Keys, Prefix, Window},
};

/// A prefix and its value.
pub type Entry = (Prefix, u32);

/// A block gets a tree of its own if at least this many of its prefixes are too long for the window.
const LONG_PREFIXES_FOR_A_TREE: usize = 16;

/// The length of a *block*: the /32, /64 or /96 that ends within the window. Thousands of /64s in
/// one /32 need one tree on bits 32 to 63, and not a skip node each.
pub fn block_length(window: Window) -> u8 {
    (window.start + 1).next_multiple_of(32)
}

/// Whether a block with these prefixes is better searched in a tree of its own.
pub fn needs_own_tree(window: Window, block: &[Entry]) -> bool {
    let long = block.iter().filter(|(prefix, _)| prefix.length() > window.end()).count();
    long >= LONG_PREFIXES_FOR_A_TREE && 2 * long >= block.len()
}

/// The region for a tree that is to hold `a`, `b` and what sorts between them. It has at least
/// `shortest` bits. Its length is a multiple of 4, which bounds how deeply trees can nest.
pub fn common_region(a: Prefix, b: Prefix, shortest: u8) -> Prefix {
    let shared = a.shared_bits(b.address()).min(a.length().min(b.length()) - 1);
    // A window that starts after bit 96 would only add bits that no address has.
    a.truncate((shared.min(96) & !3).max(shortest))
}

/// Builds the tree for `entries`, which all share the bits before `window`.
pub fn tree(arena: &mut Arena, window: Window, entries: &[Entry]) -> Tree {
    let intervals = intervals(arena, window, Keys::ALL, Match::NONE, entries);
    BTree { arena, window }.build(intervals)
}

/// Returns the intervals for the keys of a prefix that contains all of `entries`. The match for
/// addresses that none of them contains is `cover`.
pub fn intervals(
    arena: &mut Arena,
    window: Window,
    keys: Keys,
    cover: Match,
    mut entries: &[Entry],
) -> Vec<Interval> {
    let mut sweep = Sweep {
        intervals: Vec::with_capacity(2 * entries.len() + 1),
        next_key: keys.first.into(),
        enclosing: vec![(keys.last, cover)],
    };
    let block_length = block_length(window);
    let has_blocks = (window.covering_length(keys)..window.end()).contains(&block_length);
    let mut examined_block = None;
    while let Some(&(prefix, value)) = entries.first() {
        let inside = |region: Prefix| {
            let count = entries.iter().take_while(|(it, _)| region.contains(it.address())).count();
            &entries[..count]
        };
        let mut nested = None;
        if has_blocks && prefix.length() > block_length {
            let block = prefix.truncate(block_length);
            if examined_block.replace(block) != Some(block) {
                nested = Some((inside(block), block_length));
                nested = nested.filter(|(entries, _)| needs_own_tree(window, entries));
            }
        }
        if nested.is_none() && prefix.length() > window.end() {
            nested = Some((inside(prefix.truncate(window.end())), window.end()));
        }
        if let Some((nested, shortest)) = nested {
            let skip = skip(arena, nested, shortest);
            sweep.add_skip(window.keys(skip.region()), arena.add_skip(skip));
            entries = &entries[nested.len()..];
        } else {
            sweep.add_prefix(window.keys(prefix), Match::new(prefix.length(), value));
            entries = &entries[1..];
        }
    }
    sweep.advance_to(u64::from(keys.last) + 1);
    sweep.intervals
}

fn skip(arena: &mut Arena, entries: &[Entry], shortest: u8) -> Skip {
    let ((first, value), (last, _)) = (entries[0], entries[entries.len() - 1]);
    if entries.len() == 1 {
        let (address, length) = (first.address(), first.length());
        return Skip { address, length, target: Match::new(length, value), tree: Tree::EMPTY };
    }
    let region = common_region(first, last, shortest);
    skip_to(region, tree(arena, Window { start: region.length() }, entries))
}

/// The skip node that leads to the tree for `region`.
pub fn skip_to(region: Prefix, tree: Tree) -> Skip {
    Skip { address: region.address(), length: region.length(), target: Match::NONE, tree }
}

/// Passes over the keys in order, with a stack of the prefixes that contain the current key.
struct Sweep {
    intervals: Vec<Interval>,
    /// The first key that no interval has yet.
    next_key: u64,
    /// The last key and the match of each prefix, longest last.
    enclosing: Vec<(u32, Match)>,
}

impl Sweep {
    /// Adds the intervals for the keys before `key`.
    fn advance_to(&mut self, key: u64) {
        while let Some(&(last, best)) = self.enclosing.last() {
            let end = key.min(u64::from(last) + 1);
            if self.next_key < end {
                self.intervals.push(Interval::plain((end - 1) as u32, best));
                self.next_key = end;
            }
            if u64::from(last) >= key {
                break;
            }
            self.enclosing.pop();
        }
    }

    fn add_prefix(&mut self, keys: Keys, best: Match) {
        self.advance_to(keys.first.into());
        self.enclosing.push((keys.last, best));
    }

    fn add_skip(&mut self, keys: Keys, node: Position) {
        self.advance_to(keys.first.into());
        let best = self.enclosing.last().map_or(Match::NONE, |&(_, best)| best);
        self.intervals.push(Interval { last: keys.last, best, skip: Some(node) });
        self.next_key = u64::from(keys.last) + 1;
    }
}
