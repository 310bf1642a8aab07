//! Changing and listing routes.

use std::net::Ipv6Addr;

use super::{Stack, node_addresses};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    interface::Interfaces,
    ip::next_hop_determination,
    metadata::RouteKey,
    report,
    route::{
        Candidate, Origin, Path, Rib, RibEntry, Route, RouteChanges, RouteSelector, TableError,
        Target,
    },
    wire::{Prefix, address},
};

/// How many prefixes a listing examines before it lets other threads use the RIB.
const PREFIXES_PER_LOCK: usize = 4096;

impl Stack {
    /// Adds all of `routes` or none, as a command does. Each [replaces](Route::replaces) earlier
    /// static routes.
    pub fn add_routes(&self, now: Instant, routes: Vec<Route>) -> Result<(), TableError> {
        self.change_routes(|rib, interfaces| rib.add(interfaces, now, routes))
    }

    /// Checks that there is room for the `routes` of a configuration, which are sorted by prefix.
    pub fn check_configured_routes(&self, routes: &[Route]) -> Result<(), TableError> {
        self.ip.routes.lock().check_configuration(routes)
    }

    /// Replaces the routes of the last configuration with `routes`.
    pub fn set_configured_routes(&self, now: Instant, routes: Vec<Route>) -> RouteChanges {
        self.change_routes(|rib, interfaces| rib.configure(interfaces, now, routes))
    }

    /// Replaces the kernel's routes for each of the given prefixes, which must be distinct. Returns
    /// the number of routes for which there was no room.
    pub fn set_kernel_routes(&self, now: Instant, routes: Vec<(Prefix, Vec<Route>)>) -> usize {
        self.change_routes(|rib, interfaces| {
            rib.set_learned(interfaces, now, Origin::Kernel, routes)
        })
    }

    /// Removes the best static route with exactly this prefix.
    pub fn remove_route(&self, now: Instant, prefix: Prefix) -> Result<(), TableError> {
        self.remove_selected_route(now, prefix, &RouteSelector::default())
    }

    /// Removes the best static route of `prefix` that `selector` selects, or its selected paths.
    pub fn remove_selected_route(
        &self,
        now: Instant,
        prefix: Prefix,
        selector: &RouteSelector,
    ) -> Result<(), TableError> {
        self.change_routes(|rib, interfaces| rib.remove(interfaces, now, prefix, selector))
    }

    /// Removes all static routes that `selector` selects, or their selected paths. Returns the
    /// number of those routes.
    pub fn flush_routes(&self, now: Instant, selector: &RouteSelector) -> usize {
        self.change_routes(|rib, interfaces| rib.flush(interfaces, now, selector))
    }

    /// Returns whether a neighbor with `address` on `interface` would be the node itself.
    pub fn is_own_address(&self, address: Ipv6Addr, interface: InterfaceId) -> bool {
        self.ip.own_address(address, interface).is_some()
    }

    /// Returns when [`Self::expire_routes`] is next needed, or `None` while another thread is
    /// using the RIB.
    pub fn route_deadline(&self) -> Option<Instant> {
        self.ip.routes.try_lock().map(|rib| rib.deadline())
    }

    /// Removes the routes whose lifetimes are over, and returns their prefixes. Workers never change
    /// the RIB, so a management thread has to call this.
    pub fn expire_routes(&self, now: Instant) -> Vec<Prefix> {
        self.change_routes(|rib, interfaces| rib.expire(interfaces, now))
    }

    pub(super) fn change_routes<R>(&self, change: impl FnOnce(&mut Rib, &Interfaces) -> R) -> R {
        let mut rib = self.ip.routes.lock();
        let result = change(&mut rib, &self.ip.interfaces);
        self.uplink_routes.lock().apply(&mut rib, &self.ip);
        drop(rib);
        self.ip.shared.paths_changed();
        result
    }

