//! What all the workers of one node share, and how it is changed from outside.

mod inspect;
mod interfaces;

use std::{collections::BTreeMap, net::Ipv6Addr, sync::Arc};

pub use inspect::{InterfaceSummary, Sizes};
use interfaces::Origins;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::{
    address::Usable,
    config::{
        IcmpConfig, InterfaceId, Limits, MAX_INTERFACES, Role, Secret, Services, StackConfig,
    },
    counters::Counters,
    fragment::Reassembler,
    interface::{Interface, Interfaces, Link, LinkState},
    nd::destination::DestinationCache,
    report::{AddressOrigin, NeighborState},
    route::{Action, Route, RouteTable, TableError, Target},
    schedule::Timed,
    signals::{RuntimeHooks, Signals},
    time::Instant,
    transport::Transport,
    wire::{InterfaceAddress, Mac, Prefix},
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

/// One node's IPv6. Each worker drives it through a [`Pipeline`](crate::Pipeline).
///
/// Locks are taken in this order: the routes, one socket or connection, one interface, a mailbox.
pub struct Stack {
    pub(crate) interfaces: Interfaces,
    pub(crate) routes: Mutex<RouteTable>,
    pub(crate) workers: Box<[WorkerSlot]>,
    pub(crate) signals: Arc<Signals>,
    pub(crate) reassembler: Timed<Reassembler>,
    pub(crate) transport: Transport,
    pub(crate) flow_key: [u64; 2],
    pub(crate) services: Services,
    pub(crate) icmp: IcmpConfig,
    pub(crate) limits: Limits,
    role: Mutex<Role>,
    origins: Mutex<Origins>,
}

/// The part of a worker's state that others read.
pub(crate) struct WorkerSlot {
    pub counters: Counters,
    pub destinations: Mutex<DestinationCache>,
    pub seed: [u8; 32],
}

impl Stack {
    /// A stack with only its connected routes. Interfaces whose links are up start at `now`.
    pub fn new(config: StackConfig, setup: Setup, now: Instant) -> Self {
        let StackConfig { role, interfaces, services, icmp, limits, secret } = config;
        let mut rng = StdRng::from_seed(setup.seed);
        let secret = secret.unwrap_or_else(|| Secret(rng.random::<[u8; 32]>().to_vec()));
        let signals = Arc::new(Signals::new(setup.hooks, setup.workers));
        let worker = |_| WorkerSlot {
            counters: Counters::new(MAX_INTERFACES),
            destinations: Mutex::default(),
            seed: rng.random(),
        };
        let stack = Self {
            workers: (0..setup.workers).map(worker).collect(),
            interfaces: Interfaces::new(),
            routes: Mutex::new(RouteTable::new()),
            signals,
            reassembler: Timed::new(Reassembler::default()),
            flow_key: rng.random(),
            transport: Transport::new(setup.workers, &limits, rng.random()),
            services,
            icmp,
            limits,
            role: Mutex::new(role),
            origins: Mutex::new(Origins { rng, secret }),
        };
        for (config, device) in interfaces.into_iter().zip(setup.devices) {
            stack.add_interface(now, config, device);
        }
        stack.connect_routes(now);
        stack
    }

    #[inline]
    pub(crate) fn interface(&self, id: InterfaceId) -> &Interface {
        &self.interfaces[id.index()]
    }

    /// The node's own entry for `address`, as a packet from `ingress` would mean it.
    pub(crate) fn own_address(&self, address: Ipv6Addr, ingress: InterfaceId) -> Option<Usable> {
        let elsewhere = || self.interfaces.iter().find_map(|it| it.published.address(address));
        let here = self.interface(ingress).published.address(address);
        if address.is_unicast_link_local() { here } else { here.or_else(elsewhere) }
    }

    /// Changes an interface from outside the workers, and has one of them follow up.
    pub(crate) fn change<R>(
        &self,
        now: Instant,
        id: InterfaceId,
        change: impl FnOnce(&mut Link) -> R,
    ) -> R {
        let result = self.interface(id).change(now, change);
        self.signals.hooks.wake(0);
        result
    }

    /// Brings the connected routes into line with the interfaces' addresses. Call it after
    /// [`RuntimeHooks::changed`], on a thread that may wait: workers never touch the table.
    pub fn connect_routes(&self, now: Instant) {
        use AddressOrigin::*;
        // Only the fast lane needs routes to the addresses that the node made itself.
        let forwards = self.interfaces.iter().any(|interface| !interface.published.is_host());
        let origins: &[_] =
            if forwards { &[Static, Anycast, Slaac, Temporary] } else { &[Static, Anycast] };
        let mut routes = self.routes.lock();
        let mut wanted = BTreeMap::new();
        for interface in self.interfaces.iter() {
            let addresses = &interface.read().addresses;
            for prefix in addresses.prefixes_of(Static) {
                wanted.entry(prefix).or_insert(Action::Route(Target::OnLink(interface.id)));
            }
            for own in origins.iter().flat_map(|origin| addresses.claimed(*origin)) {
                wanted.insert(Prefix::host(own), Action::Local(interface.id));
            }
        }
        routes.set_connected(&self.interfaces, now, wanted);
        self.signals.paths_changed();
    }

    /// Follows a device.
    pub fn set_link(&self, now: Instant, interface: InterfaceId, state: LinkState) {
        self.change(now, interface, |link| link.set_state(state));
    }

    /// Becomes a host or a router.
    pub fn set_role(&self, now: Instant, role: Role) {
        let mut current = self.role.lock();
        *current = role;
        for interface in self.interfaces.iter() {
            self.change(now, interface.id, |link| link.set_role(role));
        }
        self.connect_routes(now);
    }

    /// Adds all of `routes` or none. Each replaces an earlier one with its prefix. One for a
    /// connected prefix takes effect when that is gone.
    pub fn add_routes(&self, now: Instant, routes: Vec<Route>) -> Result<(), TableError> {
        self.routes.lock().insert(&self.interfaces, now, routes)?;
        self.signals.paths_changed();
        Ok(())
    }

    /// Takes from `routes` those that the table has just so, and checks that the rest would fit.
    pub fn keep_new_routes(&self, routes: &mut Vec<Route>) -> Result<(), TableError> {
        self.routes.lock().keep_new(routes)
    }

    /// Removes the route with exactly this prefix.
    pub fn remove_route(&self, now: Instant, prefix: Prefix) -> Result<(), TableError> {
        self.routes.lock().remove(&self.interfaces, now, prefix)?;
        self.signals.paths_changed();
        Ok(())
    }

    /// Adds a unicast address. Says whether there was room.
    pub fn add_address(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: InterfaceAddress,
    ) -> bool {
        let added =
            self.change(now, interface, |link| link.addresses.add_static(&mut link.cx, address));
        self.connect_routes(now);
        added
    }

    /// Removes a unicast address other than the link-local one. Says whether there was one.
    pub fn remove_address(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        let removed = self
            .change(now, interface, |link| link.addresses.remove_unicast(&mut link.cx, address));
        self.connect_routes(now);
        removed
    }

    /// Changes the link-local address, once the new one is known to be unique.
    pub fn set_link_local(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) {
        self.change(now, interface, |link| link.set_link_local(address));
    }

    /// Adds a static neighbour. Says whether there was room.
    pub fn add_neighbor(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: Ipv6Addr,
        mac: Mac,
    ) -> bool {
        self.change(now, interface, |link| link.neighbors.add_static(&mut link.cx, address, mac))
    }

    /// Removes a neighbour, static or not. Says whether there was one.
    pub fn remove_neighbor(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        self.change(now, interface, |link| link.neighbors.remove(&mut link.cx, address))
    }

    /// Removes the neighbours that are not static, and says how many.
    pub fn flush_neighbors(&self, now: Instant, interface: InterfaceId) -> usize {
        let mut learned = self.neighbors(now, interface);
        learned.retain(|neighbor| neighbor.state != NeighborState::Static);
        for page in learned.chunks(PAGE) {
            self.change(now, interface, |link| {
                page.iter().for_each(|it| _ = link.neighbors.remove(&mut link.cx, it.address));
            });
        }
        learned.len()
    }
}
