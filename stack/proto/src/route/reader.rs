//! A worker's access to the FIB and the next-hop groups. It takes no lock and never waits.

use std::{
    net::Ipv6Addr,
    sync::{Arc, OnceLock},
};

use arc_swap::{ArcSwap, Cache};

use super::{
    NextHopGroup,
    fib::{self, GroupId, Match},
};

/// The next-hop groups by number. The writer fills empty slots in place, and replaces the whole
/// table only to enlarge it or to empty slots.
#[derive(Default)]
pub(crate) struct GroupTable(pub(super) Vec<OnceLock<NextHopGroup>>);

impl GroupTable {
    #[inline]
    pub fn get(&self, id: GroupId) -> &NextHopGroup {
        self.0.get(id as usize).and_then(OnceLock::get).unwrap_or(NextHopGroup::NO_ROUTE)
    }
}

/// One worker's handle for route lookups.
pub(crate) struct RouteReader {
    pub(super) fib: fib::Reader,
    pub(super) groups: Cache<Arc<ArcSwap<GroupTable>>, Arc<GroupTable>>,
}

impl RouteReader {
    /// Writes each destination's match to `matches`, and returns the groups that they refer to.
    #[inline]
    pub fn lookup(&mut self, destinations: &[u128], matches: &mut [Match]) -> &GroupTable {
        let mut guard = self.fib.enter();
        guard.lookup(destinations, matches);
        // The table is loaded after the lookup, so that it has every group that was found, and
        // under the guard, so that none of their numbers has been reused.
        self.groups.load()
    }

    /// Returns the length of the longest match, and its group.
    pub fn lookup_one(&mut self, destination: Ipv6Addr) -> (u8, &NextHopGroup) {
        let guard = self.fib.enter();
        let found = guard.lookup_one(destination.to_bits());
        (found.length(), self.groups.load().get(found.value()))
    }
}
