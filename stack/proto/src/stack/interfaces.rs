//! Adding, changing and removing interfaces.

use std::sync::Arc;

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{DeviceSetup, PAGE, Stack};
use crate::{
    address::Addresses,
    config::{InterfaceConfig, InterfaceId, Secret},
    counters::Counters,
    interface::{Context, Interface, Link, Published},
    log_limit::LogLimit,
    nd::{Variables, neighbor::Index},
    route::Hop,
    time::Instant,
    wire::Prefix,
};

/// The limit on each interface's log lines, for each level.
const LOG_PERIOD: std::time::Duration = std::time::Duration::from_secs(5);
const LOG_BURST: u32 = 30;

/// What new interfaces are made from.
pub(super) struct Origins {
    pub rng: StdRng,
    pub secret: Secret,
}

impl Stack {
    /// The name of each interface that the node has ever had, in the order of their ids.
    pub fn interface_places(&self) -> impl Iterator<Item = &str> {
        self.interfaces.with_removed().map(|interface| &*interface.name)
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
        let (role, mut origins) = (self.role.lock(), self.origins.lock());
        if let Some(former) = self.interfaces.with_removed().find(|it| it.name == config.name) {
            former.reconfigure(now, config, *role);
            self.change(now, former.id, |link| link.resume(device.link.mac));
            former.set_removed(false);
            self.set_device(now, former.id, device);
            return former.id;
        }
        let Origins { rng, secret } = &mut *origins;
        let id = InterfaceId(self.interface_places().count() as u16);
        let role = config.role_in(*role);
        let cx = Context {
            id,
            limits: self.limits,
            signals: self.signals.clone(),
            published: Arc::new(Published::new(Index::new(self.limits.neighbors, rng.random()))),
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
        self.interfaces.push(Interface::new(Link::new(cx, Addresses::new(secret.clone()))));
        self.set_device(now, id, device);
        id
    }

    /// Gives an interface another device.
    pub fn set_device(&self, now: Instant, id: InterfaceId, device: DeviceSetup) {
        self.interface(id).set_offloaded_checksums(device.offloaded_checksums);
        self.set_link(now, id, device.link);
    }

    /// Brings an interface into line with `config`, and keeps all that this does not touch. Call
    /// [`Self::connect_routes`] afterwards.
    pub fn reconfigure(&self, now: Instant, id: InterfaceId, config: InterfaceConfig) {
        self.interface(id).reconfigure(now, config, *self.role.lock());
        self.signals.hooks.wake(0);
    }

    /// Removes an interface, with its addresses, its neighbours and the routes that have no other
    /// way out. Its final advertisement leaves at the next poll.
    pub fn remove_interface(&self, now: Instant, id: InterfaceId) {
        let interface = self.interface(id);
        interface.set_removed(true);
        self.change(now, id, Link::retire);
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
        let is_removed = |id| self.interface(id).is_removed();
        let is_stranded = |hop: &Hop| match hop {
            Hop::OnLink(id) => is_removed(*id),
            Hop::Gateway(gateway) => is_removed(gateway.interface),
            Hop::Paths(paths) => paths.iter().all(|(gateway, _)| is_removed(gateway.interface)),
            _ => false,
        };
        let routes = self.routes.lock();
        let page: Vec<_> = routes.iter_after(*last).take(16 * PAGE).collect();
        *last = Some(page.last()?.0);
        Some(page.into_iter().filter(|(_, hop)| is_stranded(hop)).map(|it| it.0).collect())
    }
}
