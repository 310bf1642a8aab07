//! Selects routes to list or to remove, as the selectors of `ip route` do.

use std::net::Ipv6Addr;

use super::{Candidate, Path};
use crate::{
    config::InterfaceId,
    report::{RouteKind, RouteOrigin},
    wire::Prefix,
};

/// Conditions that a route must all meet. The default selects every route.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RouteSelector {
    /// The route has exactly this prefix.
    pub prefix: Option<Prefix>,
    /// The route's prefix is this one, or lies inside it.
    pub within: Option<Prefix>,
    /// The route's prefix is this one, or covers it.
    pub covering: Option<Prefix>,
    /// The route has a path through this gateway.
    pub via: Option<Ipv6Addr>,
    /// The route has a path on this interface. With `via`, one path must meet both conditions.
    pub interface: Option<InterfaceId>,
    /// The route has this metric.
    pub metric: Option<u32>,
    /// The route is of this kind.
    pub kind: Option<RouteKind>,
    /// The route has this origin.
    pub origin: Option<RouteOrigin>,
}

impl RouteSelector {
    pub(crate) fn selects_prefix(&self, prefix: Prefix) -> bool {
        let covers = |outer: Prefix, inner: Prefix| {
            outer.length() <= inner.length() && outer.contains(inner.address())
        };
        self.prefix.is_none_or(|it| it == prefix)
            && self.within.is_none_or(|it| covers(it, prefix))
            && self.covering.is_none_or(|it| covers(prefix, it))
    }

    /// Checks all conditions except those on the prefix.
    pub(crate) fn selects(&self, route: &Candidate) -> bool {
        self.metric.is_none_or(|it| it == route.effective_metric())
            && self.kind.is_none_or(|it| it == route.kind())
            && self.origin.is_none_or(|it| it == route.origin.report())
            && ((self.via.is_none() && self.interface.is_none())
                || route.target.paths().any(|path| self.selects_path(path)))
    }

    pub(super) fn selects_path(&self, path: Path) -> bool {
        self.via.is_none_or(|it| Some(it) == path.gateway)
            && self.interface.is_none_or(|it| it == path.interface)
    }
}
