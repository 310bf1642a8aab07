//! The calls that change a running node. Each validates its input before it reaches the stack.

use std::net::Ipv6Addr;

use sixhop_proto::{
    config::{InterfaceId, MAX_LIST},
    wire::address,
};

use super::Node;
use crate::{InterfaceAddress, Mac, Role, base::Error, handle::Handle};

impl Node {
    /// Adds a static neighbor, which is never probed and never replaced.
    pub fn add_neighbor(&self, interface: &str, address: Ipv6Addr, mac: Mac) -> Result<(), Error> {
        require_unicast(address)?;
        if !mac.is_unicast() {
            return Err(Error::input(format!(
                "{mac} is not a unicast MAC address: give one whose first byte is even"
            )));
        }
        self.handle().add_static_neighbor(self.interface_id(interface)?, address, mac)
    }

    /// Removes a neighbor, static or not.
    pub fn remove_neighbor(&self, interface: &str, address: Ipv6Addr) -> Result<(), Error> {
        let removed = self.handle().stack.remove_neighbor(
            self.handle().clock.now(),
            self.interface_id(interface)?,
            address,
        );
        removed
            .then_some(())
            .ok_or_else(|| Error::NotFound(format!("{interface} has no neighbor {address}")))
    }

    /// Removes the dynamic neighbors of one interface or of all, and returns their number.
    pub fn flush_neighbors(&self, interface: Option<&str>) -> Result<usize, Error> {
        let only = interface.map(|name| self.interface_id(name)).transpose()?;
        let chosen =
            self.handle().stack.interfaces().filter(|(id, _)| only.is_none_or(|only| only == *id));
        Ok(chosen
            .map(|(id, _)| self.handle().stack.flush_neighbors(self.handle().clock.now(), id))
            .sum())
    }

    /// Makes the node a host or a router. Interfaces that are configured with `role = "host"` keep
    /// that role.
    pub fn set_role(&self, role: Role) {
        self.handle().stack.set_role(self.handle().clock.now(), role);
    }

    /// Adds an address, whose prefix becomes on-link. The address is used once Duplicate Address
    /// Detection has succeeded.
    pub fn add_address(&self, interface: &str, address: InterfaceAddress) -> Result<(), Error> {
        self.add_address_with(interface, address, true)
    }

    /// Adds an address that is used at once, without Duplicate Address Detection.
    pub fn add_address_without_dad(
        &self,
        interface: &str,
        address: InterfaceAddress,
    ) -> Result<(), Error> {
        self.add_address_with(interface, address, false)
    }

    fn add_address_with(
        &self,
        interface: &str,
        address: InterfaceAddress,
        with_dad: bool,
    ) -> Result<(), Error> {
        require_unicast(address.address())?;
        let added = self.handle().stack.add_address_with(
            self.handle().clock.now(),
            self.interface_id(interface)?,
            address,
            with_dad,
        );
        let full = || format!("{interface} has {MAX_LIST} addresses, which is the most");
        added.then_some(()).ok_or_else(|| Error::Refused(full()))
    }

    /// Removes a unicast address. A prefix that was advertised for it is advertised as deprecated.
    pub fn remove_address(&self, interface: &str, address: Ipv6Addr) -> Result<(), Error> {
        let removed = self.handle().stack.remove_address(
            self.handle().clock.now(),
            self.interface_id(interface)?,
            address,
        );
        let missing = || format!("{interface} has no static or autoconfigured address {address}");
        removed.then_some(()).ok_or_else(|| Error::NotFound(missing()))
    }

    /// Changes an interface's link-local address. The old address stays in use until Duplicate
    /// Address Detection has succeeded for the new one. A router then moves its hosts to the new
    /// address.
    pub fn set_link_local(&self, interface: &str, address: Ipv6Addr) -> Result<(), Error> {
        if !address::LINK_LOCAL.contains(address) || address == address::LINK_LOCAL.address() {
            return Err(Error::input(format!(
                "{address} is not a link-local address: give one such as fe80::1"
            )));
        }
        self.handle().stack.set_link_local(
            self.handle().clock.now(),
            self.interface_id(interface)?,
            address,
        );
        Ok(())
    }

    fn interface_names(&self) -> Vec<String> {
        self.handle().stack.interfaces().map(|(_, name)| name).collect()
    }

    pub(super) fn interface_id(&self, name: &str) -> Result<InterfaceId, Error> {
        self.handle().stack.interface_id(name).ok_or_else(|| {
            let names = self.interface_names().join(", ");
            Error::input(format!("there is no interface {name:?}: the node has {names}"))
        })
    }
}

impl Handle {
    pub(super) fn add_static_neighbor(
        &self,
        interface: InterfaceId,
        address: Ipv6Addr,
        mac: Mac,
    ) -> Result<(), Error> {
        let added = self.stack.add_neighbor(self.clock.now(), interface, address, mac);
        let full =
            || format!("there is no room for the neighbor {address}: raise limits.neighbors");
        added.then_some(()).ok_or_else(|| Error::Refused(full()))
    }
}

fn require_unicast(address: Ipv6Addr) -> Result<(), Error> {
    let wrong = || format!("{address} is not a unicast address: give one such as 2001:db8::1");
    address::is_unicast(address).then_some(()).ok_or_else(|| Error::input(wrong()))
}
