//! The RIB: every route of every prefix.
//!
//! The RIB has no map of its own. The FIB maps a prefix to a next-hop group, and the group keeps
//! the routes that it was built from. So a prefix costs the same memory however many routes it
//! has, as long as other prefixes have the same routes.
//!
//! One thread at a time changes the RIB. Workers read it through a [`RouteReader`].

mod learned;
mod operator;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
};

use arc_swap::Cache;

pub use self::operator::{RouteChanges, TableError};
use super::{
    Candidate, NextHopGroup, Origin, Path, RouteReader, candidate,
    fib::{Fib, GroupId},
    groups::Groups,
};
use crate::{base::time::Instant, config::InterfaceId, interface::Interfaces, wire::Prefix};

/// The routing information base.
pub(crate) struct Rib {
    fib: Fib,
    groups: Groups,
    /// The number of routes, standby routes included.
    routes: usize,
    /// The highest number of routes that any prefix has had.
    most_per_prefix: usize,
    /// The local and connected routes of each interface.
    connected: BTreeMap<InterfaceId, BTreeSet<(Prefix, Origin)>>,
    /// When each route with a lifetime expires.
    expiries: BTreeSet<(Instant, Prefix)>,
}

/// The routes of one prefix.
#[derive(Clone, Copy)]
pub(crate) struct RibEntry<'a> {
    pub prefix: Prefix,
    /// The routes, the best first.
    pub candidates: &'a [Candidate],
    /// The same routes, as workers use them.
    pub group: &'a NextHopGroup,
}

impl Rib {
    pub fn new() -> Self {
        Self {
            fib: Fib::default(),
            groups: Groups::new(),
            routes: 0,
            most_per_prefix: 0,
            connected: BTreeMap::new(),
            expiries: BTreeSet::new(),
        }
    }

    pub fn reader(&self) -> RouteReader {
        RouteReader { fib: self.fib.reader(), groups: Cache::new(self.groups.published.clone()) }
    }

    /// Returns the number of prefixes.
    pub fn len(&self) -> usize {
        self.fib.len()
    }

    pub fn lookup_bytes(&self) -> usize {
        self.fib.lookup_bytes()
    }

