//! What a route may name: its destination, its interface and its gateway.

use std::net::Ipv6Addr;

use sixhop_proto::{config::InterfaceId, route::Path, wire::Prefix};

use sixhop_text::{did_you_mean, quoted};

/// The names of the node's interfaces, in the order of their ids.
#[derive(Clone, Copy)]
pub struct Interfaces<'a>(pub &'a [&'a str]);

impl Interfaces<'_> {
    pub fn named(self, name: &str) -> Result<InterfaceId, String> {
        let found = (0..).zip(self.0).find(|&(_, &known)| known == name);
        found.map(|(id, _)| InterfaceId(id)).ok_or_else(|| {
            format!("there is no interface {}: {}", quoted(name), did_you_mean(name, self.0))
        })
    }

    /// The path through `gateway`, an address with or without `%NAME` after it. On a node with one
    /// interface, that need not be named.
    pub fn path(self, gateway: &str, interface: Option<InterfaceId>) -> Result<Path, String> {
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
        let interface = zone.or(interface).or((self.0.len() == 1).then_some(InterfaceId(0)));
        let interface = interface.ok_or_else(|| {
            format!("it is not clear which link {address} is on: name the interface")
        })?;
        Ok(Path { interface, gateway: address, weight: 1 })
    }
}

/// Refuses a prefix that is reached without routes.
pub fn check_destination(prefix: Prefix) -> Result<(), String> {
    match sixhop_proto::wire::address::never_routed_as(prefix) {
        Some(kind) => Err(format!("{prefix} is {kind}, which is never routed: leave it out")),
        None => Ok(()),
    }
}
