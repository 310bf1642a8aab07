//! The routing table: prefixes in the trie, each pointing at a shared next-hop group.
//!
//! One thread at a time changes it. Workers read it through a [`RouteReader`] and never wait.

mod kernel;

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::Ipv6Addr,
    sync::Arc,
};

use arc_swap::{ArcSwap, Cache};

use super::{
    Action, MAX_ROUTES, NextHopGroup, Route,
    groups::{Groups, NextHopGroups},
    trie::{self, Trie},
};
use crate::{base::time::Instant, interface::Interfaces, report::RouteOrigin, wire::Prefix};

/// Group 0 is "no route".
const MAX_GROUPS: usize = u16::MAX as usize;

/// Why the table was left as it was.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    /// It would have more than [`MAX_ROUTES`].
    #[error("the table holds at most {MAX_ROUTES} routes")]
    TooManyRoutes,
    /// Its routes would lead to too many different places.
    #[error("the table holds at most {MAX_GROUPS} different sets of next hops")]
    TooManyGroups,
    /// No route has the prefix.
    #[error("there is no route for {0}")]
    NoSuchRoute(Prefix),
    /// The route comes with an address.
    #[error("{0} is connected: it comes and goes with the interface's address")]
    Connected(Prefix),
    /// The route is a copy of the kernel's.
    #[error("{0} is the kernel's route: withdraw it there, or hide it with a route of your own")]
    Kernel(Prefix),
}

/// What the trie holds for a prefix: its group, and its length for comparison with routes that
/// hosts learn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Match(pub u32);

impl Match {
    fn new(prefix: Prefix, group: u16) -> Self {
        Self(u32::from(prefix.length()) << 16 | u32::from(group))
    }

    #[inline]
    pub fn group(self) -> usize {
        usize::from(self.0 as u16)
    }

    pub fn length(self) -> u8 {
        (self.0 >> 16) as u8
    }
}

pub(crate) struct RouteTable {
    trie: Trie,
    /// Each connected prefix, with the route that it hides, if there is one.
    connected: BTreeMap<Prefix, Option<Match>>,
    /// The kernel's routes that the operator's hide.
    overruled: BTreeMap<Prefix, Match>,
    groups: Groups,
}

impl RouteTable {
    pub fn new() -> Self {
        let (connected, overruled) = Default::default();
        Self { trie: Trie::new(), connected, overruled, groups: Groups::new() }
    }

    pub fn reader(&self) -> RouteReader {
        RouteReader { trie: self.trie.reader(), hops: Cache::new(self.groups.published.clone()) }
    }

    /// Adds all of `routes` or none. Each replaces an earlier one with its prefix.
    pub fn insert(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        routes: Vec<Route>,
    ) -> Result<(), TableError> {
        self.check_room(&routes)?;
        let mut entries = Vec::with_capacity(routes.len());
        for Route { prefix, target } in routes {
            let Some(group) = self.groups.acquire(interfaces, now, Action::Route(target)) else {
                self.release(interfaces, now, entries.into_iter().map(|(_, value)| value));
                return Err(TableError::TooManyGroups);
            };
            entries.push((prefix, Match::new(prefix, group).0));
        }
        self.groups.publish();
        entries.iter().for_each(|(prefix, _)| self.overrule(*prefix));
        let mut replaced = Vec::new();
        entries.retain(|(prefix, value)| match self.connected.get_mut(prefix) {
            Some(hidden) => {
                replaced.extend(hidden.replace(Match(*value)).map(|old| old.0));
                false
            }
            None => true,
        });
        replaced.extend(self.trie.insert_all(entries));
        self.release(interfaces, now, replaced);
        Ok(())
    }

    /// The route that `prefix` has, or would have if it were not connected.
    fn unconnected(&self, prefix: Prefix) -> Option<Match> {
        match self.connected.get(&prefix) {
            Some(hidden) => *hidden,
            None => self.trie.get(prefix).map(Match),
        }
    }

    fn check_room(&self, routes: &[Route]) -> Result<(), TableError> {
        let may_overflow = self.trie.len() + routes.len() > MAX_ROUTES;
        let is_new = |route: &&Route| self.trie.get(route.prefix).is_none();
        if may_overflow && self.trie.len() + routes.iter().filter(is_new).count() > MAX_ROUTES {
            return Err(TableError::TooManyRoutes);
        }
        Ok(())
    }