    pub fn get(&self, prefix: Prefix) -> Option<RibEntry<'_>> {
        Some(self.entry((prefix, self.fib.get(prefix)?)))
    }

    pub fn longest_match(&self, address: Ipv6Addr) -> Option<RibEntry<'_>> {
        self.fib.longest_match(address).map(|found| self.entry(found))
    }

    /// Returns the entries that cover `prefix`, from its own to the shortest.
    pub fn covering(&self, prefix: Prefix) -> impl Iterator<Item = RibEntry<'_>> {
        let shorter = |(it, _): &(Prefix, GroupId)| {
            self.fib.longest_cover(Prefix::new(it.address(), it.length().checked_sub(1)?)?)
        };
        std::iter::successors(self.fib.longest_cover(prefix), shorter).map(|it| self.entry(it))
    }

    /// Returns what [`RouteReader::lookup_one`] returns, for a thread that is not a worker.
    pub fn lookup_one(&self, address: Ipv6Addr) -> (u8, &NextHopGroup) {
        let found = self.longest_match(address);
        found.map_or((0, NextHopGroup::NO_ROUTE), |entry| (entry.prefix.length(), entry.group))
    }

    pub fn iter_after(&self, last: Option<Prefix>) -> impl Iterator<Item = RibEntry<'_>> {
        self.fib.iter_after(last).map(|found| self.entry(found))
    }

    fn entry(&self, (prefix, id): (Prefix, GroupId)) -> RibEntry<'_> {
        RibEntry {
            prefix,
            candidates: self.groups.candidates(id),
            group: self.groups.next_hops(id),
        }
    }

    fn candidates(&self, prefix: Prefix) -> &[Candidate] {
        self.groups.candidates(self.fib.get(prefix).unwrap_or(0))
    }

    /// Returns the prefixes that have a route for which `predicate` holds.
    fn prefixes_with(&self, predicate: impl Fn(&Candidate) -> bool) -> Vec<Prefix> {
        // There are usually far fewer groups than prefixes.
        if !self.groups.any(&predicate) {
            return Vec::new();
        }
        let entries = self.iter_after(None).filter(|it| it.candidates.iter().any(&predicate));
        entries.map(|entry| entry.prefix).collect()
    }

    /// Returns when [`Self::expire`] is next needed.
    pub fn deadline(&self) -> Instant {
        self.expiries.first().map_or(Instant::NEVER, |(due, _)| *due)
    }

    /// Removes the routes whose lifetimes are over, and returns their prefixes.
    pub fn expire(&mut self, interfaces: &Interfaces, now: Instant) -> Vec<Prefix> {
        let due = self.expiries.iter().take_while(|(due, _)| *due <= now);
        let prefixes: BTreeSet<_> = due.map(|(_, prefix)| *prefix).collect();
        let mut update = self.update(interfaces, now);
        for &prefix in &prefixes {
            update.edit(prefix, |routes| routes.retain(|it| it.expires > now));
        }
        update.commit();
        prefixes.into_iter().collect()
    }

    /// Removes every path on the interfaces `ids`, and the routes that have no other path.
    pub fn remove_interfaces(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        ids: &[InterfaceId],
    ) {
        ids.iter().for_each(|id| self.set_connected(interfaces, now, *id, [], []));
        let ids = BTreeSet::from_iter(ids);
        let is_lost = |path: Path| ids.contains(&path.interface);
        let is_affected = |route: &Candidate| route.target.paths().any(is_lost);
        let prefixes = self.prefixes_with(is_affected);
        let mut update = self.update(interfaces, now);
        for prefix in prefixes {
            update.edit(prefix, |routes| {
                routes.retain_mut(|it| !is_affected(it) || it.remove_paths(is_lost));
            });
        }
        update.commit();
    }

    fn update<'a>(&'a mut self, interfaces: &'a Interfaces, now: Instant) -> Update<'a> {
        let (set, removed, scratch) = Default::default();
        Update { rib: self, interfaces, now, set, removed, scratch }
    }
}

/// Changes to any number of prefixes, which reach the FIB together.
#[must_use = "an update has to be committed"]
struct Update<'a> {
    rib: &'a mut Rib,
    interfaces: &'a Interfaces,
    now: Instant,
    set: Vec<(Prefix, GroupId)>,
    removed: Vec<Prefix>,
    scratch: Vec<Candidate>,
}

impl Update<'_> {
    /// Lets `edit` change the routes of `prefix`, and returns whether they differ afterwards. Call
    /// it at most once for each prefix.
    fn edit(&mut self, prefix: Prefix, edit: impl FnOnce(&mut Vec<Candidate>)) -> bool {
        let Rib { fib, groups, routes, most_per_prefix, expiries, .. } = &mut *self.rib;
        let (old, new) = (groups.candidates(fib.get(prefix).unwrap_or(0)), &mut self.scratch);
        old.clone_into(new);
        edit(new);
        candidate::rank(new);
        new.dedup();
        if new == old {
            return false;
        }
        *routes = *routes + new.len() - old.len();
        *most_per_prefix = new.len().max(*most_per_prefix);
        let expiry =
            |it: &Candidate| (it.expires != Instant::NEVER).then_some((it.expires, prefix));
        old.iter().filter_map(expiry).for_each(|it| _ = expiries.remove(&it));
        expiries.extend(new.iter().filter_map(expiry));
        match new.is_empty() {
            true => self.removed.push(prefix),
            false => self.set.push((prefix, groups.acquire(self.interfaces, self.now, fib, new))),
        }
        true
    }

    fn commit(self) {
        let Rib { fib, groups, .. } = self.rib;
        for old in fib.change(self.set, self.removed) {
            groups.release(fib, old);
        }
        groups.reclaim(self.interfaces, self.now, fib);
    }
}
