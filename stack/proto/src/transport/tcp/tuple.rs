//! The key of a connection.

use std::net::Ipv6Addr;

use crate::{config::InterfaceId, metadata::RouteKey};

/// A connection's addresses and ports, and its zone if an address is link-local.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Tuple {
    pub remote_port: u16,
    pub local_port: u16,
    pub remote: Ipv6Addr,
    pub local: Ipv6Addr,
    pub zone: Option<InterfaceId>,
}

impl Tuple {
    /// Creates the tuple for two endpoints whose packets use `interface`.
    pub fn new(
        (local, local_port): (Ipv6Addr, u16),
        (remote, remote_port): (Ipv6Addr, u16),
        interface: InterfaceId,
    ) -> Self {
        let zone = RouteKey::reply(Some(local), remote, interface).zone;
        Self { remote_port, local_port, remote, local, zone }
    }

    /// Returns the key of the route to the peer.
    pub fn route_key(&self) -> RouteKey {
        RouteKey { destination: self.remote, source: Some(self.local), zone: self.zone }
    }

    /// Returns the source port and the destination port of a segment to the peer.
    pub fn ports(&self) -> (u16, u16) {
        (self.local_port, self.remote_port)
    }
}