    /// Takes from `routes` those that are here just so, and checks that the rest would fit.
    pub fn keep_new(&self, routes: &mut Vec<Route>) -> Result<(), TableError> {
        routes.retain(|route| {
            let present = self.unconnected(route.prefix);
            present.and_then(|it| self.groups.target(it.group())) != Some(&route.target)
        });
        self.check_room(routes)?;
        let has_room = self.groups.has_room_for(routes.iter().map(|route| &route.target));
        has_room.then_some(()).ok_or(TableError::TooManyGroups)
    }

    pub fn remove(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        prefix: Prefix,
    ) -> Result<(), TableError> {
        if self.is_from_kernel(prefix) {
            return Err(TableError::Kernel(prefix));
        }
        let removed = match (self.connected.get_mut(&prefix), self.overruled.remove(&prefix)) {
            (Some(hidden), heir) => {
                std::mem::replace(hidden, heir).ok_or(TableError::Connected(prefix))?.0
            }
            (None, heir) => match heir {
                Some(heir) => self.trie.insert(prefix, heir.0),
                None => self.trie.remove(prefix),
            }
            .ok_or(TableError::NoSuchRoute(prefix))?,
        };
        self.release(interfaces, now, [removed]);
        Ok(())
    }

    /// Replaces the routes that come with the interfaces' addresses.
    pub fn set_connected(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        wanted: BTreeMap<Prefix, Action>,
    ) {
        let mut replaced = Vec::new();
        for (prefix, hidden) in self.connected.extract_if(.., |it, _| !wanted.contains_key(it)) {
            replaced.extend(match hidden {
                Some(hidden) => self.trie.insert(prefix, hidden.0),
                None => self.trie.remove(prefix),
            });
        }
        for (prefix, action) in wanted {
            let Some(group) = self.groups.acquire(interfaces, now, action) else { continue };
            self.groups.publish();
            let old = self.trie.insert(prefix, Match::new(prefix, group).0);
            match self.connected.entry(prefix) {
                Entry::Occupied(_) => replaced.extend(old),
                Entry::Vacant(new) => _ = new.insert(old.map(Match)),
            }
        }
        self.release(interfaces, now, replaced);
    }

    /// Lets go of the groups of routes that have left the trie, and recycles those that no worker
    /// can still be using.
    fn release(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        values: impl IntoIterator<Item = u32>,
    ) {
        for value in values {
            self.groups.release(Match(value).group(), &self.trie);
        }
        if self.groups.recycle(&self.trie) {
            for interface in interfaces.with_removed() {
                interface.change(now, |link| link.nd.neighbors.release_gateways());
            }
        }
    }

    pub fn len(&self) -> usize {
        self.trie.len()
    }

    pub fn lookup_bytes(&self) -> usize {
        self.trie.lookup_bytes()
    }

    /// Where the route in force for `prefix` came from.
    pub fn origin(&self, prefix: Prefix) -> RouteOrigin {
        match self.connected.contains_key(&prefix) {
            true => RouteOrigin::Connected,
            false if self.is_from_kernel(prefix) => RouteOrigin::Kernel,
            false => RouteOrigin::Static,
        }
    }

    pub fn longest_match(&self, address: Ipv6Addr) -> Option<(Prefix, &NextHopGroup)> {
        self.trie.longest_match(address).map(|entry| self.with_hop(entry))
    }

    pub fn iter_after(
        &self,
        last: Option<Prefix>,
    ) -> impl Iterator<Item = (Prefix, &NextHopGroup)> {
        self.trie.iter_after(last).map(|entry| self.with_hop(entry))
    }

    fn with_hop(&self, (prefix, value): (Prefix, u32)) -> (Prefix, &NextHopGroup) {
        (prefix, &self.groups.hops[Match(value).group()])
    }
}

/// One worker's access to the table.
pub(crate) struct RouteReader {
    trie: trie::Reader,
    hops: Cache<Arc<ArcSwap<NextHopGroups>>, Arc<NextHopGroups>>,
}

impl RouteReader {
    /// Writes each destination's [`Match`] to `matches`, and gives the groups that they refer to.
    #[inline]
    pub fn lookup(&mut self, destinations: &[u128], matches: &mut [u32]) -> &[NextHopGroup] {
        let view = self.trie.enter();
        view.lookup(destinations, matches);
        // After the lookup, so that the list has every group found; and within the view, so that
        // none of them has been recycled.
        self.hops.load()
    }

    /// The length of the longest match, and what it does.
    pub fn lookup_one(&mut self, destination: Ipv6Addr) -> (u8, &NextHopGroup) {
        let view = self.trie.enter();
        let found = Match(view.lookup_one(destination.to_bits()));
        (found.length(), &self.hops.load()[found.group()])
    }
}
