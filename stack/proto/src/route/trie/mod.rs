//! Longest-prefix match, for one writer and any number of readers that take no lock.
//!
//! The first 16 bits of an address index a table, and each further byte a branch ([`node`]). Values
//! are pushed down to the leaves, so a search ([`search`]) ends at the first value that it meets. The
//! writer keeps the prefixes themselves apart ([`prefixes`]) and works out which entries a change
//! touches ([`update`]). Each is changed by one atomic store, and a new node is complete before an
//! entry points to it ([`branch`]). An old node is used again ([`arena`]) once no reader can be
//! looking at it ([`grace`]).

mod arena;
mod branch;
mod grace;
mod node;
mod prefixes;
mod search;
#[cfg(test)]
mod tests;
mod update;
#[cfg(target_arch = "x86_64")]
mod vector;

use std::{net::Ipv6Addr, sync::Arc};

use arc_swap::{ArcSwap, Guard};

pub use self::grace::Mark;
use self::{
    arena::Arena,
    grace::{Grace, Presence, Visit},
    node::{Nodes, Words},
    prefixes::Prefixes,
    update::Update,
};
use crate::wire::Prefix;

/// A map from prefixes to values from 1 to [`Trie::MAX_VALUE`]: the writer's side.
pub struct Trie {
    prefixes: Prefixes,
    arena: Arena,
    grace: Grace,
}

impl Trie {
    /// The highest value. The lowest is 1: a lookup gives 0 where no prefix matches.
    pub const MAX_VALUE: u32 = node::Entry::FIRST_POINTER - 1;

    /// How many prefixes fit, whatever they are. The caller keeps to it: the nodes can take 4 GiB,
    /// and a change that needs more panics.
    pub const CAPACITY: usize = 4_000_000;

    /// An empty map.
    pub fn new() -> Self {
        Self { prefixes: Prefixes::default(), arena: Arena::new(), grace: Grace::default() }
    }

    /// The number of prefixes.
    pub fn len(&self) -> usize {
        self.prefixes.len()
    }

    /// Whether there is no prefix.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The value of exactly this prefix.
    pub fn get(&self, prefix: Prefix) -> Option<u32> {
        self.prefixes.get(prefix)
    }

    /// The longest prefix that covers `address`, and its value. Packets use a [`View`] instead.
    pub fn longest_match(&self, address: Ipv6Addr) -> Option<(Prefix, u32)> {
        self.prefixes.longest_cover(Prefix::host(address))
    }

    /// The prefixes that sort after `last`, or all of them, in order.
    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, u32)> {
        self.prefixes.iter_after(last)
    }

    /// Sets the value of `prefix`, and gives back the one that it had.
    ///
    /// # Panics
    ///
    /// If `value` is 0 or above [`Trie::MAX_VALUE`].
    pub fn insert(&mut self, prefix: Prefix, value: u32) -> Option<u32> {
        check_value(value);
        let old = self.prefixes.insert(prefix, value);
        if old != Some(value) {
            self.publish(&[prefix]);
        }
        old
    }

    /// Inserts many prefixes, building each node once, and gives back the values that were replaced.
    /// Of two entries for one prefix the later replaces the earlier.
    ///
    /// # Panics
    ///
    /// If a value is 0 or above [`Trie::MAX_VALUE`].
    pub fn insert_all(&mut self, mut entries: Vec<(Prefix, u32)>) -> Vec<u32> {
        entries.iter().for_each(|&(_, value)| check_value(value));
        entries.sort_by_key(|(prefix, _)| (prefix.address().to_bits(), prefix.length()));
        let mut replaced = Vec::new();
        let mut changed = Vec::with_capacity(entries.len());
        for (prefix, value) in entries {
            let old = self.prefixes.insert(prefix, value);
            replaced.extend(old);
            if old != Some(value) {
                changed.push(prefix);
            }
        }
        self.publish(&changed);
        replaced
    }

    /// Takes `prefix` out, and gives back its value.
    pub fn remove(&mut self, prefix: Prefix) -> Option<u32> {
        let old = self.prefixes.remove(prefix)?;
        self.publish(&[prefix]);
        Some(old)
    }

    /// Takes many prefixes out, building each node once, and gives back their values.
    pub fn remove_all(&mut self, mut prefixes: Vec<Prefix>) -> Vec<u32> {
        prefixes.sort();
        let mut removed = Vec::new();
        prefixes.retain(|it| self.prefixes.remove(*it).map(|old| removed.push(old)).is_some());
        self.publish(&prefixes);
        removed
    }

    /// The size of what lookups read, with the room in it that waits to be used again.
    pub fn lookup_bytes(&self) -> usize {
        self.arena.bytes()
    }

    /// A handle for one thread's lookups.
    pub fn reader(&self) -> Reader {
        Reader { words: self.arena.published(), presence: self.grace.register() }
    }

    /// Names this moment: a [`View`] that begins later sees every change made so far.
    pub fn mark(&self) -> Mark {
        self.grace.mark()
    }

    /// Whether every [`View`] that began before `mark` has ended.
    pub fn has_passed(&self, mark: Mark) -> bool {
        self.grace.has_passed(mark)
    }

    fn publish(&mut self, changed: &[Prefix]) {
        Update { prefixes: &self.prefixes, arena: &mut self.arena }.root(changed);
        self.arena.finish_change(&self.grace);
    }
}

impl Default for Trie {
    fn default() -> Self {
        Self::new()
    }
}

fn check_value(value: u32) {
    assert!((1..=Trie::MAX_VALUE).contains(&value), "{value} is not a value for the trie");
}

/// One thread's access to a [`Trie`]. Between views it holds nothing up.
pub struct Reader {
    words: Arc<ArcSwap<Words>>,
    presence: Presence,
}

impl Reader {
    /// Begins a batch of lookups. Keep the view short: no memory is used again while it lives.
    #[inline]
    pub fn enter(&mut self) -> View<'_> {
        let visit = self.presence.enter();
        View { words: self.words.load(), _visit: visit }
    }
}

/// Looks addresses up. While a change is made, each address has its old value or its new one, and
/// whatever the writer did before it stored a value is visible to the reader that finds it.
pub struct View<'a> {
    // Dropped before the visit ends, so that the writer is the one who frees outgrown words.
    words: Guard<Arc<Words>>,
    _visit: Visit<'a>,
}

impl View<'_> {
    /// Sets each of `values` to the value of the longest match for its destination, or to 0.
    ///
    /// # Panics
    ///
    /// If there are fewer values than destinations.
    #[inline]
    pub fn lookup(&self, destinations: &[u128], values: &mut [u32]) {
        search::many(Nodes::new(&self.words), destinations, &mut values[..destinations.len()]);
    }

    /// The value of the longest match for `destination`, or 0.
    #[inline]
    pub fn lookup_one(&self, destination: u128) -> u32 {
        search::one(Nodes::new(&self.words), destination)
    }
}
