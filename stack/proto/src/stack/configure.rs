//! Adding, changing and removing interfaces.

use std::{collections::BTreeMap, net::Ipv6Addr, sync::Arc};

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{DeviceSetup, PAGE, Stack};
use crate::{
    address::Addresses,
    base::{log_limit::LogLimit, time::Instant},
    config::{InterfaceConfig, InterfaceId, Role, Secret},
    counters::Counters,
    interface::{Interface, Link, LinkState},
    link::{AdjacencyTable, Context, FastPathState, Variables},
    report::{AddressOrigin, NeighborState},
    route::{Action, NextHopGroup, Route, TableError, Target},
    wire::{InterfaceAddress, Mac, Prefix},
};

/// The limit on each interface's log lines, for each level.
const LOG_PERIOD: std::time::Duration = std::time::Duration::from_secs(5);
const LOG_BURST: u32 = 30;

/// What new interfaces are made from.
pub(super) struct InterfaceSeeds {
    pub rng: StdRng,
    pub secret: Secret,
}

impl Stack {
    /// Brings the connected routes into line with the interfaces' addresses. Call it after
    /// [`RuntimeHooks::changed`], on a thread that may wait: workers never touch the table.
    pub fn connect_routes(&self, now: Instant) {
        use AddressOrigin::*;
        // Only the fast lane needs routes to the addresses that the node made itself.
        let forwards = self.ip.interfaces.iter().any(|interface| !interface.fast_path.is_host());
        let seeds: &[_] =
            if forwards { &[Static, Anycast, Slaac, Temporary] } else { &[Static, Anycast] };
        let mut routes = self.ip.routes.lock();
        let mut wanted = BTreeMap::new();
        for interface in self.ip.interfaces.iter() {
            let addresses = &interface.read().addresses;
            for prefix in addresses.prefixes_of(Static) {
                wanted.entry(prefix).or_insert(Action::Route(Target::OnLink(interface.id)));
            }
            for own in seeds.iter().flat_map(|origin| addresses.claimed(*origin)) {
                wanted.insert(Prefix::host(own), Action::Local(interface.id));
            }
        }
        routes.set_connected(&self.ip.interfaces, now, wanted);
        self.ip.shared.paths_changed();
    }

    /// Follows a device.
    pub fn set_link(&self, now: Instant, interface: InterfaceId, state: LinkState) {
        self.ip.change(now, interface, |link| link.set_state(state));
    }

    /// Becomes a host or a router.
    pub fn set_role(&self, now: Instant, role: Role) {
        let mut current = self.role.lock();
        *current = role;
        for interface in self.ip.interfaces.iter() {
            self.ip.change(now, interface.id, |link| link.set_role(role));
        }
        self.connect_routes(now);
    }

    /// Adds all of `routes` or none. Each replaces an earlier one with its prefix. One for a
    /// connected prefix takes effect when that is gone.
    pub fn add_routes(&self, now: Instant, routes: Vec<Route>) -> Result<(), TableError> {
        self.ip.routes.lock().insert(&self.ip.interfaces, now, routes)?;
        self.ip.shared.paths_changed();
        Ok(())
    }

    /// Takes from `routes` those that the table has just so, and checks that the rest would fit.
    pub fn keep_new_routes(&self, routes: &mut Vec<Route>) -> Result<(), TableError> {
        self.ip.routes.lock().keep_new(routes)
    }

    /// Removes the route with exactly this prefix.
    pub fn remove_route(&self, now: Instant, prefix: Prefix) -> Result<(), TableError> {
        self.ip.routes.lock().remove(&self.ip.interfaces, now, prefix)?;
        self.ip.shared.paths_changed();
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
            self.ip.change(now, interface, |link| link.addresses.add_static(&mut link.cx, address));
        self.connect_routes(now);
        added
    }

    /// Removes a unicast address other than the link-local one. Says whether there was one.
    pub fn remove_address(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        let removed = self
            .ip
            .change(now, interface, |link| link.addresses.remove_unicast(&mut link.cx, address));
        self.connect_routes(now);
        removed
    }

    /// Changes the link-local address, once the new one is known to be unique.
    pub fn set_link_local(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) {
        self.ip.change(now, interface, |link| link.set_link_local(address));
    }

    /// Adds a static neighbour. Says whether there was room.
    pub fn add_neighbor(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: Ipv6Addr,
        mac: Mac,
    ) -> bool {
        self.ip
            .change(now, interface, |link| link.nd.neighbors.add_static(&mut link.cx, address, mac))
    }

    /// Removes a neighbour, static or not. Says whether there was one.
    pub fn remove_neighbor(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        self.ip.change(now, interface, |link| link.nd.neighbors.remove(&mut link.cx, address))
    }

    /// Removes the neighbours that are not static, and says how many.
    pub fn flush_neighbors(&self, now: Instant, interface: InterfaceId) -> usize {
        let mut learned = self.neighbors(now, interface);
        learned.retain(|neighbor| neighbor.state != NeighborState::Static);
        for page in learned.chunks(PAGE) {
            self.ip.change(now, interface, |link| {
                page.iter().for_each(|it| _ = link.nd.neighbors.remove(&mut link.cx, it.address));
            });
        }
        learned.len()
    }

