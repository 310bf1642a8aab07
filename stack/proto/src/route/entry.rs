//! A route as people give it.

use std::{net::Ipv6Addr, sync::Arc};

use crate::{config::InterfaceId, wire::Prefix};

/// The most equal-cost paths in one route.
pub const MAX_PATHS: usize = 64;
/// The most routes in the table.
pub const MAX_ROUTES: usize = 4_000_000;

/// Where packets for a prefix go.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// Neither link-local nor multicast.
    pub prefix: Prefix,
    /// What is done with the packets.
    pub target: Target,
}

/// What a route does with a packet.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Target {
    /// The destination is a neighbour on this interface.
    OnLink(InterfaceId),
    /// Send it to a gateway: one path, or up to [`MAX_PATHS`] chosen between by flow.
    Via(Arc<[Path]>),
    /// Drop it silently.
    Blackhole,
    /// Drop it and answer "no route to destination".
    Unreachable,
    /// Drop it and answer "administratively prohibited".
    Prohibit,
}

/// One gateway of a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    /// The gateway's link.
    pub interface: InterfaceId,
    /// A unicast address, taken to be on that link.
    pub gateway: Ipv6Addr,
    /// This path's share of the flows, 1 to 256.
    pub weight: u16,
}
