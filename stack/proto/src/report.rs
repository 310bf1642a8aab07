//! What a node tells about itself. These types are also the JSON of the `sixhop` program, so a
//! field is never renamed or removed. A lifetime of `None` is forever.

use std::{collections::BTreeMap, net::Ipv6Addr};

use serde::{Deserialize, Serialize};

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
    /// Where it came from.
    pub origin: AddressOrigin,
    /// Whether it can be used.
    pub state: AddressState,
    /// Seconds until it is deprecated.
    pub preferred_seconds: Option<u64>,
    /// Seconds until it is removed.
    pub valid_seconds: Option<u64>,
}

/// Where an address came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AddressOrigin {
    /// The interface's link-local address.
    LinkLocal,
    /// Given by the operator.
    Static,
    /// Made from an advertised prefix.
    Slaac,
    /// Made from an advertised prefix, at random and for a short time.
    Temporary,
    /// An anycast address: answered for, but never a source.
    Anycast,
}

/// The states of RFC 4862 §2 and RFC 4429.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AddressState {
    /// Not yet known to be unique, and not used.
    Tentative,
    /// Not yet known to be unique, and used with care.
    Optimistic,
    /// In use.
    Preferred,
    /// In use, but not chosen for new traffic.
    Deprecated,
    /// Another node has it.
    Duplicate,
}

/// One entry of a Neighbor Cache.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Neighbor {
    /// The interface's name.
    pub interface: String,
    /// The neighbour's address.
    pub address: Ipv6Addr,
    /// Its link-layer address, once that is known.
    pub mac: Option<Mac>,
    /// What is known of its reachability.
    pub state: NeighborState,
    /// Whether it says that it is a router.
    pub router: bool,
    /// Seconds since it entered this state.
    pub age_seconds: u64,
    /// Packets that wait for its link-layer address.
    pub queued: usize,
}

/// The states of RFC 4861 §7.3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NeighborState {
    /// Its link-layer address is being resolved.
    Incomplete,
    /// It answered lately.
    Reachable,
    /// It has not answered lately, and nothing has been sent to it since.
    Stale,
    /// It is in use again, and will soon be probed.
    Delay,
    /// It is being probed.
    Probe,
    /// Given by the operator: never probed, never replaced.
    Static,
}

/// One route, with the other routes for its prefix.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Route {
    /// What it covers.
    pub prefix: Prefix,
    /// What it does.
    pub kind: RouteKind,
    /// Where it came from.
    pub origin: RouteOrigin,
    /// Where it leads. Empty for a route that drops.
    pub paths: Vec<Path>,
    /// Its metric. A route that was learned from a Router Advertisement has none.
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
    /// Takes it for the node itself.
    Local,
    /// Sends it to the destination itself.
    OnLink,
    /// Sends it to a gateway.
    Gateway,
    /// Drops it silently.
    Blackhole,
    /// Drops it and answers "no route to destination".
    Unreachable,
    /// Drops it and answers "administratively prohibited".
    Prohibit,
}

/// Where a route came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RouteOrigin {
    /// An address of an interface, or its prefix.
    Connected,
    /// Given by the operator.
    Static,
    /// Learned from a Router Advertisement.
    Advertised,
    /// Copied from the kernel's table, where a routing daemon put it.
    Kernel,
}

/// One way out for a route.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Path {
    /// The interface's name.
    pub interface: String,
    /// The gateway, unless the destination is on-link.
    pub via: Option<Ipv6Addr>,
    /// Its share of the flows.
    pub weight: u16,
    /// False while its link is down or its gateway has been found unreachable.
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
    /// The Prefix List: what is on-link.
    pub prefixes: Vec<Expiring<Prefix>>,
    /// Recursive DNS servers.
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
    /// What it covers: `::/0` for a default router.
    pub prefix: Prefix,
    /// The router's link-local address.
    pub router: Ipv6Addr,
    /// The preference that the router gave it.
    pub preference: Preference,
    /// False once the router has been found unreachable, until it is heard again.
    pub alive: bool,
    /// Seconds until it expires.
    pub lifetime_seconds: Option<u64>,
}

/// A value that a router advertised for a time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expiring<T> {
    /// The value.
    pub value: T,
    /// Seconds until it expires.
    pub lifetime_seconds: Option<u64>,
}

/// One entry of the Destination Cache: how the node's own packets reach an address.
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

/// Counts since the node started, summed over its workers.
///
/// At rest, `received` = `forwarded` + `delivered` + `queued` + the sum of `dropped`.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counters {
    /// Frames taken from the devices.
    pub received: u64,
    /// Packets sent on toward another node.
    pub forwarded: u64,
    /// Packets taken by the node itself.
    pub delivered: u64,
    /// Received packets that wait for a neighbour's address now.
    pub queued: u64,
    /// Received frames that were dropped, by reason. Reasons that never occurred are left out.
    pub dropped: BTreeMap<String, u64>,
    /// Frames that the node made and sent.
    pub originated: u64,
    /// Packets that the node made and could not send, by reason.
    pub unsent: BTreeMap<String, u64>,
    /// Messages handled, and what the bounded tables refused, by name.
    pub events: BTreeMap<String, u64>,
}
