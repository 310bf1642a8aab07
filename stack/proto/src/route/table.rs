//! The routing table: prefixes in the FIB, each pointing at a shared next-hop group.
//!
//! One thread at a time changes it. Workers read it through a [`RouteReader`] and never wait.

mod kernel;

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::Ipv6Addr,
    sync::Arc,
};

use arc_swap::{ArcSwap, Cache};
use sixhop_fib::Match;

use super::{
    Action, MAX_ROUTES, NextHopGroup, Route,
    fib::Fib,
    groups::{Groups, NextHopGroups},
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

/// The number of a route's next-hop group: what the FIB holds for its prefix.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct GroupId(u32);

impl GroupId {
    fn group(self) -> usize {
        self.0 as usize
    }
}

pub(crate) struct RouteTable {
    fib: Fib,
    /// Each connected prefix, with the route that it hides, if there is one.
    connected: BTreeMap<Prefix, Option<GroupId>>,
    /// The kernel's routes that the operator's hide.
    overruled: BTreeMap<Prefix, GroupId>,
    groups: Groups,
}

impl RouteTable {
    pub fn new() -> Self {
        let (connected, overruled) = Default::default();
        Self { fib: Fib::default(), connected, overruled, groups: Groups::new() }
    }

    pub fn reader(&self) -> RouteReader {
        RouteReader { fib: self.fib.reader(), hops: Cache::new(self.groups.published.clone()) }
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
            entries.push((prefix, group.into()));
        }
        self.groups.publish();
        entries.iter().for_each(|(prefix, _)| self.overrule(*prefix));
        let mut replaced = Vec::new();
        entries.retain(|(prefix, value)| match self.connected.get_mut(prefix) {
            Some(hidden) => {
                replaced.extend(hidden.replace(GroupId(*value)).map(|old| old.0));
                false
            }
            None => true,
        });
        replaced.extend(self.fib.insert_all(entries));
        self.release(interfaces, now, replaced);
        Ok(())
    }

    /// The route that `prefix` has, or would have if it were not connected.
    fn unconnected(&self, prefix: Prefix) -> Option<GroupId> {
        match self.connected.get(&prefix) {
            Some(hidden) => *hidden,
            None => self.fib.get(prefix).map(GroupId),
        }
    }

    fn check_room(&self, routes: &[Route]) -> Result<(), TableError> {
        let may_overflow = self.fib.len() + routes.len() > MAX_ROUTES;
        let is_new = |route: &&Route| self.fib.get(route.prefix).is_none();
        if may_overflow && self.fib.len() + routes.iter().filter(is_new).count() > MAX_ROUTES {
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
                Some(heir) => self.fib.insert(prefix, heir.0),
                None => self.fib.remove(prefix),
            }
            .ok_or(TableError::NoSuchRoute(prefix))?,
        };
        self.release(interfaces, now, [removed]);
        Ok(())
    }

    /// Sets or removes the connected route of each prefix.
    pub fn set_connected(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        changes: Vec<(Prefix, Option<Action>)>,
    ) {
        let acquire = |(prefix, action): (_, Option<_>)| {
            (prefix, action.and_then(|action| self.groups.acquire(interfaces, now, action)))
        };
        let changes: Vec<_> = changes.into_iter().map(acquire).collect();
        self.groups.publish();
        let mut replaced = Vec::new();
        for (prefix, group) in changes {
            let Some(group) = group else {
                replaced.extend(match self.connected.remove(&prefix) {
                    Some(Some(hidden)) => self.fib.insert(prefix, hidden.0),
                    Some(None) => self.fib.remove(prefix),
                    None => None,
                });
                continue;
            };
            let old = self.fib.insert(prefix, group.into());
            match self.connected.entry(prefix) {
                Entry::Occupied(_) => replaced.extend(old),
                Entry::Vacant(new) => _ = new.insert(old.map(GroupId)),
            }
        }
        self.release(interfaces, now, replaced);
    }

    /// Lets go of the groups of routes that have left the FIB, and recycles those that no worker
    /// can still be using.
    fn release(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        values: impl IntoIterator<Item = u32>,
    ) {
        for value in values {
            self.groups.release(GroupId(value).group(), &self.fib);
        }
        if self.groups.recycle(&self.fib) {
            for interface in interfaces.with_removed() {
                interface.change(now, |link| link.nd.neighbors.release_gateways());
            }
        }
    }

    pub fn len(&self) -> usize {
        self.fib.len()
    }

    pub fn lookup_bytes(&self) -> usize {
        self.fib.lookup_bytes()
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
        self.fib.longest_match(address).map(|entry| self.with_hop(entry))
    }

    pub fn iter_after(
        &self,
        last: Option<Prefix>,
    ) -> impl Iterator<Item = (Prefix, &NextHopGroup)> {
        self.fib.iter_after(last).map(|entry| self.with_hop(entry))
    }

    fn with_hop(&self, (prefix, value): (Prefix, u32)) -> (Prefix, &NextHopGroup) {
        (prefix, &self.groups.hops[GroupId(value).group()])
    }
}

/// One worker's access to the table.
pub(crate) struct RouteReader {
    fib: sixhop_fib::Reader,
    hops: Cache<Arc<ArcSwap<NextHopGroups>>, Arc<NextHopGroups>>,
}

impl RouteReader {
    /// Writes each destination's longest match to `matches`, and returns the groups that the values
    /// of the matches index.
    #[inline]
    pub fn lookup(&mut self, destinations: &[u128], matches: &mut [Match]) -> &[NextHopGroup] {
        let mut guard = self.fib.enter();
        guard.lookup(destinations, matches);
        // After the lookup, so that the list has every group found; and under the guard, so that
        // none of them has been recycled.
        self.hops.load()
    }

    /// Returns the length of the longest match, and its group.
    pub fn lookup_one(&mut self, destination: Ipv6Addr) -> (u8, &NextHopGroup) {
        let guard = self.fib.enter();
        let found = guard.lookup_one(destination.to_bits());
        (found.length(), &self.hops.load()[found.value() as usize])
    }
}
