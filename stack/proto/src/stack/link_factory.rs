//! Creates the protocol state of a new interface.

use std::{sync::Arc, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    address::Addresses,
    base::{log_limit::LogLimit, time::Instant},
    config::{InterfaceConfig, InterfaceId, Limits, Role, Secret},
    counters::Counters,
    interface::Link,
    link::{AdjacencyTable, Context, FastPathState, SharedState, Variables},
    wire::Mac,
};

/// The rate limit on each interface's log lines, for each level.
const LOG_PERIOD: Duration = Duration::from_secs(5);
const LOG_BURST: u32 = 30;

/// What all the links of a node are created from.
pub(super) struct LinkFactory {
    pub rng: StdRng,
    /// The key for stable private addresses (RFC 7217).
    pub secret: Secret,
    pub limits: Limits,
    pub shared: Arc<SharedState>,
}

impl LinkFactory {
    /// Returns a link that is down. `fast_path` is that of the slot, if the slot is being reused.
    pub fn create(
        &mut self,
        now: Instant,
        id: InterfaceId,
        config: InterfaceConfig,
        (node_role, mac): (Role, Mac),
        fast_path: Option<Arc<FastPathState>>,
    ) -> Link {
        let neighbors = AdjacencyTable::new(self.limits.neighbors, self.rng.random());
        let role = config.role_in(node_role);
        let cx = Context {
            id,
            limits: self.limits,
            shared: self.shared.clone(),
            fast_path: fast_path.unwrap_or_else(|| Arc::new(FastPathState::new(neighbors))),
            counters: Counters::for_interface(),
            now,
            rng: StdRng::from_rng(&mut self.rng),
            role,
            mac,
            up: false,
            device_mtu: 0,
            variables: Variables::new(&config, role),
            inherited: Arc::default(),
            link_local: None,
            source: None,
            outputs: Vec::new(),
            unaddressed: Vec::new(),
            sequence: 0,
            log_limits: [(); 2].map(|()| LogLimit::new(LOG_BURST, LOG_PERIOD)),
            config: Arc::new(config),
        };
        Link::new(cx, Addresses::new(self.secret.clone()))
    }

    /// Returns the link of [`InterfaceId::NONE`], which never comes up.
    pub fn placeholder(&self, now: Instant) -> Link {
        // It needs no randomness, and takes none from the interfaces.
        let (rng, shared) = (StdRng::seed_from_u64(0), self.shared.clone());
        let mut factory = Self { rng, shared, secret: self.secret.clone(), limits: self.limits };
        let config = InterfaceConfig { name: "(none)".into(), ..InterfaceConfig::default() };
        factory.create(now, InterfaceId::NONE, config, (Role::Router, Mac([0; 6])), None)
    }
}
