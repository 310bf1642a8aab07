//! The network that is flooded. All of its nodes are real stacks.
//!
//! ```text
//! active host fd00:2::2 ─┬─ eth1 :router: eth0 ── fd00:1::2 server, the gateway to fd08::/16
//! idle host   fd00:2::3 ─┘
//! ```

use std::ops::{Deref, DerefMut};

use sixhop_proto::{
    report,
    route::{Route, Target},
};

use crate::prelude::*;

pub const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 1);
pub const ROUTER_LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
pub const SERVER: Ipv6Addr = Ipv6Addr::new(0xfd00, 1, 0, 0, 0, 0, 0, 2);
pub const ACTIVE_HOST: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 2);
pub const IDLE_HOST: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 3);

/// A router, a server and two hosts, with their Neighbor Caches filled.
pub struct Topology {
    net: Net,
    pub limits: Limits,
    pub lan: LinkId,
    pub router: NodeId,
    pub server: NodeId,
    /// A host that is in use throughout a flood.
    pub active_host: NodeId,
    /// A host that was in use before the flood, and is silent now.
    pub idle_host: NodeId,
}

impl Topology {
    pub fn new() -> Self {
        Self::with(Limits::default())
    }

    /// The router has a blackhole route for fd09::/16.
    pub fn with(limits: Limits) -> Self {
        let mut net = Net::new(1);
        let (wan, lan) = (net.link(), net.link());
        let sides = ["fe80::1 fd00:1::1/64", "fe80::1 fd00:2::1/64"].map(advertising);
        let router = net.add(StackConfig { limits, ..router(sides) }, &[wan, lan]);
        let blackhole = Route::new(parse("fd09::/16"), Target::Blackhole);
        let routes = vec![route("fd08::/16", 0, &["fe80::2"]), blackhole];
        net.stack(router).add_routes(net.now(), routes).unwrap();
        let hosts = [
            ("fe80::2 fd00:1::2/64", wan),
            ("fe80::2 fd00:2::2/64", lan),
            ("fe80::3 fd00:2::3/64", lan),
        ];
        let [server, active_host, idle_host] = hosts.map(|(addresses, link)| {
            net.add(StackConfig { limits, ..host([interface(addresses)]) }, &[link])
        });
        net.run(START_UP);
        assert!(net.ping(server, IDLE_HOST) && !net.ping(idle_host, ip("fd08::1")));
        net.run(secs(60));
        assert!(net.ping(server, ACTIVE_HOST));
        net.watch(secs(10));
        assert_eq!(net.neighbor(router, IDLE_HOST).unwrap().state, NeighborState::Stale);
        Self { net, limits, lan, router, server, active_host, idle_host }
    }

    /// Starts a new host on the LAN.
    pub fn add_new_host(&mut self) -> NodeId {
        self.net.add(host([interface("")]), &[self.lan])
    }

    /// Returns `node`'s Destination Cache entry for `destination`.
    pub fn destination_entry(
        &self,
        node: NodeId,
        destination: Ipv6Addr,
    ) -> Option<report::Destination> {
        self.stack(node).destinations().into_iter().find(|it| it.destination == destination)
    }

    /// Asserts that the flood has evicted nothing that was known before it.
    #[track_caller]
    pub fn assert_established(&self) {
        let Self { router, server, active_host, idle_host, .. } = *self;
        let knows = |node, address, (owner, interface)| {
            let stack = self.stack(node);
            let all = stack.interfaces().flat_map(|(id, _)| stack.neighbors(self.now(), id));
            let mac = Some(self.mac(owner, interface));
            assert!(
                all.into_iter().any(|it| it.address == address && it.mac == mac),
                "{node:?} has lost its neighbor {address}"
            );
        };
        knows(router, ACTIVE_HOST, (active_host, 0));
        knows(router, IDLE_HOST, (idle_host, 0));
        knows(router, ip("fe80::2"), (server, 0));
        for (host, side) in [(server, 0), (active_host, 1)] {
            knows(host, ROUTER_LINK_LOCAL, (router, side));
            let routes = self.learned(host).routes;
            let is_default = |it: &report::LearnedRoute| it.prefix.length() == 0 && it.alive;
            assert!(routes.iter().any(|it| it.router == ROUTER_LINK_LOCAL && is_default(it)));
        }
    }
}

impl Deref for Topology {
    type Target = Net;

    fn deref(&self) -> &Net {
        &self.net
    }
}

impl DerefMut for Topology {
    fn deref_mut(&mut self) -> &mut Net {
        &mut self.net
    }
}
