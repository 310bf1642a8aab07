//! Reading a stack's state. No lock that a worker needs is held for long.

use std::{collections::BTreeSet, net::Ipv6Addr};

use super::{PAGE, Stack};
use crate::{
    base::time::Instant,
    config::{InterfaceId, Role},
    counters::Traffic,
    interface::{LinkState, ReceiveFilter},
    ip::next_hop_determination,
    metadata::RouteKey,
    nd::neighbor_cache::Gateway,
    report::{self, RouteKind, RouteOrigin},
    route::NextHopGroup,
    wire::{Prefix, address},
};

/// How much the tables hold.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Sizes {
    pub routes: usize,
    pub lookup_bytes: usize,
    pub neighbors: usize,
    pub connections: usize,
}

/// One interface at a glance.
#[derive(Debug, Clone, Copy)]
pub struct InterfaceSummary {
    /// Its role now.
    pub role: Role,
    /// Its link, with the MTU in use.
    pub link: LinkState,
    /// Whether IPv6 is off because of a duplicate link-local address.
    pub disabled: bool,
    /// Whether it sends Router Advertisements.
    pub advertising: bool,
    /// What it has carried.
    pub traffic: Traffic,
    /// How many neighbours are in each state.
    pub neighbors: [(report::NeighborState, usize); 6],
}

impl Stack {
    /// The interfaces' ids and names.
    pub fn interfaces(&self) -> impl Iterator<Item = (InterfaceId, &str)> {
        self.transport.interfaces()
    }

    /// Returns the number of subscriptions that are switched on.
    pub fn subscriptions(&self) -> usize {
        self.ip.shared.subscriptions.len()
    }

    /// The node's role.
    pub fn role(&self) -> Role {
        *self.role.lock()
    }

    /// Whether no address is being checked for duplicates.
    pub fn is_ready(&self) -> bool {
        self.ip.interfaces.iter().all(|interface| !interface.read().addresses.is_checking())
    }

    /// How much the tables hold.
    pub fn sizes(&self) -> Sizes {
        let neighbors = self.ip.interfaces.iter().map(|it| it.read().nd.neighbors.len()).sum();
        let routes = self.ip.routes.lock();
        let connections = self.transport.connections.len();
        Sizes { routes: routes.len(), lookup_bytes: routes.lookup_bytes(), neighbors, connections }
    }

    /// One interface at a glance.
    pub fn summary(&self, interface: InterfaceId) -> InterfaceSummary {
        let mut traffic = Traffic::default();
        self.ip
            .workers
            .iter()
            .for_each(|worker| worker.counters.add_traffic_to(interface, &mut traffic));
        let link = self.ip.interface(interface).read();
        InterfaceSummary {
            role: link.cx.role,
            link: LinkState {
                up: link.cx.up || link.is_disabled(),
                mtu: link.cx.mtu(),
                mac: link.cx.mac,
            },
            disabled: link.is_disabled(),
            advertising: link.nd.advertiser.is_advertising(),
            traffic,
            neighbors: link.nd.neighbors.count_by_state(),
        }
    }

    /// The frames that an interface's device must let through.
    pub fn receive_filter(&self, interface: InterfaceId) -> ReceiveFilter {
        self.ip.interface(interface).read().receive_filter()
    }

    /// The frames that each worker has received.
    pub fn received_by_workers(&self) -> impl Iterator<Item = u64> {
        self.ip.workers.iter().map(|worker| worker.counters.total_received())
    }

    /// All counts, summed.
    pub fn counters(&self) -> report::Counters {
        let mut total = report::Counters::default();
        self.ip.workers.iter().for_each(|worker| worker.counters.add_to(&mut total));
        for interface in self.ip.interfaces.with_removed() {
            let link = interface.read();
            link.cx.counters.add_to(&mut total);
            total.queued += link.nd.neighbors.queued_transit_packets() as u64;
        }
        total.queued +=
            self.ip.shared.mailboxes.iter().map(|it| it.transit_frames() as u64).sum::<u64>();
        total
    }

    /// Every interface's addresses.
    pub fn addresses(&self, now: Instant) -> Vec<report::Address> {
        self.ip.interfaces.iter().flat_map(|it| it.read().addresses.report(&it.name, now)).collect()
    }

    /// One interface's Neighbor Cache.
    pub fn neighbors(&self, now: Instant, interface: InterfaceId) -> Vec<report::Neighbor> {
        let mut all: Vec<report::Neighbor> = Vec::new();
        loop {
            let last = all.last().map(|neighbor| neighbor.address);
            let page: Vec<_> = {
                let link = self.ip.interface(interface).read();
                link.nd.neighbors.report(&link.cx, now, last).take(PAGE).collect()
            };
            if page.is_empty() {
                return all;
            }
            all.extend(page);
        }
    }

