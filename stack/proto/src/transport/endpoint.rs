//! A socket address whose zone has been checked.

use std::{
    io,
    net::{Ipv6Addr, SocketAddrV6},
};

use super::failure::invalid;
use crate::{
    config::InterfaceId,
    metadata::RouteKey,
    transport::Transport,
    wire::address::{self, LINK_SCOPE},
};

/// Returns the `scope_id` of an interface. Zero means no interface.
pub fn scope_id(interface: InterfaceId) -> u32 {
    interface.0 + 1
}

/// Returns the interface that `scope_id` selects for `address`.
pub(super) fn zone(
    transport: &Transport,
    address: Ipv6Addr,
    scope_id: u32,
) -> io::Result<Option<InterfaceId>> {
    let needed = address::needs_zone(address) && address::scope(address) <= LINK_SCOPE;
    let mut all = transport.ip.interfaces.iter();
    if scope_id != 0 {
        let named = transport.ip.interfaces.get(InterfaceId(scope_id - 1));
        let missing = || invalid(format!("the node has no interface with the zone {scope_id}"));
        return named.map(|interface| Some(interface.id())).ok_or_else(missing);
    }
    match (all.next().filter(|_| needed), all.next()) {
        (Some(first), Some(_)) => {
            Err(invalid(format!("{address} needs a zone: write it as {address}%{}", first.name())))
        }
        (only, _) => Ok(only.map(|only| only.id())),
    }
}

/// Returns a socket address for a program. It has a zone only if the address needs one.
pub(super) fn socket_address(ip: Ipv6Addr, port: u16, zone: Option<InterfaceId>) -> SocketAddrV6 {
    SocketAddrV6::new(ip, port, 0, zone.filter(|_| address::needs_zone(ip)).map_or(0, scope_id))
}

/// The state of a datagram socket that the application and the workers share.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub address: Ipv6Addr,
    pub port: u16,
    pub zone: Option<InterfaceId>,
}

impl Endpoint {
    pub const ANY: Self = Self { address: Ipv6Addr::UNSPECIFIED, port: 0, zone: None };

    fn new(transport: &Transport, given: SocketAddrV6) -> io::Result<Self> {
        let zone = zone(transport, *given.ip(), given.scope_id())?;
        Ok(Self { address: *given.ip(), port: given.port(), zone })
    }

    /// Checks a destination. As in other stacks, `::` means the node itself.
    pub fn remote(transport: &Transport, mut given: SocketAddrV6) -> io::Result<Self> {
        if given.ip().is_unspecified() {
            given.set_ip(Ipv6Addr::LOCALHOST);
        }
        if address::is_internal(*given.ip()) && !given.ip().is_loopback() {
            return Err(invalid(format!("{} is not an address on an IPv6 link", given.ip())));
        }
        Self::new(transport, given)
    }

    /// Checks an address to bind to.
    pub fn local(transport: &Transport, given: SocketAddrV6) -> io::Result<Self> {
        let local @ Self { address, zone, .. } = Self::new(transport, given)?;
        let is_own = || transport.ip.own_address(address, zone.unwrap_or(InterfaceId(0))).is_some();
        if address::is_unicast(address) && !is_own() {
            let problem = format!("{address} is not one of the node's addresses");
            return Err(io::Error::new(io::ErrorKind::AddrNotAvailable, problem));
        }
        Ok(local)
    }

    /// Returns whether a socket that is bound to this endpoint receives packets for `address` on
    /// `interface`.
    pub fn covers(&self, address: Ipv6Addr, interface: InterfaceId) -> bool {
        (self.address.is_unspecified() || self.address == address)
            && self.zone.is_none_or(|zone| zone == interface)
    }

    /// Returns whether one packet could match both endpoints, if their ports were the same.
    pub fn overlaps(&self, other: &Self) -> bool {
        let any = self.address.is_unspecified() || other.address.is_unspecified();
        (any || self.address == other.address)
            && self.zone.zip(other.zone).is_none_or(|(one, other)| one == other)
    }

    pub fn key(&self, source: Option<Ipv6Addr>) -> RouteKey {
        RouteKey { destination: self.address, source, zone: self.zone }
    }
}

impl From<Endpoint> for SocketAddrV6 {
    fn from(Endpoint { address, port, zone }: Endpoint) -> Self {
        socket_address(address, port, zone)
    }
}
