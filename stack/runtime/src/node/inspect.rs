//! What a node tells about itself.

use std::net::Ipv6Addr;

use super::Node;
use crate::{Prefix, report};

impl Node {
    /// The node as a whole.
    pub fn status(&self) -> report::Status {
        let (stack, sizes) = (&self.stack, self.stack.sizes());
        let workers = self.cores.iter().zip(stack.received_by_workers());
        report::Status {
            version: env!("CARGO_PKG_VERSION").into(),
            role: stack.role(),
            ready: stack.is_ready(),
            uptime_seconds: self.clock.uptime().as_secs(),
            workers: workers.map(|(&core, received)| report::Worker { core, received }).collect(),
            interfaces: stack.interfaces().count(),
            interfaces_up: stack.interfaces().filter(|(id, _)| stack.summary(*id).link.up).count(),
            routes: sizes.routes,
            route_load_seconds: self.route_load_time.as_secs_f64(),
            lookup_bytes: sizes.lookup_bytes,
            neighbors: sizes.neighbors,
            connections: sizes.connections,
            observers: stack.subscriptions(),
        }
    }

    /// The engine and its time, for the `sixhop` program. No part of the library's interface.
    #[doc(hidden)]
    pub fn engine(&self) -> (&sixhop_proto::Stack, sixhop_proto::time::Instant) {
        (&self.stack, self.clock.now())
    }

    /// The interfaces, in the configuration's order. A node that has stopped has none.
    pub fn interfaces(&self) -> Vec<report::Interface> {
        let mut links = self.links.lock();
        let names: Vec<_> = self.stack.interface_places().collect();
        let reports = links.iter_mut().map(|link| {
            let summary = self.stack.summary(link.interface);
            let statistics = link.device().map(|it| it.statistics()).unwrap_or_default();
            report::Interface {
                name: names[link.interface.index()].into(),
                driver: link.config.driver,
                device: link.config.device.clone(),
                mode: link.device().map_or("gone".into(), |it| it.mode().to_string()),
                role: summary.role,
                up: summary.link.up,
                disabled: summary.disabled,
                advertising: summary.advertising,
                mac: summary.link.mac,
                mtu: summary.link.mtu,
                received: summary.traffic.received,
                received_bytes: summary.traffic.received_bytes,
                sent: summary.traffic.sent,
                sent_bytes: summary.traffic.sent_bytes,
                missed: statistics.receive_dropped,
                lost: statistics.transmit_dropped,
                neighbors: summary.neighbors.into(),
            }
        });
        reports.collect()
    }

    /// Every interface's addresses.
    pub fn addresses(&self) -> Vec<report::Address> {
        self.stack.addresses(self.clock.now())
    }

    /// Every interface's Neighbor Cache.
    pub fn neighbors(&self) -> Vec<report::Neighbor> {
        self.stack
            .interfaces()
            .flat_map(|(id, _)| self.stack.neighbors(self.clock.now(), id))
            .collect()
    }

    /// What became of the packets since the node started.
    pub fn counters(&self) -> report::Counters {
        self.stack.counters()
    }

    /// What each interface in the host role has learned from routers.
    pub fn learned(&self) -> Vec<report::Learned> {
        self.stack.learned(self.clock.now())
    }

    /// How the node's own packets reach the addresses that it has sent to lately.
    pub fn destinations(&self) -> Vec<report::Destination> {
        self.stack.destinations()
    }

    /// A page of the routing table: up to `limit` routes whose prefixes sort after `after`. It is
    /// empty at the end. Advertised routes are in [`Self::learned`].
    pub fn routes(&self, after: Option<Prefix>, limit: usize) -> Vec<report::Route> {
        self.stack.routes(after, limit)
    }

    /// The longest match for `address`, advertised routes included.
    pub fn route_to(&self, address: Ipv6Addr) -> Option<report::Route> {
        self.stack.route_to(address)
    }
}