    /// Sets the kernel's route for each prefix, or removes it. No prefix may be given twice.
    ///
    /// Says how many routes found no room. Their prefixes are left with no route of the kernel's.
    pub fn set_kernel_routes(&self, now: Instant, routes: Vec<(Prefix, Option<Target>)>) -> usize {
        let refused = self.ip.routes.lock().set_kernel(&self.ip.interfaces, now, routes);
        self.ip.shared.paths_changed();
        refused
    }

    /// The name of each interface that the node has ever had, in the order of their ids.
    pub fn interface_places(&self) -> impl Iterator<Item = &str> {
        self.ip.interfaces.with_removed().map(|interface| &*interface.name)
    }

    /// Adds an interface whose name no present one has. It gets the id that this name had before,
    /// or else the next one. Call [`Self::connect_routes`] afterwards.
    ///
    /// # Panics
    /// If [`MAX_INTERFACES`](crate::config::MAX_INTERFACES) other names have been used.
    pub fn add_interface(
        &self,
        now: Instant,
        config: InterfaceConfig,
        device: DeviceSetup,
    ) -> InterfaceId {
        let (role, mut seeds) = (self.role.lock(), self.seeds.lock());
        if let Some(former) = self.ip.interfaces.with_removed().find(|it| it.name == config.name) {
            former.reconfigure(now, config, *role);
            self.ip.change(now, former.id, |link| link.resume(device.link.mac));
            former.set_removed(false);
            self.set_device(now, former.id, device);
            return former.id;
        }
        let InterfaceSeeds { rng, secret } = &mut *seeds;
        let id = InterfaceId(self.interface_places().count() as u16);
        let role = config.role_in(*role);
        let cx = Context {
            id,
            limits: self.ip.limits,
            shared: self.ip.shared.clone(),
            fast_path: Arc::new(FastPathState::new(AdjacencyTable::new(
                self.ip.limits.neighbors,
                rng.random(),
            ))),
            counters: Counters::new(0),
            now,
            rng: StdRng::from_rng(rng),
            role,
            mac: device.link.mac,
            up: false,
            device_mtu: 0,
            variables: Variables::new(&config, role),
            link_local: None,
            source: None,
            outputs: Vec::new(),
            unaddressed: Vec::new(),
            sequence: 0,
            log_limits: [(); 2].map(|()| LogLimit::new(LOG_BURST, LOG_PERIOD)),
            config: Arc::new(config),
        };
        self.ip.interfaces.push(Interface::new(Link::new(cx, Addresses::new(secret.clone()))));
        self.set_device(now, id, device);
        id
    }

    /// Gives an interface another device.
    pub fn set_device(&self, now: Instant, id: InterfaceId, device: DeviceSetup) {
        self.ip.interface(id).set_offloaded_checksums(device.offloaded_checksums);
        self.set_link(now, id, device.link);
    }

    /// Brings an interface into line with `config`, and keeps all that this does not touch. Call
    /// [`Self::connect_routes`] afterwards.
    pub fn reconfigure(&self, now: Instant, id: InterfaceId, config: InterfaceConfig) {
        self.ip.interface(id).reconfigure(now, config, *self.role.lock());
        self.ip.shared.hooks.wake(0);
    }

    /// Removes an interface, with its addresses, its neighbours and the routes that have no other
    /// way out. Its final advertisement leaves at the next poll.
    pub fn remove_interface(&self, now: Instant, id: InterfaceId) {
        let interface = self.ip.interface(id);
        interface.set_removed(true);
        self.ip.change(now, id, Link::retire);
        for neighbor in self.neighbors(now, id) {
            self.remove_neighbor(now, id, neighbor.address);
        }
        self.connect_routes(now);
        let mut last = None;
        while let Some(stranded) = self.stranded_routes(&mut last) {
            // Whoever removed one meanwhile has done the job.
            stranded.into_iter().for_each(|prefix| _ = self.remove_route(now, prefix));
        }
    }

    /// Of the page of routes after `last`, those that lead only to removed interfaces.
    fn stranded_routes(&self, last: &mut Option<Prefix>) -> Option<Vec<Prefix>> {
        let is_removed = |id| self.ip.interface(id).is_removed();
        let is_stranded = |hop: &NextHopGroup| match hop {
            NextHopGroup::OnLink(id) => is_removed(*id),
            NextHopGroup::Gateway(gateway) => is_removed(gateway.interface),
            NextHopGroup::Ecmp(paths) => {
                paths.iter().all(|(gateway, _)| is_removed(gateway.interface))
            }
            _ => false,
        };
        let routes = self.ip.routes.lock();
        let page: Vec<_> = routes.iter_after(*last).take(16 * PAGE).collect();
        *last = Some(page.last()?.0);
        Some(page.into_iter().filter(|(_, hop)| is_stranded(hop)).map(|it| it.0).collect())
    }
}
