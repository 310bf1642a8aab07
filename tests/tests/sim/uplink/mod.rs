//! A router with uplinks, among scripted providers and hosts.

mod failover;
mod learning;
mod sources;
mod stateless_server;

use std::ops::{Deref, DerefMut};

use sixhop_proto::{
    report,
    route::RouteSelector,
    trace::{CaptureFilter, Record, Topic},
};

use crate::prelude::*;

/// The interfaces of an [`Edge`].
const LAN: u16 = 0;
const FIRST: u16 = 1;
const SECOND: u16 = 2;
/// A host on the LAN, and a server beyond the providers.
const HOST: &str = "2001:db8:1::7";
const FAR: &str = "2001:db8:ffff::1";

/// A router with a LAN and two uplinks. The LAN has 2001:db8:1::/64 and fd00:1::/64.
struct Edge(SingleNode);

fn uplink() -> InterfaceConfig {
    InterfaceConfig { uplink: Some(UplinkConfig::default()), ..interface("fe80::1") }
}

fn edge_config() -> StackConfig {
    router([interface("fe80::1 2001:db8:1::1/64 fd00:1::1/64"), uplink(), uplink()])
}

fn id(interface: u16) -> InterfaceId {
    InterfaceId(interface.into())
}

impl Edge {
    fn new() -> Self {
        Self(SingleNode::new(edge_config()))
    }

    /// Returns a router whose uplinks both have a default router.
    fn connected(config: StackConfig) -> Self {
        let mut edge = Self(SingleNode::new(config));
        edge.advertise(FIRST, 1800, &[]);
        edge.advertise(SECOND, 1800, &[]);
        edge
    }

    /// Returns the provider's router on an uplink.
    fn provider(&self, uplink: u16) -> Peer {
        self.peer_on(uplink, &format!("fe80::a{uplink}"))
    }

    fn advertise(&mut self, uplink: u16, lifetime: u32, options: &[NdOption]) {
        self.advertise_as(uplink, self.provider(uplink), Peer::router_header(lifetime), options);
    }

    fn advertise_as(
        &mut self,
        uplink: u16,
        router: Peer,
        header: RouterAdvertisement,
        options: &[NdOption],
    ) {
        self.receive_on(uplink, router.advertise_router(header, options));
        self.run(millis(200));
    }

    /// Passes the router an Echo Request on `ingress`, and returns what it sent immediately.
    fn forward_from(&mut self, ingress: u16, source: &str, destination: &str) -> Traffic {
        let frame = self.peer_on(ingress, source).echo(ip(destination), &[]);
        self.receive_on(ingress, frame)
    }

    /// Returns the interface by which a packet from the LAN leaves, if it leaves immediately.
    fn egress(&mut self, source: &str, destination: &str) -> Option<u16> {
        self.forward_from(LAN, source, destination).of(ECHO_REQUEST).first().map(|it| it.interface)
    }

    /// Returns whether the fast path forwards a packet from the LAN.
    fn takes_fast_path(&mut self, source: &str, destination: &str) -> bool {
        let topic = Topic::Traces(CaptureFilter::default());
        let mut subscription = self.stack(self.id).subscribe(topic, None);
        self.forward_from(LAN, source, destination);
        std::iter::from_fn(|| subscription.take())
            .any(|record| matches!(record, Record::PacketTrace(it) if it.fast))
    }

    /// Advances the clock, while the providers on the uplinks `answering` answer solicitations.
    fn run_with(&mut self, seconds: u64, answering: &[u16]) {
        for _ in 0..2 * seconds {
            let traffic = self.watch(millis(500));
            for &uplink in answering {
                let provider = self.provider(uplink);
                if !traffic.soliciting(provider.address).is_empty() {
                    self.receive_on(
                        uplink,
                        provider.advertise(ip("fe80::1"), "RSO", Some(provider.mac)),
                    );
                }
            }
        }
    }

    fn routes(&self) -> Vec<report::Route> {
        self.stack(self.id).routes(self.now(), &RouteSelector::default(), None, usize::MAX)
    }

    fn route(&self, prefix: &str) -> Option<report::Route> {
        self.routes().into_iter().find(|route| route.prefix == parse(prefix))
    }

    fn has_default_route(&self) -> bool {
        self.stack(self.id).has_default_route()
    }
}

impl Deref for Edge {
    type Target = SingleNode;

    fn deref(&self) -> &SingleNode {
        &self.0
    }
}

impl DerefMut for Edge {
    fn deref_mut(&mut self) -> &mut SingleNode {
        &mut self.0
    }
}
