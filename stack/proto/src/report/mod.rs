//! The state that a node reports. These types are also the JSON of the `sixhop` program, so a field
//! is never renamed or removed. A lifetime of `None` is infinite.

mod conntrack;
mod dhcp;
mod filter;

use std::{collections::BTreeMap, net::Ipv6Addr};

use serde::{Deserialize, Serialize};

pub use self::{conntrack::*, dhcp::*, filter::*};
use crate::{
    config::Preference,
    wire::{Mac, Prefix},
};

/// One address of one interface.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Address {
    /// The interface's name.
    pub interface: String,
    /// The address.
    pub address: Ipv6Addr,
    /// The length of its prefix.
    pub prefix_length: u8,
    /// How the address was configured.
    pub origin: AddressOrigin,
    /// Whether the address can be used.
    pub state: AddressState,
    /// Seconds until it is deprecated.
    pub preferred_seconds: Option<u64>,
    /// Seconds until it is removed.
    pub valid_seconds: Option<u64>,
}

/// How an address was configured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AddressOrigin {
    /// The interface's link-local address.
    LinkLocal,
    /// Configured by the operator.
    Static,
    /// Autoconfigured from an advertised prefix (SLAAC).
    Slaac,
    /// A random, short-lived address in an advertised prefix (RFC 8981).
    Temporary,
    /// An anycast address. The node answers on it, but does not choose it as a source.
    Anycast,
    /// The router's address in a subnet of a prefix that was delegated to an uplink.
    Delegated,
    /// Leased by a DHCPv6 server.
    Dhcp,
}

/// The states of RFC 4862 §2 and RFC 4429.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AddressState {
    /// Duplicate Address Detection has not finished, and the address is not used.
    Tentative,
    /// Duplicate Address Detection has not finished, and the address is used with restrictions.
    Optimistic,
    /// In use.
    Preferred,
    /// The address is still valid, but is not chosen for new traffic.
    Deprecated,
    /// Another node has the address.
    Duplicate,
}

/// One entry of a Neighbor Cache.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Neighbor {
    /// The interface's name.
    pub interface: String,
    /// The neighbor's address.
    pub address: Ipv6Addr,
    /// Its link-layer address, once that is known.
    pub mac: Option<Mac>,
    /// Its Neighbor Unreachability Detection (NUD) state.
    pub state: NeighborState,
    /// The IsRouter flag: whether it has identified itself as a router.
    pub router: bool,
    /// Seconds since it entered this state.
    pub age_seconds: u64,
    /// The number of packets that are queued for its address resolution.
    pub queued: usize,
}

/// The states of RFC 4861 §7.3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NeighborState {
    /// Its link-layer address is being resolved.
    Incomplete,
    /// Its reachability has been confirmed recently.
    Reachable,
    /// Its reachability has not been confirmed recently, and nothing has been sent to it since.
    Stale,
    /// A packet has been sent to it, and it will be probed unless it is confirmed first.
    Delay,
    /// It is being probed.
    Probe,
    /// Configured by the operator. It is never probed or overwritten.
    Static,
}

/// One route, with the other routes for its prefix.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Route {
    /// The destinations that the route covers.
    pub prefix: Prefix,
    /// What the route does with packets.
    pub kind: RouteKind,
    /// Where it came from.
    pub origin: RouteOrigin,
    /// The next hops. A route that drops packets has none.
    pub paths: Vec<Path>,
    /// Its metric. A route that a host has learned from a Router Advertisement has none.
    pub metric: Option<u32>,
    /// The size of its largest packet, if the route limits that.
    pub mtu: Option<u16>,
    /// Seconds until it expires.
    pub expires_seconds: Option<u64>,
    /// Whether it is unreachable because it leads to a device or a tunnel that the node lacks.
    #[serde(default)]
    pub foreign: bool,
    /// Whether packets for the prefix take this route now.
    #[serde(default = "is_active_by_default")]
    pub active: bool,
    /// The other routes for the prefix, the best first. Their own lists are empty.
    #[serde(default)]
    pub standby: Vec<Route>,
}

/// A node of the first release reports only active routes.
fn is_active_by_default() -> bool {
    true
}

impl Route {
    /// Returns a route or an on-link prefix that was learned from a Router Advertisement.
    pub(crate) fn advertised(prefix: Prefix, path: Path) -> Self {
        Self {
            prefix,
            kind: if path.via.is_some() { RouteKind::Gateway } else { RouteKind::OnLink },
            origin: RouteOrigin::Advertised,
            paths: vec![path],
            metric: None,
            mtu: None,
            expires_seconds: None,
            foreign: false,
            active: true,
            standby: Vec::new(),
        }
    }
}

