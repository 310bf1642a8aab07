//! Brings the nodes into line with the prefixes after some of those have changed.
//!
//! A region with no longer prefix inside it is a value; one in which no prefix ends and that has one
//! child may be skipped; any other is a branch. Readers only ever meet whole nodes: a new one is built
//! aside and then stored in its parent.

use std::ops::Range;

use super::{
    arena::Arena,
    branch,
    node::{self, Entry, FANOUT, Kind, LINE, ROOT_BITS, STRIDE},
    prefixes::{Prefixes, region},
};
use crate::wire::Prefix;

/// One change. Lists of changed prefixes are sorted.
pub struct Update<'a> {
    pub prefixes: &'a Prefixes,
    pub arena: &'a mut Arena,
}

impl Update<'_> {
    pub fn root(&mut self, mut changed: &[Prefix]) {
        while let Some(first) = changed.first() {
            let span = region(bits(*first), first.length().min(ROOT_BITS));
            let inside = changed.partition_point(|prefix| span.contains(prefix.address()));
            if first.length() <= ROOT_BITS {
                self.root_span(span, &changed[..inside]);
            } else {
                self.in_place(node::root_slot(bits(span)), span, &changed[..inside]);
            }
            changed = &changed[inside..];
        }
    }

    /// Updates the root's entries under a short prefix that has changed.
    fn root_span(&mut self, span: Prefix, mut changed: &[Prefix]) {
        let first = node::root_slot(bits(span));
        let cover = self.prefixes.longest_cover(span).map_or(0, |(_, value)| value);
        let mut covers = vec![cover; 1 << (ROOT_BITS - span.length())];
        for (prefix, value) in self.prefixes.within(span, ROOT_BITS) {
            let start = node::root_slot(bits(prefix)) - first;
            covers[start..][..1 << (ROOT_BITS - prefix.length())].fill(value);
        }
        for (slot, cover) in (first..).zip(covers) {
            let count = changed.iter().take_while(|&&p| node::root_slot(bits(p)) == slot).count();
            let here = region((slot as u128) << (128 - ROOT_BITS), ROOT_BITS);
            let old = self.arena.nodes().entry(slot);
            let new = self.entry(old, here, cover, longer_than(here, &changed[..count]));
            self.arena.set(slot, new);
            changed = &changed[count..];
        }
    }

    /// Updates the entry in `slot`, which stands for `here` alone and whose cover has not changed.
    fn in_place(&mut self, slot: usize, here: Prefix, changed: &[Prefix]) -> Entry {
        let old = self.arena.nodes().entry(slot);
        let new = self.entry(old, here, self.arena.cover(old), changed);
        self.arena.set(slot, new);
        new
    }

    /// The entry that takes the place of `old` for the region `here`, given the region's cover and
    /// the longer prefixes that changed inside it.
    fn entry(&mut self, old: Entry, here: Prefix, cover: u32, changed: &[Prefix]) -> Entry {
        if changed.is_empty() && !old.is_node() {
            return Entry(cover);
        }
        if old.is_node() && self.arena.cover(old) == cover {
            if changed.is_empty() {
                return old;
            }
            if let Some((slot, below)) = self.child_with_all(old, here, changed) {
                let child = self.in_place(slot, below, changed);
                if old.is_skip() && !child.is_branch() {
                    self.arena.retire(old);
                    return child;
                }
                // A branch that has lost a child may no longer be needed.
                return if child.is_node() { old } else { self.rebuild(old, here, cover, &[]) };
            }
            if let &[prefix] = changed
                && old.is_branch()
                && self.patch(old, here, prefix)
            {
                let is_crowded = branch::is_crowded(self.arena, old);
                return if is_crowded { self.rebuild(old, here, cover, &[]) } else { old };
            }
        }
        self.rebuild(old, here, cover, changed)
    }

    /// The slot and the region of the child of `parent` that holds all of `changed`, if one does.
    fn child_with_all(
        &self,
        parent: Entry,
        here: Prefix,
        changed: &[Prefix],
    ) -> Option<(usize, Prefix)> {
        let (&first, &last) = changed.first().zip(changed.last())?;
        let nodes = self.arena.nodes();
        let (slot, below) = if parent.is_skip() {
            (node::target_slot(parent), nodes.skip_region(parent))
        } else {
            let byte = next_byte(here, first);
            (nodes.branch_slot(parent, byte), child_region(here, byte))
        };
        let holds = |p: Prefix| p.length() > below.length() && below.contains(p.address());
        (nodes.entry(slot).is_node() && holds(first) && holds(last)).then_some((slot, below))
    }

    /// The common change, which touches only the rows under `prefix`: it ends in `branch`, and is
    /// new or has a new value. Says whether that is so.
    fn patch(&mut self, branch: Entry, here: Prefix, prefix: Prefix) -> bool {
        let end = here.length() + STRIDE;
        if prefix.length() > end {
            return false;
        }
        let mut inside = self.prefixes.within(prefix, end).peekable();
        if inside.peek().is_none_or(|&(first, _)| first != prefix) {
            return false;
        }
        let mut covers = [Entry(0); FANOUT];
        inside.for_each(|(prefix, value)| covers[bytes_under(here, prefix)].fill(Entry(value)));
        let bytes = bytes_under(here, prefix);
        for number in bytes.start / LINE..bytes.end.div_ceil(LINE) {
            let mut row = self.arena.nodes().row(branch, number);
            for (byte, entry) in (number * LINE..).zip(&mut row) {
                if bytes.contains(&byte) {
                    let below = child_region(here, byte as u8);
                    *entry = self.entry(*entry, below, covers[byte].0, &[]);
                }
            }
            branch::set_row(self.arena, branch, number, &row);
        }
        true
    }

    fn rebuild(&mut self, old: Entry, here: Prefix, cover: u32, changed: &[Prefix]) -> Entry {
        let end = here.length() + STRIDE;
        let mut entries = [Entry(cover); FANOUT];
        let mut has_prefixes = false;
        for (prefix, value) in self.prefixes.within(here, end) {
            entries[bytes_under(here, prefix)].fill(Entry(value));
            has_prefixes = true;
        }

        let mut old_children = self.take_children(old, here).into_iter().peekable();
        let mut groups =
            changed.chunk_by(|&a, &b| next_byte(here, a) == next_byte(here, b)).peekable();
        let mut children = 0;
        let mut last_child = (Entry(cover), here);
        loop {
            let next_old = old_children.peek().map(|&(byte, _)| byte);
            let next_changed = groups.peek().map(|group| next_byte(here, group[0]));
            let Some(byte) = next_old.into_iter().chain(next_changed).min() else { break };
            let old = old_children.next_if(|_| next_old == Some(byte));
            let group = groups.next_if(|_| next_changed == Some(byte)).unwrap_or_default();

            let below = child_region(here, byte);
            let entry = &mut entries[usize::from(byte)];
            let old = old.map_or(*entry, |(_, child)| child);
            *entry = self.entry(old, below, entry.0, longer_than(below, group));
            if entry.is_node() {
                children += 1;
                last_child = (*entry, below);
            }
        }

        let (child, below) = last_child;
        let stays = child.is_branch() && !branch::is_worth_skipping(self.arena, here.length());
        let new = if has_prefixes || children > 1 || stays {
            branch::write(self.arena, old, here.length(), &entries)
        } else {
            branch::retire(self.arena, old);
            if !child.is_branch() {
                // A skip compares the address from its first bit, so it serves at any depth.
                return child;
            }
            self.arena.add(Kind::Skip, end, &node::encode_skip(cover, child, bits(below)))
        };
        self.arena.set_cover(new, cover);
        new
    }

    /// The nodes one stride below `here`, each with its byte. A skip that ends there is given up.
    fn take_children(&mut self, old: Entry, here: Prefix) -> Vec<(u8, Entry)> {
        let nodes = self.arena.nodes();
        if !old.is_skip() {
            return if old.is_node() { nodes.children(old) } else { Vec::new() };
        }
        let byte = next_byte(here, nodes.skip_region(old));
        if old.depth() > here.length() + STRIDE {
            return vec![(byte, old)];
        }
        let target = nodes.entry(node::target_slot(old));
        self.arena.retire(old);
        vec![(byte, target)]
    }
}

fn bits(prefix: Prefix) -> u128 {
    prefix.address().to_bits()
}

/// The byte of `prefix` that the branch for `here` looks at.
fn next_byte(here: Prefix, prefix: Prefix) -> u8 {
    prefix.address().octets()[usize::from(here.length() / STRIDE)]
}

/// The entries that `prefix` covers in the branch for `here`, in which it ends.
fn bytes_under(here: Prefix, prefix: Prefix) -> Range<usize> {
    let first = usize::from(next_byte(here, prefix));
    first..first + (1 << (here.length() + STRIDE - prefix.length()))
}

fn child_region(here: Prefix, byte: u8) -> Prefix {
    let length = here.length() + STRIDE;
    region(bits(here) | u128::from(byte) << (128 - length), length)
}

/// Of sorted prefixes whose addresses lie in `here`, those that do not cover it.
fn longer_than(here: Prefix, prefixes: &[Prefix]) -> &[Prefix] {
    &prefixes[prefixes.iter().take_while(|prefix| prefix.length() <= here.length()).count()..]
}
