//! The calls that change a running stack: its interfaces, addresses, neighbors and routes.

use std::net::Ipv6Addr;

use super::{DeviceSetup, PAGE, Stack};
use crate::{
    base::time::Instant,
    config::{InterfaceConfig, InterfaceId, Role},
    interface::{Link, LinkState},
    report::NeighborState,
    wire::{InterfaceAddress, Mac},
};

impl Stack {
    /// Updates the connected routes of the interfaces that have changed. Call it after
    /// [`RuntimeHooks::changed`](crate::RuntimeHooks::changed), on a thread that may block, because
    /// workers never change the routing table.
    pub fn reconcile_interfaces(&self, now: Instant) {
        let mut connected = self.connected_routes.lock();
        let mut slots = std::mem::take(&mut *self.ip.shared.changed_for_routes.lock());
        self.follow_uplinks(now, &slots);
        self.reconcile_edge(now, &mut slots);
        self.change_routes(|rib, interfaces| connected.update(rib, interfaces, now, slots));
    }

    /// Applies a change of the device's link state.
    pub fn set_link(&self, now: Instant, interface: InterfaceId, state: LinkState) {
        self.ip.change(now, interface, |link| link.set_state(state));
    }

    /// Makes the node a host or a router.
    pub fn set_role(&self, now: Instant, role: Role) {
        let mut current = self.role.lock();
        *current = role;
        for interface in self.ip.interfaces.iter() {
            self.ip.change(now, interface.id(), |link| link.set_role(role));
        }
        self.reconcile_interfaces(now);
    }

    /// Adds a unicast address. Returns false if there is no room.
    pub fn add_address(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: InterfaceAddress,
    ) -> bool {
        self.add_address_with(now, interface, address, true)
    }

    /// Like [`Self::add_address`]. Unless `with_dad`, Duplicate Address Detection is skipped.
    pub fn add_address_with(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: InterfaceAddress,
        with_dad: bool,
    ) -> bool {
        let added = self.ip.change(now, interface, |link| {
            link.addresses.add_static_with(&mut link.cx, address, with_dad)
        });
        self.reconcile_interfaces(now);
        added
    }

    /// Removes a unicast address other than the link-local one. Returns whether it existed.
    pub fn remove_address(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        let removed = self
            .ip
            .change(now, interface, |link| link.addresses.remove_unicast(&mut link.cx, address));
        self.reconcile_interfaces(now);
        removed
    }

    /// Changes the link-local address, once the new one has passed Duplicate Address Detection.
    pub fn set_link_local(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) {
        self.ip.change(now, interface, |link| link.set_link_local(address));
    }

    /// Adds a static neighbor. Returns false if there is no room.
    pub fn add_neighbor(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: Ipv6Addr,
        mac: Mac,
    ) -> bool {
        self.ip.change(now, interface, |link| {
            link.nd.neighbors.add_static(&mut link.cx, address, mac, false)
        })
    }

    /// Adds a static neighbor of the configuration. This cannot fail, so that a reload is never
    /// applied in part. The caller must have checked the number of static neighbors.
    pub fn set_configured_neighbor(
        &self,
        now: Instant,
        interface: InterfaceId,
        address: Ipv6Addr,
        mac: Mac,
    ) {
        self.ip.change(now, interface, |link| {
            link.nd.neighbors.add_static(&mut link.cx, address, mac, true)
        });
    }

    /// Removes a neighbor, static or not. Returns whether it existed.
    pub fn remove_neighbor(&self, now: Instant, interface: InterfaceId, address: Ipv6Addr) -> bool {
        self.ip.change(now, interface, |link| link.nd.neighbors.remove(&mut link.cx, address))
    }

    /// Removes the neighbors that are not static, and returns their number.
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

    /// Returns the id of each of `names`: the one that it has, or else the one to pass to
    /// [`Self::add_interface_as`]. The new interfaces must be added in this order.
    ///
    /// # Panics
    /// If there are more than [`MAX_INTERFACES`](crate::config::MAX_INTERFACES) names or interfaces.
    pub fn plan_ids<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Vec<InterfaceId> {
        self.ip.interfaces.plan_ids(names.into_iter())
    }

    /// Adds an interface whose name is not in use, and returns its id. Call
    /// [`Self::reconcile_interfaces`] afterwards.
    pub fn add_interface(
        &self,
        now: Instant,
        config: InterfaceConfig,
        device: DeviceSetup,
    ) -> InterfaceId {
        let id = self.plan_ids([&*config.name])[0];
        self.add_interface_as(now, id, config, device);
        id
    }

    /// Like [`Self::add_interface`], with an id from [`Self::plan_ids`]. If the id reuses a slot,
    /// every worker must have finished a batch since the slot's last interface was removed.
    pub fn add_interface_as(
        &self,
        now: Instant,
        id: InterfaceId,
        config: InterfaceConfig,
        device: DeviceSetup,
    ) {
        let (role, mut factory) = (self.role.lock(), self.link_factory.lock());
        let (interfaces, mac) = (&self.ip.interfaces, device.link.mac);
        self.ip.set_filter_interface(id, &config);
        let in_slot = interfaces.in_slot(id.index());
        let former = in_slot.map(|it| (it.id(), it.name()));
        match in_slot {
            None => interfaces.push(factory.create(now, id, config, (*role, mac), None)),
            Some(same) if same.id() == id => {
                same.reconfigure(now, config, *role);
                self.ip.change(now, id, |link| link.resume(mac));
            }
            Some(other) => {
                // The lock keeps a route from being tied to the old id and the new link.
                let _routes = self.ip.routes.lock();
                // A call that raced with the removal may have added a static neighbor since.
                self.remove_all_neighbors(now, other.id());
                let fast_path = Some(other.fast_path.clone());
                let link = factory.create(now, id, config, (*role, mac), fast_path);
                other.reuse(link, self.traffic_of_slot(id));
            }
        }
        interfaces.mark_present(id, former);
        self.set_device(now, id, device);
    }

    /// Applies the link state and the offloads of an interface's device.
    pub fn set_device(&self, now: Instant, id: InterfaceId, device: DeviceSetup) {
        self.ip.interface(id).set_offloaded_checksums(device.offloaded_checksums);
        self.set_link(now, id, device.link);
    }

    /// Applies `config` to an interface. State that the change does not affect is kept. Call
    /// [`Self::reconcile_interfaces`] afterwards.
    pub fn reconfigure(&self, now: Instant, id: InterfaceId, config: InterfaceConfig) {
        self.ip.set_filter_interface(id, &config);
        self.ip.interface(id).reconfigure(now, config, *self.role.lock());
        self.ip.shared.hooks.wake(0);
    }

    /// Removes interfaces, with their addresses, their neighbors and the routes that have no other
    /// next hop. Their final Router Advertisements are sent at the next polls.
    pub fn remove_interfaces(&self, now: Instant, ids: &[InterfaceId]) {
        if ids.is_empty() {
            return;
        }
        for &id in ids {
            self.ip.interfaces.mark_removed(id);
            self.ip.change(now, id, Link::retire);
            self.remove_all_neighbors(now, id);
        }
        self.reconcile_interfaces(now);
        self.change_routes(|rib, interfaces| rib.remove_interfaces(interfaces, now, ids));
        self.ip.remove_filter_interfaces(ids);
    }

    fn remove_all_neighbors(&self, now: Instant, id: InterfaceId) {
        for neighbor in self.neighbors(now, id) {
            self.remove_neighbor(now, id, neighbor.address);
        }
    }
}
