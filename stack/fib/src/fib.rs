//! The writer's interface.

use std::collections::BTreeSet;

use crate::{
    base::{
        node::Match,
        prefix::Prefix,
        rcu::Epoch,
        shared::{ROOT_BITS, root_index},
    },
    lookup::Reader,
    update::{Arena, Prefixes, Writer},
};

/// One change costs about as much as building a tree for this many prefixes.
const PREFIXES_PER_CHANGE: usize = 32;
const PAGE_BYTES: usize = 4096;

/// A map from prefixes to values, with longest-prefix match. Its owner is the one writer, and other
/// threads search it through a [`Reader`] each.
pub struct Fib {
    prefixes: Prefixes,
    arena: Arena,
    /// The pages of the root table that have been written. The others take no memory.
    root_pages: BTreeSet<usize>,
}

impl Fib {
    /// The highest value. It is above [`Fib::CAPACITY`], so every prefix can have its own.
    pub const MAX_VALUE: u32 = Match::MAX_VALUE;

    /// The number of prefixes that fit, whatever they are. The caller enforces it: the nodes can
    /// take 16 GiB, and a change that needs more panics.
    pub const CAPACITY: usize = 8_000_000;

    /// Returns an empty map.
    pub fn new() -> Self {
        Self { prefixes: Prefixes::default(), arena: Arena::new(), root_pages: BTreeSet::new() }
    }

    /// The number of prefixes.
    pub fn len(&self) -> usize {
        self.prefixes.0.len()
    }

    /// Whether there is no prefix.
    pub fn is_empty(&self) -> bool {
        self.prefixes.0.is_empty()
    }

    /// The value of exactly this prefix.
    pub fn get(&self, prefix: Prefix) -> Option<u32> {
        self.prefixes.0.get(&prefix).copied()
    }

    /// The longest prefix that covers `prefix`, which may be `prefix` itself, and its value.
    pub fn longest_cover(&self, prefix: Prefix) -> Option<(Prefix, u32)> {
        self.prefixes.longest_cover(prefix, 0)
    }

    /// The longest prefix that contains `address`, and its value. A [`Reader`] is much faster.
    pub fn longest_match(&self, address: u128) -> Option<(Prefix, u32)> {
        self.prefixes.longest_cover(Prefix::new(address, 128), 0)
    }

    /// The prefixes that sort after `last`, or all of them, in order.
    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = (Prefix, u32)> {
        self.prefixes.after(last)
    }

    /// Sets the value of `prefix`, and returns its previous value.
    ///
    /// # Panics
    ///
    /// If `value` is above [`Fib::MAX_VALUE`].
    pub fn insert(&mut self, prefix: Prefix, value: u32) -> Option<u32> {
        let old = self.record(prefix, Some(value));
        match old {
            None => self.writer().update(prefix),
            Some(old) if old != value => self.writer().update_value(prefix, value),
            Some(_) => {}
        }
        old
    }

    /// Removes `prefix`, and returns its value.
    pub fn remove(&mut self, prefix: Prefix) -> Option<u32> {
        let old = self.record(prefix, None)?;
        self.writer().update(prefix);
        Some(old)
    }

    /// Inserts many prefixes faster than [`Fib::insert`] would, and returns the values that were
    /// replaced. Of two entries for one prefix, the later replaces the earlier. Readers see the
    /// different prefixes appear in no particular order.
    ///
    /// # Panics
    ///
    /// If a value is above [`Fib::MAX_VALUE`].
    pub fn insert_all(&mut self, entries: impl IntoIterator<Item = (Prefix, u32)>) -> Vec<u32> {
        self.change_all(entries.into_iter().map(|(prefix, value)| (prefix, Some(value))).collect())
    }

    /// Removes many prefixes, in no particular order, and returns their values.
    pub fn remove_all(&mut self, prefixes: impl IntoIterator<Item = Prefix>) -> Vec<u32> {
        self.change_all(prefixes.into_iter().map(|prefix| (prefix, None)).collect())
    }

    /// The size of the memory that lookups read, with the space in it that is waiting for reuse.
    pub fn lookup_bytes(&self) -> usize {
        self.arena.bytes() + self.root_pages.len() * PAGE_BYTES
    }

    /// Returns a handle for one thread's lookups.
    pub fn reader(&self) -> Reader {
        Reader::new(self.arena.shared.clone(), self.arena.rcu.register())
    }

    /// Starts an RCU grace period. A [`ReadGuard`](crate::ReadGuard) that is made later sees every
    /// change so far. The caller can use this to reclaim what the values refer to.
    pub fn start_grace_period(&self) -> Epoch {
        self.arena.rcu.start_grace_period()
    }

    /// Whether every [`ReadGuard`](crate::ReadGuard) from before `epoch` has been dropped.
    pub fn has_elapsed(&self, epoch: Epoch) -> bool {
        self.arena.rcu.has_elapsed(epoch)
    }

    fn change_all(&mut self, mut changes: Vec<(Prefix, Option<u32>)>) -> Vec<u32> {
        let region_of = |(prefix, _): &(Prefix, _)| {
            (prefix.length() > ROOT_BITS).then(|| prefix.truncate(ROOT_BITS))
        };
        changes.sort_by_key(|&(prefix, _)| prefix);
        let mut replaced = Vec::new();
        for changes in changes.chunk_by(|a, b| region_of(a) == region_of(b)) {
            let is_worth_rebuilding = |&region: &Prefix| {
                let limit = changes.len() * PREFIXES_PER_CHANGE;
                changes.len() > 1 && self.prefixes.inside(region).nth(limit).is_none()
            };
            if let Some(region) = region_of(&changes[0]).filter(is_worth_rebuilding) {
                replaced.extend(changes.iter().filter_map(|&(it, value)| self.record(it, value)));
                self.writer().rebuild(region);
            } else {
                replaced.extend(changes.iter().filter_map(|&(prefix, value)| match value {
                    Some(value) => self.insert(prefix, value),
                    None => self.remove(prefix),
                }));
            }
        }
        replaced
    }

    /// Changes the writer's own map, and returns the previous value.
    fn record(&mut self, prefix: Prefix, value: Option<u32>) -> Option<u32> {
        let Some(value) = value else { return self.prefixes.0.remove(&prefix) };
        assert!(value <= Self::MAX_VALUE, "{value} is too large for a value in the FIB");
        let old = self.prefixes.0.insert(prefix, value);
        if old.is_none() && prefix.length() > ROOT_BITS {
            self.root_pages.insert(root_index(prefix.address()) * size_of::<u32>() / PAGE_BYTES);
        }
        old
    }

    fn writer(&mut self) -> Writer<'_> {
        Writer { prefixes: &self.prefixes, arena: &mut self.arena }
    }
}

impl Default for Fib {
    fn default() -> Self {
        Self::new()
    }
}
