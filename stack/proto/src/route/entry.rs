//! A route as the configuration, a command or the kernel describes it.

use std::{net::Ipv6Addr, sync::Arc};

use crate::{
    base::time::Lifetime,
    config::{InterfaceId, Preference},
    wire::Prefix,
};

/// The maximum number of ECMP paths in one route.
pub const MAX_PATHS: usize = 64;
/// The maximum number of routes in the RIB, standby routes included.
pub const MAX_ROUTES: usize = 4_000_000;
/// The maximum number of routes for one prefix from one origin.
pub const MAX_ROUTES_PER_PREFIX: usize = 64;
/// The metric of a route that has none, as in Linux.
pub const DEFAULT_METRIC: u32 = 1024;

/// Where packets for a prefix go.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The destinations. The prefix is neither link-local nor multicast.
    pub prefix: Prefix,
    /// What is done with the packets.
    pub target: Target,
    /// Of the routes for one prefix that are alive, the one with the lowest metric is used. A route
    /// without a metric has [`DEFAULT_METRIC`], but no learned route outranks it.
    pub metric: Option<u32>,
    /// Decides between routes with the same metric.
    pub preference: Preference,
    /// The size of the largest packet, if it is limited by more than the link. At least 1280.
    pub mtu: Option<u16>,
    /// How long the route stays in the RIB after it has been added.
    pub lifetime: Lifetime,
}

impl Route {
    /// Returns a permanent route without a metric or an MTU.
    pub fn new(prefix: Prefix, target: Target) -> Self {
        let (preference, lifetime) = (Preference::Medium, Lifetime::FOREVER);
        Self { prefix, target, metric: None, preference, mtu: None, lifetime }
    }

    /// Returns whether this route replaces an earlier static route that has its prefix and
    /// `metric`. A route without a metric replaces every route that would otherwise hide it.
    pub fn replaces(&self, metric: Option<u32>) -> bool {
        let earlier = metric.unwrap_or(DEFAULT_METRIC);
        self.metric.map_or(earlier <= DEFAULT_METRIC, |own| own == earlier)
    }
}

/// What a route does with a packet.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Target {
    /// The destination is a neighbor on this interface.
    OnLink(InterfaceId),
    /// The packet takes one of up to [`MAX_PATHS`] paths, which the hash of its flow selects.
    Via(Arc<[Path]>),
    /// The packet is dropped silently.
    Blackhole,
    /// The packet is dropped, and the sender gets "no route to destination".
    Unreachable,
    /// The packet is dropped, and the sender gets "administratively prohibited".
    Prohibit,
    /// The route leads to a device or a tunnel that the node does not have. It ranks below all
    /// other routes for its prefix, and acts as [`Self::Unreachable`] so that its packets do not
    /// leak through a shorter prefix.
    Foreign,
}

impl Target {
    /// Returns the target for `paths`, in the one form that routes with the same paths share, or
    /// `None` if there are no paths. A next hop that is listed twice keeps its first weight.
    pub fn from_paths(mut paths: Vec<Path>) -> Option<Self> {
        paths.sort_by_key(|path| (path.interface, path.gateway));
        paths.dedup_by_key(|path| (path.interface, path.gateway));
        match paths[..] {
            [] => None,
            [Path { interface, gateway: None, .. }] => Some(Self::OnLink(interface)),
            [path] => Some(Self::Via([Path { weight: 1, ..path }].into())),
            _ => Some(Self::Via(paths.into())),
        }
    }

    /// Returns the paths of the route. A route that drops packets has none.
    pub fn paths(&self) -> impl Iterator<Item = Path> + Clone {
        let (on_link, listed) = match self {
            &Self::OnLink(interface) => (Some(Path::on_link(interface)), &[][..]),
            Self::Via(paths) => (None, &paths[..]),
            _ => (None, &[][..]),
        };
        on_link.into_iter().chain(listed.iter().copied())
    }
}

/// One next hop of a route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path {
    /// The egress interface.
    pub interface: InterfaceId,
    /// A unicast address that is assumed to be on that link, or `None` if the destination is.
    pub gateway: Option<Ipv6Addr>,
    /// This path's share of the flows, from 1 to 256.
    pub weight: u16,
}

impl Path {
    /// Returns a path of weight 1 through `gateway`.
    pub fn via(interface: InterfaceId, gateway: Ipv6Addr) -> Self {
        Self { interface, gateway: Some(gateway), weight: 1 }
    }

    /// Returns a path of weight 1 that leads directly to the destination.
    pub fn on_link(interface: InterfaceId) -> Self {
        Self { interface, gateway: None, weight: 1 }
    }
}
