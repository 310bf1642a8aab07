//! Checks the destination, the interface and the gateway of a route.

use std::{
    collections::{HashMap, HashSet},
    net::Ipv6Addr,
};

use sixhop_proto::{Stack, config::InterfaceId, route::Path, wire::Prefix};
use sixhop_text::{did_you_mean, quoted};

/// The interfaces and the addresses of the node for which routes are read.
pub trait Interfaces {
    fn id_of(&self, name: &str) -> Option<InterfaceId>;

    /// Returns each interface's id and name.
    fn all(&self) -> Box<dyn Iterator<Item = (InterfaceId, String)> + '_>;

    /// Returns whether a neighbor with `address` on `interface` would be the node itself.
    fn is_own(&self, address: Ipv6Addr, interface: InterfaceId) -> bool;

    fn named(&self, name: &str) -> Result<InterfaceId, String> {
        self.id_of(name).ok_or_else(|| {
            let names: Vec<_> = self.all().map(|(_, name)| name).collect();
            let names: Vec<_> = names.iter().map(String::as_str).collect();
            format!("there is no interface {}: {}", quoted(name), did_you_mean(name, &names))
        })
    }

    /// Returns the path through `gateway`, which is an address with or without a zone (`%NAME`). On
    /// a node with one interface, the interface need not be named.
    fn path(&self, gateway: &str, interface: Option<InterfaceId>) -> Result<Path, String> {
        let (address, zone) = match gateway.split_once('%') {
            Some((address, zone)) => (address, Some(self.named(zone)?)),
            None => (gateway, None),
        };
        let Ok(address) = address.parse::<Ipv6Addr>() else {
            let gateway = quoted(gateway);
            return Err(format!("{gateway} is not an IPv6 address: write one such as fe80::1"));
        };
        if address.is_multicast() || address.is_unspecified() || address.is_loopback() {
            return Err(format!("{address} cannot be a gateway: give a router's unicast address"));
        }
        if zone.zip(interface).is_some_and(|(zone, interface)| zone != interface) {
            return Err(format!("{} is on another interface: name only one", quoted(gateway)));
        }
        let only = || self.all().next().filter(|_| self.all().nth(1).is_none()).map(|(id, _)| id);
        let interface = zone.or(interface).or_else(only).ok_or_else(|| {
            format!("it is not clear which link {address} is on: name the interface")
        })?;
        Ok(Path::via(interface, address))
    }
}

impl Interfaces for Stack {
    fn id_of(&self, name: &str) -> Option<InterfaceId> {
        self.interface_id(name)
    }

    fn all(&self) -> Box<dyn Iterator<Item = (InterfaceId, String)> + '_> {
        Box::new(self.interfaces())
    }

    fn is_own(&self, address: Ipv6Addr, interface: InterfaceId) -> bool {
        self.is_own_address(address, interface)
    }
}

/// The interfaces of a configuration, whose ids are their positions.
pub struct InterfaceList<'a> {
    names: Vec<&'a str>,
    ids: HashMap<&'a str, InterfaceId>,
    /// A link-local address is listed with its interface, and any other address without.
    own_addresses: HashSet<(Ipv6Addr, Option<InterfaceId>)>,
}

impl<'a> InterfaceList<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names = Vec::from_iter(names);
        let ids = names.iter().copied().zip((0..).map(InterfaceId)).collect();
        Self { names, ids, own_addresses: HashSet::new() }
    }

    /// Records one of the node's own addresses, and the interface that has it if there is one.
    pub fn add_own_address(&mut self, address: Ipv6Addr, interface: Option<InterfaceId>) {
        self.own_addresses.insert((address, interface.filter(|_| address.is_unicast_link_local())));
    }
}

impl Interfaces for InterfaceList<'_> {
    fn id_of(&self, name: &str) -> Option<InterfaceId> {
        self.ids.get(name).copied()
    }

    fn all(&self) -> Box<dyn Iterator<Item = (InterfaceId, String)> + '_> {
        Box::new((0..).map(InterfaceId).zip(self.names.iter().map(|name| name.to_string())))
    }

    fn is_own(&self, address: Ipv6Addr, interface: InterfaceId) -> bool {
        let zone = address.is_unicast_link_local().then_some(interface);
        self.own_addresses.contains(&(address, zone))
    }
}

/// Rejects a prefix that is never routed, such as a link-local one.
pub fn check_destination(prefix: Prefix) -> Result<(), String> {
    match sixhop_proto::wire::address::never_routed_as(prefix) {
        Some(kind) => Err(format!("{prefix} is {kind}, which is never routed: leave it out")),
        None => Ok(()),
    }
}