    /// What each host interface has learned from routers.
    pub fn learned(&self, now: Instant) -> Vec<report::Learned> {
        let hosts = self.ip.interfaces.iter().filter(|interface| interface.fast_path.is_host());
        hosts
            .map(|it| it.read())
            .map(|link| link.nd.learned.report(&link.cx, now, &link.nd.neighbors))
            .collect()
    }

    /// The way that the node's own packets would now take to each destination that it has sent to
    /// lately, or has a redirect or a path MTU for.
    pub fn destinations(&self) -> Vec<report::Destination> {
        let mut keys = BTreeSet::new();
        for worker in &self.ip.workers {
            let cached: Vec<_> = worker.destinations.lock().keys().collect();
            keys.extend(cached);
        }
        for interface in self.ip.interfaces.iter() {
            let link = interface.read();
            let known = link.nd.redirects.destinations().chain(link.nd.path_mtus.destinations());
            keys.extend(known.map(|it| RouteKey {
                destination: it,
                source: None,
                zone: Some(interface.id),
            }));
        }
        let routes = self.ip.routes.lock();
        let entry = |key: RouteKey| {
            let found = routes.longest_match(key.destination);
            let configured =
                found.map_or((0, &NextHopGroup::NoRoute), |(prefix, hop)| (prefix.length(), hop));
            let route =
                next_hop_determination::determine(&self.ip, key, configured, &mut Vec::new())
                    .ok()?;
            Some((
                key.destination,
                route.interface,
                route.next_hop,
                route.next_hop != route.routed_hop,
                route.mtu,
            ))
        };
        let entries: BTreeSet<_> = keys.into_iter().filter_map(entry).collect();
        let report = |(destination, interface, next_hop, redirected, mtu)| report::Destination {
            destination,
            interface: self.ip.interface(interface).name(),
            next_hop,
            redirected,
            mtu,
        };
        entries.into_iter().map(report).collect()
    }

    /// Up to `limit` routes of the table that sort after `last`.
    pub fn routes(&self, last: Option<Prefix>, limit: usize) -> Vec<report::Route> {
        let routes = self.ip.routes.lock();
        let page = routes.iter_after(last).take(limit);
        page.map(|(prefix, hop)| self.describe(prefix, hop, routes.origin(prefix))).collect()
    }

    /// The longest match for `address`, among the table's routes and the advertised ones.
    pub fn route_to(&self, destination: Ipv6Addr) -> Option<report::Route> {
        if address::needs_zone(destination) {
            return None;
        }
        let routes = self.ip.routes.lock();
        let configured = routes.longest_match(destination);
        let key = RouteKey { destination, source: None, zone: None };
        let learned = next_hop_determination::best_learned(&self.ip, key, &mut Vec::new());
        match learned.filter(|it| configured.is_none_or(|(prefix, _)| it.length > prefix.length()))
        {
            None => {
                configured.map(|(prefix, hop)| self.describe(prefix, hop, routes.origin(prefix)))
            }
            Some(offer) => Some(report::Route {
                prefix: Prefix::new(destination, offer.length)?,
                kind: if offer.router.is_some() { RouteKind::Gateway } else { RouteKind::OnLink },
                origin: RouteOrigin::Advertised,
                paths: vec![self.path(offer.interface, offer.router, 1, offer.alive)],
            }),
        }
    }

    pub(crate) fn describe(
        &self,
        prefix: Prefix,
        hop: &NextHopGroup,
        origin: RouteOrigin,
    ) -> report::Route {
        let direct = |id| {
            vec![self.path(id, None, 1, self.ip.interface(id).fast_path.mac_and_mtu().is_up())]
        };
        let through = |(gateway, weight): (&Gateway, u16)| {
            self.path(
                gateway.interface,
                Some(gateway.address),
                weight,
                !gateway.adjacency().is_dead(),
            )
        };
        let (kind, paths) = match hop {
            NextHopGroup::Local(id) => (RouteKind::Local, direct(*id)),
            NextHopGroup::OnLink(id) => (RouteKind::OnLink, direct(*id)),
            NextHopGroup::Gateway(gateway) => (RouteKind::Gateway, vec![through((gateway, 1))]),
            NextHopGroup::Ecmp(paths) => (RouteKind::Gateway, paths.iter().map(through).collect()),
            NextHopGroup::Blackhole => (RouteKind::Blackhole, Vec::new()),
            NextHopGroup::Unreachable | NextHopGroup::NoRoute => {
                (RouteKind::Unreachable, Vec::new())
            }
            NextHopGroup::Prohibit => (RouteKind::Prohibit, Vec::new()),
        };
        report::Route { prefix, kind, origin, paths }
    }

    fn path(
        &self,
        id: InterfaceId,
        via: Option<Ipv6Addr>,
        weight: u16,
        alive: bool,
    ) -> report::Path {
        report::Path { interface: self.ip.interface(id).name(), via, weight, alive }
    }
}
