//! The network that is flooded, all of real nodes.
//!
//! ```text
//! resident fd00:2::2 ─┬─ eth1 :router: eth0 ── fd00:1::2 server, the gateway to fd08::/16
//! sleeper  fd00:2::3 ─┘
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
pub const RESIDENT: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 2);
pub const SLEEPER: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 3);

pub struct Town {
    net: Net,
    pub limits: Limits,
    pub lan: LinkId,
    pub router: NodeId,
    pub server: NodeId,
    /// A host that is in use all through a flood.
    pub resident: NodeId,
    /// A host that was in use before it, and is silent now.
    pub poller: NodeId,
}

impl Town {
    pub fn new() -> Self {
        Self::with(Limits::default())
    }

    /// The router drops what is for fd09::/16 in silence.
    pub fn with(limits: Limits) -> Self {
        let mut net = Net::new(1);
        let (wan, lan) = (net.link(), net.link());
        let sides = ["fe80::1 fd00:1::1/64", "fe80::1 fd00:2::1/64"].map(advertising);
        let router = net.add(StackConfig { limits, ..router(sides) }, &[wan, lan]);
        let void = Route { prefix: parse("fd09::/16"), target: Target::Blackhole };
        let routes = vec![route("fd08::/16", 0, &["fe80::2"]), void];
        net.stack(router).add_routes(net.now(), routes).unwrap();
        let hosts = [
            ("fe80::2 fd00:1::2/64", wan),
            ("fe80::2 fd00:2::2/64", lan),
            ("fe80::3 fd00:2::3/64", lan),
        ];
        let [server, resident, poller] = hosts.map(|(addresses, link)| {
            net.add(StackConfig { limits, ..host([interface(addresses)]) }, &[link])
        });
        net.run(START_UP);
        assert!(net.ping(server, SLEEPER) && !net.ping(poller, ip("fd08::1")));
        net.run(secs(60));
        assert!(net.ping(server, RESIDENT));
        net.watch(secs(10));
        assert_eq!(net.neighbor(router, SLEEPER).unwrap().state, NeighborState::Stale);
        Self { net, limits, lan, router, server, resident, poller }
    }

    /// Switches on a host that knows nothing.
    pub fn add_newcomer(&mut self) -> NodeId {
        self.net.add(host([interface("")]), &[self.lan])
    }

    /// How `node` sends to `destination`, if it remembers that.
    pub fn way(&self, node: NodeId, destination: Ipv6Addr) -> Option<report::Destination> {
        self.stack(node).destinations().into_iter().find(|it| it.destination == destination)
    }

    /// Nothing that was known before a flood has been pushed out.
    #[track_caller]
    pub fn assert_established(&self) {
        let Self { router, server, resident, poller, .. } = *self;
        let knows = |node, address, (owner, interface)| {
            let stack = self.stack(node);
            let all = stack.interfaces().flat_map(|(id, _)| stack.neighbors(self.now(), id));
            let mac = Some(self.mac(owner, interface));
            assert!(
                all.into_iter().any(|it| it.address == address && it.mac == mac),
                "{node:?} has lost its neighbour {address}"
            );
        };
        knows(router, RESIDENT, (resident, 0));
        knows(router, SLEEPER, (poller, 0));
        knows(router, ip("fe80::2"), (server, 0));
        for (host, side) in [(server, 0), (resident, 1)] {
            knows(host, ROUTER_LINK_LOCAL, (router, side));
            let routes = self.learned(host).routes;
            let is_default = |it: &report::LearnedRoute| it.prefix.length() == 0 && it.alive;
            assert!(routes.iter().any(|it| it.router == ROUTER_LINK_LOCAL && is_default(it)));
        }
    }
}

impl Deref for Town {
    type Target = Net;

    fn deref(&self) -> &Net {
        &self.net
    }
}

impl DerefMut for Town {
    fn deref_mut(&mut self) -> &mut Net {
        &mut self.net
    }
}
