//! What all the workers of one node share, and how it is changed from outside.

mod configure;
mod explain;
mod inspect;

use std::{net::Ipv6Addr, sync::Arc};

use configure::InterfaceSeeds;
pub use inspect::{InterfaceSummary, Sizes};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    base::time::Instant,
    config::{InterfaceId, Role, Secret, StackConfig},
    interface::LinkState,
    ip::IpState,
    link::RuntimeHooks,
    pipeline::Pipeline,
    trace::{Subscription, Topic, Transit, explanation::Explanation},
    transport::Transport,
};

/// How many neighbours are listed or flushed before workers get a turn at the lock.
const PAGE: usize = 256;

/// What a stack needs beside its configuration.
pub struct Setup {
    /// The device of each interface.
    pub devices: Vec<DeviceSetup>,
    /// How many pipelines there will be.
    pub workers: usize,
    /// The source of all its randomness.
    pub seed: [u8; 32],
    /// Whom it wakes and informs.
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
    seeds: Mutex<InterfaceSeeds>,
}

impl Stack {
    /// Returns a stack that has only its connected routes. Interfaces whose links are up start
    /// Duplicate Address Detection at `now`.
    pub fn new(config: StackConfig, setup: Setup, now: Instant) -> Self {
        let StackConfig { role, interfaces, services, icmp, limits, secret } = config;
        let mut rng = StdRng::from_seed(setup.seed);
        let secret = secret.unwrap_or_else(|| Secret(rng.random::<[u8; 32]>().to_vec()));
        let ip = Arc::new(IpState::new(setup.workers, setup.hooks, icmp, limits, &mut rng));
        let stack = Self {
            transport: Arc::new(Transport::new(ip.clone(), services, rng.random())),
            ip,
            role: Mutex::new(role),
            seeds: Mutex::new(InterfaceSeeds { rng, secret }),
        };
        for (config, device) in interfaces.into_iter().zip(setup.devices) {
            stack.add_interface(now, config, device);
        }
        stack.connect_routes(now);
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
    pub fn explain_own(
        &self,
        now: Instant,
        source: Option<Ipv6Addr>,
        destination: Ipv6Addr,
        zone: Option<InterfaceId>,
    ) -> Explanation {
        explain::local(self, now, source, destination, zone)
    }

    /// Explains what would happen to a received packet.
    pub fn explain_transit(&self, now: Instant, transit: Transit) -> Explanation {
        explain::transit(self, now, transit)
    }
}
