//! Installs the routes that the uplinks have learned, and publishes the [`UplinkPolicy`].
//!
//! All of this runs on threads that may wait for the RIB, and never on a worker.

use std::collections::{BTreeMap, BTreeSet};

use super::Stack;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::Event,
    interface::{Interface, Link},
    ip::{
        IpState,
        uplink_policy::{Uplink, UplinkPolicy},
    },
    nd::host::UplinkRoute,
    route::{Candidate, Origin, Path, Rib, Route, Target},
    wire::Prefix,
};

/// What the RIB and the policy are derived from. Its lock is taken while the RIB's is held.
#[derive(Default)]
pub(super) struct UplinkRoutes {
    /// The uplinks, by slot.
    uplinks: BTreeMap<usize, UplinkState>,
    delegated: Vec<(Prefix, InterfaceId)>,
    invalidated: Vec<Prefix>,
    /// The routes of the origin [`Origin::Advertised`] that the RIB has.
    installed: BTreeMap<Prefix, Vec<Route>>,
    /// The advertised prefixes that are not installed because they are inside.
    refused: BTreeSet<(InterfaceId, Prefix)>,
    /// The routes for `::/0` in the published policy.
    default_routes: Vec<Candidate>,
    /// Whether the uplinks or the prefixes have changed since the policy was published.
    changed: bool,
    /// When the uplinks were last read.
    now: Option<Instant>,
}

/// What has been read from one uplink.
#[derive(PartialEq)]
struct UplinkState {
    rules: Uplink,
    metric: u32,
    routes: Vec<UplinkRoute>,
}

impl UplinkState {
    fn of(link: &Link) -> Option<Self> {
        let config = link.cx.config.uplink.filter(|_| link.cx.is_uplink())?;
        let addresses = link.cx.fast_path.addresses_and_retained();
        let mut routable =
            addresses.iter().map(|it| it.address).filter(|it| !it.is_unicast_link_local());
        let is_in_site =
            routable.clone().next().is_some() && routable.all(|it| it.is_unique_local());
        let rules = Uplink {
            id: link.cx.id,
            is_site_border: config.site_border.unwrap_or(!is_in_site),
            checks_sources: link
                .cx
                .config
                .dhcp
                .as_ref()
                .is_some_and(|it| it.prefix_length.is_some()),
        };
        Some(Self { rules, metric: config.metric, routes: link.nd.uplink.routes().to_vec() })
    }
}

impl Stack {
    /// Sets the valid delegated prefixes, each with the uplink that was given it, and those that are
    /// no longer valid, sorted.
    pub fn set_delegated_prefixes(
        &self,
        now: Instant,
        current: &[(Prefix, InterfaceId)],
        invalidated: &[Prefix],
    ) {
        self.change_routes(|_, _| {
            let mut state = self.uplink_routes.lock();
            (state.delegated, state.invalidated) = (current.to_vec(), invalidated.to_vec());
            (state.changed, state.now) = (true, Some(now));
        });
    }

    /// Returns whether packets can leave by a default route, of any origin.
    pub fn has_default_route(&self) -> bool {
        let (rib, interfaces) = (self.ip.routes.lock(), &self.ip.interfaces);
        let Some(entry) = rib.get(Prefix::DEFAULT) else { return false };
        let Some(egress) = entry.group.select(interfaces, || 0, |_| {}).next_hop.egress() else {
            return false;
        };
        // Only an uplink probes a dead gateway without traffic, so only there does NUD count.
        match interfaces[egress].config().is_uplink() {
            true => entry.group.select_alive_on(interfaces, egress, 0).is_some(),
            false => interfaces[egress].fast_path.mac_and_mtu().is_up(),
        }
    }

    /// Returns whether `uplink` has a default route that is alive, even if that only stands by.
    pub fn has_default_route_on(&self, uplink: InterfaceId) -> bool {
        let rib = self.ip.routes.lock();
        let entry = rib.get(Prefix::DEFAULT);
        entry.is_some_and(|it| it.group.select_alive_on(&self.ip.interfaces, uplink, 0).is_some())
    }

    /// Reads the interfaces in `slots` again, and installs the routes of those that are uplinks.
    pub(super) fn follow_uplinks(&self, now: Instant, slots: &BTreeSet<usize>) {
        self.change_routes(|_, interfaces| {
            let mut state = self.uplink_routes.lock();
            for &slot in slots {
                let is_uplink = |it: &&Interface| !it.is_removed() && it.config().is_uplink();
                let new = interfaces
                    .in_slot(slot)
                    .filter(is_uplink)
                    .and_then(|it| UplinkState::of(&it.read()));
                state.changed |= state.uplinks.get(&slot) != new.as_ref();
                match new {
                    Some(new) => state.uplinks.insert(slot, new),
                    None => state.uplinks.remove(&slot),
                };
            }
            state.now = Some(now);
        });
    }
}

