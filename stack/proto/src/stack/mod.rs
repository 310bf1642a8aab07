//! The stack of one node, with the calls that configure and inspect it.

mod configure;
mod connected_routes;
mod conntrack;
mod dhcp;
mod edge;
mod explain;
mod explain_filter;
mod filter;
mod inspect;
mod link_factory;
mod node_addresses;
mod routes;
mod uplinks;

use std::{net::Ipv6Addr, sync::Arc};

use connected_routes::ConnectedRoutes;
use edge::Edge;
pub use edge::{Downtime, SavedState};
pub use inspect::{InterfaceSummary, Sizes};
use link_factory::LinkFactory;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    base::time::Instant,
    config::{InterfaceId, Role, Secret, StackConfig},
    interface::LinkState,
    ip::IpState,
    link::{RuntimeHooks, SharedState},
    pipeline::Pipeline,
    trace::{
        Subscription, Topic, Transit,
        explanation::{Content, Explanation},
    },
    transport::Transport,
};

/// The most neighbors that are listed or flushed before the lock is released for the workers.
const PAGE: usize = 256;

/// What a stack needs in addition to its configuration.
pub struct Setup {
    /// The device of each interface.
    pub devices: Vec<DeviceSetup>,
    /// The number of workers, each of which gets a pipeline.
    pub workers: usize,
    /// The source of all its randomness.
    pub seed: [u8; 32],
    /// The callbacks through which it wakes workers and reports changes.
    pub hooks: Arc<dyn RuntimeHooks>,
}

/// An interface's device.
#[derive(Debug, Clone, Copy)]
pub struct DeviceSetup {
    /// Its link.
    pub link: LinkState,
    /// Whether TCP and UDP checksums can arrive unfinished on it.
    pub offloaded_checksums: bool,
}

/// One node's IPv6 stack, as the runtime and the tools see it.
///
/// The state lives in the layers below. This type only puts them together, and offers the calls
/// that change them (in `configure`) and report on them (in `inspect`).
pub struct Stack {
    ip: Arc<IpState>,
    transport: Arc<Transport>,
    role: Mutex<Role>,
    link_factory: Mutex<LinkFactory>,
    connected_routes: Mutex<ConnectedRoutes>,
    edge: Edge,
    uplink_routes: Mutex<uplinks::UplinkRoutes>,
}

impl Stack {
    /// Returns a stack that has only its connected routes. Interfaces whose links are up start
    /// Duplicate Address Detection at `now`.
    pub fn new(config: StackConfig, setup: Setup, now: Instant) -> Self {
        let StackConfig { role, addresses, interfaces, services, icmp, limits, secret } = config;
        let mut rng = StdRng::from_seed(setup.seed);
        let secret = secret.unwrap_or_else(|| Secret(rng.random::<[u8; 32]>().to_vec()));
        let shared = Arc::new(SharedState::new(setup.hooks, setup.workers));
        let mut factory = LinkFactory { rng, secret, limits, shared };
        let ip = Arc::new(IpState::new(factory.placeholder(now), icmp, limits, &mut factory.rng));
        let stack = Self {
            transport: Arc::new(Transport::new(ip.clone(), services, factory.rng.random())),
            ip,
            role: Mutex::new(role),
            link_factory: Mutex::new(factory),
            connected_routes: Mutex::default(),
            edge: Edge::new(now),
            uplink_routes: Mutex::default(),
        };
        for ((id, config), device) in (0..).zip(interfaces).zip(setup.devices) {
            stack.add_interface_as(now, InterfaceId(id), config, device);
        }
        stack.set_node_addresses(now, &addresses);
        stack.reconcile_interfaces(now);
        stack
    }

    /// Makes the pipeline of `worker`. Call it exactly once for each worker.
    pub fn pipeline(&self, worker: usize) -> Pipeline {
        Pipeline::new(self.transport.clone(), worker)
    }

    /// Returns the transport layer, on which sockets and kernel interfaces are opened.
    pub fn transport(&self) -> &Arc<Transport> {
        &self.transport
    }

    /// Starts to collect records on `topic`: `count` of them, or without a limit.
    pub fn subscribe(&self, topic: Topic, count: Option<u64>) -> Subscription {
        self.ip.shared.subscriptions.subscribe(topic, count)
    }

    /// Explains what would happen to a locally originated packet. Without a `source`, source
    /// address selection chooses one.
    pub fn explain_local(
        &self,
        now: Instant,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        zone: Option<InterfaceId>,
    ) -> Explanation {
        self.explain_local_with(now, source, destination, zone, Content::default())
    }

    /// Like [`Self::explain_local`], for a packet with this protocol and these ports.
    pub fn explain_local_with(
        &self,
        now: Instant,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        zone: Option<InterfaceId>,
        content: Content,
    ) -> Explanation {
        self.with_vlans(explain::local(self, now, source, destination, zone, content))
    }

    /// Explains what would happen to a received packet.
    pub fn explain_transit(&self, now: Instant, transit: Transit) -> Explanation {
        self.with_vlans(explain::transit(self, now, transit))
    }

    fn with_vlans(&self, mut explanation: Explanation) -> Explanation {
        let vlan_of = |name: &str| self.vlan(self.interface_id(name)?);
        explanation.ingress_vlan = explanation.ingress.as_deref().and_then(vlan_of);
        explanation.egress_vlan =
            explanation.next_hop.as_ref().and_then(|it| vlan_of(&it.interface));
        explanation
    }
}
