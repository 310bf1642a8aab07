//! The calls that report a stack's state. No lock that a worker needs is held for long.

use std::collections::BTreeSet;

use super::{PAGE, Stack};
use crate::{
    base::time::Instant,
    config::{InterfaceId, Role},
    counters::Traffic,
    interface::{LinkState, ReceiveFilter},
    ip::next_hop_determination,
    metadata::RouteKey,
    report,
};

/// The sizes of the tables.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Sizes {
    pub routes: usize,
    pub lookup_bytes: usize,
    pub neighbors: usize,
    pub connections: usize,
}

/// The state and the counters of one interface.
#[derive(Debug, Clone, Copy)]
pub struct InterfaceSummary {
    /// Its role now.
    pub role: Role,
    /// Whether it is an uplink now.
    pub uplink: bool,
    /// Its link, with the MTU in use.
    pub link: LinkState,
    /// Whether IPv6 is off because of a duplicate link-local address.
    pub disabled: bool,
    /// Whether it sends Router Advertisements.
    pub advertising: bool,
    /// Its frame and byte counts.
    pub traffic: Traffic,
    /// How many neighbors are in each state.
    pub neighbors: [(report::NeighborState, usize); 6],
}

impl Stack {
    /// Returns the id and the name of each interface.
    pub fn interfaces(&self) -> impl Iterator<Item = (InterfaceId, String)> {
        self.transport.interfaces()
    }

    /// Returns the id of the interface that has this name.
    pub fn interface_id(&self, name: &str) -> Option<InterfaceId> {
        self.transport.interface_id(name)
    }

    /// Returns the name of an interface, which may have been removed recently, or else `(none)`.
    pub fn interface_name(&self, id: InterfaceId) -> String {
        self.ip.interface(id).name()
    }

    /// Returns the VLAN ID of an interface.
    pub fn vlan(&self, id: InterfaceId) -> Option<u16> {
        self.ip.interface(id).config().vlan
    }

    /// Returns the interfaces whose addresses, groups or link state may have changed since the last
    /// call.
    pub fn take_changed_interfaces(&self) -> Vec<InterfaceId> {
        let slots = std::mem::take(&mut *self.ip.shared.changed_for_runtime.lock());
        let interfaces = slots.into_iter().filter_map(|slot| self.ip.interfaces.in_slot(slot));
        interfaces.filter(|it| !it.is_removed()).map(|it| it.id()).collect()
    }

    pub(super) fn traffic_of_slot(&self, id: InterfaceId) -> Traffic {
        self.ip.workers.iter().map(|worker| worker.counters.traffic().of_slot(id)).sum()
    }

    /// Returns the number of subscriptions that are switched on.
    pub fn subscriptions(&self) -> usize {
        self.ip.shared.subscriptions.len()
    }

    /// Returns the node's role.
    pub fn role(&self) -> Role {
        *self.role.lock()
    }

    /// Returns whether Duplicate Address Detection has finished for all addresses.
    pub fn is_ready(&self) -> bool {
        self.ip.interfaces.iter().all(|interface| !interface.read().addresses.is_checking())
    }

    /// Returns the sizes of the tables.
    pub fn sizes(&self) -> Sizes {
        let neighbors = self.ip.interfaces.iter().map(|it| it.read().nd.neighbors.len()).sum();
        let routes = self.ip.routes.lock();
        let connections = self.transport.connections.len();
        Sizes { routes: routes.len(), lookup_bytes: routes.lookup_bytes(), neighbors, connections }
    }

    /// Returns the state and the counters of one interface.
    pub fn summary(&self, interface: InterfaceId) -> InterfaceSummary {
        let interface = self.ip.interface(interface);
        let earlier = interface.earlier_traffic();
        let traffic = self.traffic_of_slot(interface.id()).combine(earlier, u64::wrapping_sub);
        let link = interface.read();
        InterfaceSummary {
            role: link.cx.role,
            uplink: link.cx.is_uplink(),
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

    /// Returns the MAC addresses that an interface's device must accept.
    pub fn receive_filter(&self, interface: InterfaceId) -> ReceiveFilter {
        self.ip.interface(interface).read().receive_filter()
    }

    /// Returns the number of frames that each worker has received.
    pub fn received_by_workers(&self) -> impl Iterator<Item = u64> {
        self.ip.workers.iter().map(|worker| {
            let (traffic, interfaces) = (worker.counters.traffic(), &self.ip.interfaces);
            interfaces.with_removed().map(|it| traffic.of_slot(it.id()).received).sum()
        })
    }

    /// Returns the sums of all counters.
    pub fn counters(&self) -> report::Counters {
        let mut total = report::Counters::default();
        self.ip.workers.iter().for_each(|worker| worker.counters.add_to(&mut total));
        for interface in self.ip.interfaces.with_removed() {
            let traffic = self.traffic_of_slot(interface.id());
            total.received += traffic.received;
            total.forwarded += traffic.forwarded;
            total.originated += traffic.sent - traffic.forwarded;
            let link = interface.read();
            link.cx.counters.add_to(&mut total);
            total.queued += link.nd.neighbors.queued_transit_packets() as u64;
        }
        total.queued += self.ip.held_fragments.lock().received_fragments() as u64;
        total.queued +=
            self.ip.shared.mailboxes.iter().map(|it| it.transit_frames() as u64).sum::<u64>();
        total
    }

    /// Returns the addresses of all interfaces, and then the node's own.
    pub fn addresses(&self, now: Instant) -> Vec<report::Address> {
        self.ip
            .interfaces
            .iter()
            .flat_map(|it| it.read().addresses.report(&it.name(), now))
            .chain(self.node_addresses())
            .collect()
    }

    /// Returns one interface's Neighbor Cache.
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

    /// Returns what each uplink and host interface has learned from routers.
    pub fn learned(&self, now: Instant) -> Vec<report::Learned> {
        let all = self.ip.interfaces.iter();
        all.filter(|it| it.fast_path.is_host() || it.config().is_uplink())
            .map(|it| it.read())
            .map(|link| link.nd.learned.report(&link.cx, now, &link.nd.neighbors))
            .collect()
    }

    /// Returns the current next hop for each destination that is in a Destination Cache, or that has
    /// a redirect or a path MTU.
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
                zone: Some(interface.id()),
            }));
        }
        let routes = self.ip.routes.lock();
        let entry = |key: RouteKey| {
            let configured = routes.lookup_one(key.destination);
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
}
