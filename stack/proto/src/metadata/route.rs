//! The input and the result of next-hop determination.

use std::net::Ipv6Addr;

use crate::{config::InterfaceId, report::RouteKind, wire::address};

/// What is known of a locally originated packet before it is routed. It is also the key of the
/// Destination Cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RouteKey {
    pub destination: Ipv6Addr,
    /// The source address, or `None` to have source address selection choose one.
    pub source: Option<Ipv6Addr>,
    /// The interface through which the packet must leave, if it is bound to one.
    pub zone: Option<InterfaceId>,
}

impl RouteKey {
    /// Returns the key for a reply to a packet that arrived on `ingress`. The reply is bound to
    /// that interface only if one of its addresses is scoped.
    pub fn reply(source: Option<Ipv6Addr>, destination: Ipv6Addr, ingress: InterfaceId) -> Self {
        let scoped = address::needs_zone(destination) || source.is_some_and(address::needs_zone);
        Self { destination, source, zone: scoped.then_some(ingress) }
    }
}

/// Everything that is needed to send a locally originated packet to its destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ResolvedRoute {
    pub interface: InterfaceId,
    pub next_hop: Ipv6Addr,
    /// The next hop that the routes chose. It differs from `next_hop` after a Redirect.
    pub routed_hop: Ipv6Addr,
    pub source: Ipv6Addr,
    /// The path MTU.
    pub mtu: u16,
    pub hop_limit: u8,
    /// Whether the destination is this node.
    pub loopback: bool,
    /// The route that matched, for packet traces.
    pub matched: Option<MatchedRoute>,
}

/// The route that a packet matched, as a packet trace shows it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MatchedRoute {
    /// The length of the route's prefix.
    pub length: u8,
    /// What the route does with packets.
    pub kind: RouteKind,
    /// The number of ECMP paths, if it is known and there are several.
    pub paths: Option<u8>,
}

/// How hard a cache tries to keep the entry for a destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CachePriority {
    /// The node has only replied to a packet from the destination. Any sender can cause such an
    /// entry, so these are evicted first.
    Reply,
    /// A socket or a connection sends to the destination.
    Socket,
}
