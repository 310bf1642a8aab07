//! The routes that follow another table: the interfaces' addresses, the kernel's routes, or what
//! the uplinks have learned.

use std::{collections::BTreeSet, net::Ipv6Addr};

use super::Rib;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    interface::Interfaces,
    route::{Candidate, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Origin, Route, Target},
    wire::Prefix,
};

impl Rib {
    /// Replaces the routes that come with the addresses of one interface: a connected route for
    /// each of `prefixes`, and a local route for each of `addresses`.
    pub fn set_connected(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        interface: InterfaceId,
        prefixes: impl IntoIterator<Item = Prefix>,
        addresses: impl IntoIterator<Item = Ipv6Addr>,
    ) {
        let local = addresses.into_iter().map(|it| (Prefix::host(it), Origin::Local));
        let mut new: BTreeSet<_> = local.collect();
        for prefix in prefixes {
            // The prefix of a /128 address is the address itself.
            if !new.contains(&(prefix, Origin::Local)) {
                new.insert((prefix, Origin::Connected));
            }
        }
        let old = self.connected.remove(&interface).unwrap_or_default();
        let changed: BTreeSet<_> = old.symmetric_difference(&new).map(|it| it.0).collect();
        let mut update = self.update(interfaces, now);
        for prefix in changed {
            update.edit(prefix, |routes| {
                let target = Target::OnLink(interface);
                routes.retain(|it| it.origin > Origin::Connected || it.target != target);
                let wanted = new.range((prefix, Origin::Local)..=(prefix, Origin::Connected));
                routes.extend(wanted.map(|&(_, origin)| Candidate::connected(origin, interface)));
            });
        }
        update.commit();
        if !new.is_empty() {
            self.connected.insert(interface, new);
        }
    }

    /// Replaces all routes of `origin` for each of the given prefixes, which must be distinct.
    /// Returns the number of routes for which there was no room. The worst of a prefix go first.
    pub fn set_learned(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        origin: Origin,
        changes: Vec<(Prefix, Vec<Route>)>,
    ) -> usize {
        let (mut update, mut refused) = (self.update(interfaces, now), 0);
        for (prefix, new) in changes {
            let total = update.rib.routes;
            update.edit(prefix, |routes| {
                let replaced = routes.extract_if(.., |it| it.origin == origin).count();
                let room = MAX_ROUTES.saturating_sub(total - replaced).min(MAX_ROUTES_PER_PREFIX);
                refused += new.len().saturating_sub(room);
                routes.extend(new.iter().take(room).map(|it| Candidate::new(origin, it, now)));
            });
        }
        update.commit();
        refused
    }
}