/// What a route does with a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RouteKind {
    /// Delivers the packet to the node itself.
    Local,
    /// Sends the packet directly to its destination.
    OnLink,
    /// Sends the packet to a gateway.
    Gateway,
    /// Drops the packet silently.
    Blackhole,
    /// Drops the packet and sends the error "no route to destination".
    Unreachable,
    /// Drops the packet and sends the error "administratively prohibited".
    Prohibit,
}

/// Where a route came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RouteOrigin {
    /// An address of an interface, or its prefix.
    Connected,
    /// Configured by the operator.
    Static,
    /// Learned from a Router Advertisement.
    Advertised,
    /// Imported from the kernel's routing table, typically from a routing daemon.
    Kernel,
    /// The unreachable route for a prefix that was delegated to an uplink.
    Delegated,
}

/// One next hop of a route.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// The interface's name.
    pub interface: String,
    /// The gateway, unless the destination is on-link.
    pub via: Option<Ipv6Addr>,
    /// Its ECMP weight, which sets its share of the flows.
    pub weight: u16,
    /// False while its link is down or its gateway is unreachable.
    pub alive: bool,
}

/// What one interface has learned from Router Advertisements.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Learned {
    /// The interface's name.
    pub interface: String,
    /// The Default Router List (routes for `::/0`) and the more specific routes.
    pub routes: Vec<LearnedRoute>,
    /// The Prefix List: the prefixes that are on-link.
    pub prefixes: Vec<Expiring<Prefix>>,
    /// Recursive DNS servers, in the order in which they are used.
    pub dns: Vec<Expiring<Ipv6Addr>>,
    /// The DNS search list. Bytes other than letters, digits, `-` and `_` are written `\DDD`.
    pub search: Vec<Expiring<String>>,
    /// NAT64 prefixes.
    pub nat64: Vec<Expiring<Prefix>>,
    /// The M flag of the latest advertisement.
    pub managed: bool,
    /// The O flag of the latest advertisement.
    pub other_config: bool,
    /// The hop limit in use.
    pub hop_limit: u8,
    /// The MTU in use.
    pub mtu: u16,
    /// BaseReachableTime in use.
    pub base_reachable_milliseconds: u64,
    /// RetransTimer in use.
    pub retrans_milliseconds: u64,
}

/// A route through a router that advertised it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LearnedRoute {
    /// The destinations that the route covers: `::/0` for a default router.
    pub prefix: Prefix,
    /// The router's link-local address.
    pub router: Ipv6Addr,
    /// The preference that the router advertised.
    pub preference: Preference,
    /// False from when the router is found unreachable until it answers a probe.
    pub alive: bool,
    /// Seconds until it expires.
    pub lifetime_seconds: Option<u64>,
}

/// An advertised value with its remaining lifetime.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expiring<T> {
    /// The value.
    pub value: T,
    /// Seconds until it expires.
    pub lifetime_seconds: Option<u64>,
}

/// One entry of the Destination Cache: how locally originated packets reach an address.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Destination {
    /// The address.
    pub destination: Ipv6Addr,
    /// The outgoing interface's name.
    pub interface: String,
    /// The first hop: a router, or the destination itself.
    pub next_hop: Ipv6Addr,
    /// Whether a redirect chose that hop.
    pub redirected: bool,
    /// The path MTU.
    pub mtu: u16,
}

/// The counters since the node started, summed over its workers.
///
/// While no packet is being processed, `received` = `forwarded` + `delivered` + `queued` + the sum
/// of `dropped`.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// Frames received from the devices.
    pub received: u64,
    /// Packets forwarded toward another node.
    pub forwarded: u64,
    /// Packets delivered to the node itself.
    pub delivered: u64,
    /// Received packets that are now waiting for address resolution, or for the other fragments
    /// of their packet.
    pub queued: u64,
    /// Received frames that were dropped, by reason. Reasons with a count of zero are omitted.
    pub dropped: BTreeMap<String, u64>,
    /// Locally originated frames that were sent.
    pub originated: u64,
    /// Output drops: locally originated packets that could not be sent, by reason.
    pub unsent: BTreeMap<String, u64>,
    /// Protocol messages and table overflows, by name.
    pub events: BTreeMap<String, u64>,
}
