//! Room for nodes: hands it out, and takes it back once no reader can be looking at it.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, atomic::Ordering},
};

use arc_swap::ArcSwap;

use super::{
    grace::{Grace, Mark},
    node::{Entry, FANOUT, Kind, LINE, MAX_WORDS, Nodes, ROOT_BITS, Words},
};

/// Nodes are retired this many at a time, as each mark costs every reader a cache miss.
const NODES_PER_MARK: usize = 64;

/// What readers could still reach at `mark`.
struct Retired {
    mark: Mark,
    nodes: Vec<Entry>,
    _outgrown: Option<Arc<Words>>,
}

pub struct Arena {
    words: Arc<Words>,
    /// The same as `words`, but for the rest of a change that outgrew them.
    published: Arc<ArcSwap<Words>>,
    outgrown: bool,
    /// The first word that was never handed out.
    end: usize,
    /// The offsets of free lines, and of free room for wide branches.
    free: [Vec<u32>; 2],
    /// The cover of the node at each line, which only the writer needs.
    covers: Vec<u32>,
    retiring: Vec<Entry>,
    retired: VecDeque<Retired>,
}

impl Arena {
    pub fn new() -> Self {
        let end = 1 << ROOT_BITS;
        let words = Arc::new(Words::zeroed(2 * end));
        Self {
            published: Arc::new(ArcSwap::new(words.clone())),
            words,
            outgrown: false,
            end,
            free: Default::default(),
            covers: Vec::new(),
            retiring: Vec::new(),
            retired: VecDeque::new(),
        }
    }

    pub fn published(&self) -> Arc<ArcSwap<Words>> {
        self.published.clone()
    }

    pub fn bytes(&self) -> usize {
        self.end * size_of::<u32>()
    }

    pub fn nodes(&self) -> Nodes<'_> {
        Nodes::new(&self.words)
    }

    /// Changes an entry under the readers' eyes.
    pub fn set(&mut self, slot: usize, entry: Entry) {
        // A needless store would still take the cache line away from them.
        if self.nodes().entry(slot) != entry {
            self.nodes().word(slot).store(entry.0, Ordering::Release);
        }
    }

    /// A node's cover. A value is its own.
    pub fn cover(&self, entry: Entry) -> u32 {
        if entry.is_node() { self.covers[entry.offset() / LINE] } else { entry.0 }
    }

    pub fn set_cover(&mut self, node: Entry, cover: u32) {
        self.covers[node.offset() / LINE] = cover;
    }

    /// Stores a new node, and gives the pointer to it.
    pub fn add(&mut self, kind: Kind, depth: u8, entries: &[Entry]) -> Entry {
        let is_wide = kind == Kind::Wide;
        let offset = match self.free[usize::from(is_wide)].pop() {
            Some(offset) => offset as usize,
            None => self.extend(if is_wide { FANOUT } else { LINE }),
        };
        for (word, entry) in self.words.all()[offset..].iter().zip(entries) {
            word.store(entry.0, Ordering::Relaxed);
        }
        Entry::pointer(kind, offset, depth)
    }

    fn extend(&mut self, room: usize) -> usize {
        let offset = self.end;
        self.end += room;
        assert!(self.end <= MAX_WORDS, "the trie was filled past its capacity");
        self.covers.resize(self.end / LINE, 0);
        if self.end > self.words.all().len() {
            let larger = Words::in_huge_pages(self.end);
            for (new, old) in larger.all().iter().zip(self.words.all()) {
                new.store(old.load(Ordering::Relaxed), Ordering::Relaxed);
            }
            self.words = Arc::new(larger);
            self.outgrown = true;
        }
        offset
    }

    /// Gives up a node that nothing will point to by the end of this change. A value needs nothing.
    pub fn retire(&mut self, node: Entry) {
        if node.is_node() {
            self.retiring.push(node);
        }
    }

    /// Shows readers the whole of the change, and frees what they have left.
    pub fn finish_change(&mut self, grace: &Grace) {
        let outgrown =
            mem::take(&mut self.outgrown).then(|| self.published.swap(self.words.clone()));
        if outgrown.is_some() || self.retiring.len() >= NODES_PER_MARK {
            let nodes = mem::take(&mut self.retiring);
            self.retired.push_back(Retired { mark: grace.mark(), nodes, _outgrown: outgrown });
        }
        while self.retired.front().is_some_and(|retired| grace.has_passed(retired.mark)) {
            for node in self.retired.pop_front().into_iter().flat_map(|retired| retired.nodes) {
                self.free[usize::from(node.is(Kind::Wide))].push(node.offset() as u32);
            }
        }
    }
}
