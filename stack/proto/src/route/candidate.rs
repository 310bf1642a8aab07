//! A route as the RIB stores it, and the order among the routes of one prefix.

use std::cmp::Reverse;

use super::{DEFAULT_METRIC, Path, Route, Target};
use crate::{
    base::{named, time::Instant},
    config::{InterfaceId, Preference},
    report::{RouteKind, RouteOrigin},
};

/// Who put a route into the RIB. Each origin changes its own routes only, except that the
/// configuration and commands replace each other's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Origin {
    /// One of the node's own addresses. The route's target names the interface that has it.
    Local,
    /// The prefix of an interface's static address.
    Connected,
    /// `[[route]]` or `route_files`.
    Configuration,
    /// A command or a library call.
    Command,
    Kernel,
    /// The unreachable route for a delegated prefix (RFC 7084 WPD-5).
    Delegated,
    /// A Router Advertisement on an uplink.
    Advertised,
}

impl Origin {
    pub fn is_static(self) -> bool {
        matches!(self, Self::Configuration | Self::Command)
    }

    fn is_learned(self) -> bool {
        matches!(self, Self::Kernel | Self::Advertised)
    }

    pub fn report(self) -> RouteOrigin {
        match self {
            Self::Local | Self::Connected => RouteOrigin::Connected,
            Self::Configuration | Self::Command => RouteOrigin::Static,
            Self::Kernel => RouteOrigin::Kernel,
            Self::Delegated => RouteOrigin::Delegated,
            Self::Advertised => RouteOrigin::Advertised,
        }
    }
}

named! {
    /// Why one route of a prefix ranks above another.
    Precedence {
        Usable = "usable": "the other leads to a device or a tunnel that the node does not have",
        Zone = "zone": "it is on the interface that the packet is bound to",
        Connected = "connected": "it comes with one of the node's addresses",
        Metric = "metric": "its metric is lower",
        Static = "static": "it is static, and the other is learned",
        Kernel = "kernel": "it is the kernel's, and the other is from a Router Advertisement",
        Preferred = "preferred": "its preference is higher",
        First = "first": "they are equal, and it was given first",
    }
}

/// One of the routes of a prefix. It does not name the prefix, so that prefixes can share it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Candidate {
    pub origin: Origin,
    pub target: Target,
    pub metric: Option<u32>,
    pub preference: Preference,
    pub mtu: Option<u16>,
    pub expires: Instant,
}

impl Candidate {
    pub fn new(origin: Origin, route: &Route, now: Instant) -> Self {
        let Route { ref target, metric, preference, mtu, lifetime, .. } = *route;
        Self { origin, target: target.clone(), metric, preference, mtu, expires: now + lifetime }
    }

    /// Returns a route of the origin [`Origin::Local`] or [`Origin::Connected`].
    pub fn connected(origin: Origin, interface: InterfaceId) -> Self {
        Self {
            origin,
            target: Target::OnLink(interface),
            metric: Some(0),
            preference: Preference::Medium,
            mtu: None,
            expires: Instant::NEVER,
        }
    }

    pub fn effective_metric(&self) -> u32 {
        self.metric.unwrap_or(DEFAULT_METRIC)
    }

    /// Returns why [`rank`] has put this route before `other`.
    pub fn precedence_over(&self, other: &Self) -> Precedence {
        match (self.origin, other.origin) {
            _ if other.target == Target::Foreign && self.target != other.target => {
                Precedence::Usable
            }
            (own, other) if own <= Origin::Connected && own < other => Precedence::Connected,
            _ if self.effective_metric() < other.effective_metric() => Precedence::Metric,
            (own, other) if own.is_static() && other.is_learned() => Precedence::Static,
            (Origin::Kernel, Origin::Advertised) => Precedence::Kernel,
            _ if self.preference > other.preference => Precedence::Preferred,
            _ => Precedence::First,
        }
    }

    /// Removes the paths that are `unwanted`. Returns whether any paths remain.
    pub(super) fn remove_paths(&mut self, unwanted: impl Fn(Path) -> bool) -> bool {
        let others = self.target.paths().filter(|path| !unwanted(*path));
        Target::from_paths(others.collect()).map(|target| self.target = target).is_some()
    }

    pub fn kind(&self) -> RouteKind {
        match self.target {
            _ if self.origin == Origin::Local => RouteKind::Local,
            Target::OnLink(_) | Target::Via(_) => {
                let has_gateway = self.target.paths().any(|path| path.gateway.is_some());
                if has_gateway { RouteKind::Gateway } else { RouteKind::OnLink }
            }
            Target::Blackhole => RouteKind::Blackhole,
            Target::Unreachable | Target::Foreign => RouteKind::Unreachable,
            Target::Prohibit => RouteKind::Prohibit,
        }
    }
}

/// Sorts the routes of one prefix, the best first. Routes of equal rank keep their order.
pub(super) fn rank(candidates: &mut [Candidate]) {
    let hides_learned_routes = candidates.iter().any(|it| it.metric.is_none());
    candidates.sort_by_key(|it| {
        let metric = it.effective_metric();
        let is_hidden = hides_learned_routes && it.origin.is_learned();
        let outward_metric = if is_hidden { metric.max(DEFAULT_METRIC) } else { metric };
        // Of two interfaces with the same prefix, the first in the configuration is preferred.
        let connected = (it.origin <= Origin::Connected).then(|| it.target.paths().next());
        let is_foreign = it.target == Target::Foreign;
        (is_foreign, outward_metric, it.origin, metric, Reverse(it.preference), connected)
    });
}