impl UplinkRoutes {
    /// Brings the RIB and the policy up to date. It runs after every change to the RIB, because that
    /// may have changed the default route or the inside prefixes.
    pub fn apply(&mut self, rib: &mut Rib, ip: &IpState) {
        let changed = std::mem::take(&mut self.changed);
        let Some(now) = self.now.filter(|_| changed || !self.uplinks.is_empty()) else { return };
        self.install(rib, ip, now);
        let default = rib.get(Prefix::DEFAULT).filter(|_| !self.uplinks.is_empty());
        let default_routes = default.map_or(&[][..], |entry| entry.candidates);
        if self.default_routes != default_routes {
            self.default_routes = default_routes.to_vec();
            self.uplinks.values().for_each(|it| ip.shared.interface_changed(it.rules.id));
        } else if !changed {
            return;
        }
        for id in self.uplinks.values().map(|it| it.rules.id) {
            let paths = default_routes.iter().flat_map(|route| route.target.paths());
            let gateways = paths.filter(|it| it.interface == id).filter_map(|it| it.gateway);
            ip.change(now, id, |link| link.nd.uplink.set_default_gateways(gateways.collect()));
        }
        let (stale_subnets, stale_prefixes) =
            self.invalidated.iter().partition(|it| it.length() == 64);
        ip.uplinks.publish(UplinkPolicy {
            uplinks: self.uplinks.values().map(|it| it.rules).collect(),
            delegated: self.delegated.clone(),
            stale_subnets,
            stale_prefixes,
            default_route: default.map(|entry| entry.group.clone()),
        });
    }

    fn install(&mut self, rib: &mut Rib, ip: &IpState, now: Instant) {
        let (mut wanted, mut refused) = (BTreeMap::<_, Vec<_>>::new(), BTreeSet::new());
        for UplinkState { rules: Uplink { id, .. }, metric, routes } in self.uplinks.values() {
            for route @ &UplinkRoute { prefix, router, preference } in routes {
                if self.is_inside(rib, route) {
                    refused.insert((*id, prefix));
                    continue;
                }
                let target = match router {
                    Some(router) => Target::Via([Path::via(*id, router)].into()),
                    None => Target::OnLink(*id),
                };
                let route =
                    Route { metric: Some(*metric), preference, ..Route::new(prefix, target) };
                wanted.entry(prefix).or_default().push(route);
            }
        }
        for &(id, prefix) in refused.difference(&self.refused) {
            ip.change(now, id, |link| {
                // A proxied prefix is meant to be on-link for the provider and inside for us.
                if link.cx.config.proxy.contains(&prefix) {
                    return;
                }
                link.cx.count(Event::LearnedRefused);
                link.cx.warn(format_args!(
                    "a router advertises {prefix}, which is inside: the route is not installed"
                ));
            });
        }
        self.refused = refused;
        // The RIB keeps the first routes of a prefix that has too many.
        for routes in wanted.values_mut() {
            routes.sort_by_key(|route| (route.metric, std::cmp::Reverse(route.preference)));
        }
        let gone = self.installed.keys().filter(|it| !wanted.contains_key(it));
        let new =
            wanted.iter().filter(|(prefix, routes)| self.installed.get(prefix) != Some(routes));
        let changes: Vec<_> = new
            .map(|(prefix, routes)| (*prefix, routes.clone()))
            .chain(gone.map(|prefix| (*prefix, Vec::new())))
            .collect();
        self.installed = wanted;
        if !changes.is_empty()
            && let without_room @ 1.. =
                rib.set_learned(&ip.interfaces, now, Origin::Advertised, changes)
            && let Some(uplink) = self.uplinks.values().next_back()
        {
            ip.change(now, uplink.rules.id, |link| {
                link.cx
                    .warn(format_args!("the RIB has no room for {without_room} advertised routes"));
            });
        }
    }

    /// Returns whether `route` would take packets that belong to the inside: to a delegated prefix,
    /// or to a route through an interface that is not an uplink.
    fn is_inside(&self, rib: &Rib, &UplinkRoute { prefix, router, .. }: &UplinkRoute) -> bool {
        // The provider may number the link itself from the prefix that it delegates (RFC 6603).
        let takes_from = |(delegated, _): &(Prefix, InterfaceId)| {
            let is_part =
                delegated.length() < prefix.length() && delegated.contains(prefix.address());
            *delegated == prefix || (is_part && router.is_some())
        };
        let covering = rib.covering(prefix).filter(|entry| entry.prefix != Prefix::DEFAULT);
        let mut routes = covering.flat_map(|entry| entry.candidates);
        let is_inward = |path: Path| !self.uplinks.contains_key(&path.interface.index());
        self.delegated.iter().any(takes_from)
            || routes
                .find(|route| route.origin != Origin::Advertised)
                .is_some_and(|route| route.target.paths().any(is_inward))
    }
}