    /// Returns the routes that `selector` selects, for up to `limit` prefixes that sort after
    /// `last`.
    pub fn routes(
        &self,
        now: Instant,
        selector: &RouteSelector,
        mut last: Option<Prefix>,
        limit: usize,
    ) -> Vec<report::Route> {
        let describe = |entry: RibEntry<'_>| {
            let entry = Some(entry).filter(|it| selector.selects_prefix(it.prefix))?;
            self.describe(now, entry, self.active_rank(entry), selector)
        };
        if let Some(prefix) = selector.prefix {
            let is_due = last.is_none_or(|last| last < prefix) && limit > 0;
            let rib = self.ip.routes.lock();
            return Vec::from_iter(rib.get(prefix).filter(|_| is_due).and_then(describe));
        }
        let mut page = Vec::new();
        while page.len() < limit {
            let (rib, before) = (self.ip.routes.lock(), last);
            let entries = rib.iter_after(before).take(PREFIXES_PER_LOCK);
            let routes = entries.inspect(|it| last = Some(it.prefix)).filter_map(describe);
            page.extend(routes.take(limit - page.len()));
            if last == before {
                break;
            }
        }
        page
    }

    /// Returns the longest match for `destination`, among the RIB's routes and the advertised ones.
    pub fn route_to(&self, now: Instant, destination: Ipv6Addr) -> Option<report::Route> {
        if address::needs_zone(destination) {
            return None;
        }
        let rib = self.ip.routes.lock();
        let entry = rib.longest_match(destination);
        let key = RouteKey { destination, source: None, zone: None };
        let learned = next_hop_determination::best_learned(&self.ip, key, &mut Vec::new());
        match learned.filter(|it| entry.is_none_or(|entry| it.length > entry.prefix.length())) {
            None => self.describe(now, entry?, self.active_rank(entry?), &RouteSelector::default()),
            Some(it) => {
                let path = Path { interface: it.interface, gateway: it.router, weight: 1 };
                let prefix = Prefix::new(destination, it.length)?;
                Some(report::Route::advertised(prefix, self.describe_path(path, it.alive)))
            }
        }
    }

    fn active_rank(&self, entry: RibEntry<'_>) -> usize {
        entry.group.active_rank(&self.ip.interfaces)
    }

    /// Describes the selected routes of a prefix: first the one at the rank `active`, and then the
    /// others as its standby routes. Returns `None` if no route is selected.
    pub(super) fn describe(
        &self,
        now: Instant,
        entry: RibEntry<'_>,
        active: usize,
        selector: &RouteSelector,
    ) -> Option<report::Route> {
        let ranks =
            [active].into_iter().chain((0..entry.candidates.len()).filter(|it| *it != active));
        let mut routes =
            ranks.filter(|rank| selector.selects(&entry.candidates[*rank])).map(|rank| {
                let route = &entry.candidates[rank];
                let is_alive = |path| entry.group.is_path_alive(&self.ip.interfaces, rank, path);
                let paths = route.target.paths().enumerate();
                report::Route {
                    prefix: entry.prefix,
                    kind: route.kind(),
                    origin: route.origin.report(),
                    paths: paths.map(|(at, path)| self.describe_path(path, is_alive(at))).collect(),
                    metric: Some(route.effective_metric()),
                    mtu: route.mtu,
                    expires_seconds: self.expiry_of(entry.prefix, route).left_at(now).seconds(),
                    foreign: route.target == Target::Foreign,
                    active: rank == active,
                    standby: Vec::new(),
                }
            });
        let first = routes.next()?;
        Some(report::Route { standby: routes.collect(), ..first })
    }

    /// Returns when a route expires. The lifetime of an advertised route is kept by its uplink.
    fn expiry_of(&self, prefix: Prefix, route: &Candidate) -> Instant {
        let path = route.target.paths().next().filter(|_| route.origin == Origin::Advertised);
        let learned = |path: Path| {
            self.ip.interface(path.interface).read().nd.learned.expiry_of(prefix, path.gateway)
        };
        path.and_then(learned).unwrap_or(route.expires)
    }

    fn describe_path(&self, path: Path, alive: bool) -> report::Path {
        let interface = match path.interface {
            InterfaceId::NONE => node_addresses::INTERFACE_NAME.into(),
            id => self.ip.interface(id).name(),
        };
        report::Path { interface, via: path.gateway, weight: path.weight, alive }
    }
}
