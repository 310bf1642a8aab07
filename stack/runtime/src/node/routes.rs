//! The calls that list and change the routes of a running node.

use std::{io::Read, net::Ipv6Addr, time::Duration};

use serde::{Deserialize, Serialize};
use sixhop_proto::route::{DEFAULT_METRIC, Route, RouteSelector};

use super::Node;
use crate::{
    Prefix,
    base::Error,
    config::route_file::{self, Parsed},
    handle::Handle,
    report::{self, RouteKind, RouteOrigin},
};

/// Conditions that a route must all meet, like the selectors of `ip route`. The default selects
/// every route.
///
/// ```no_run
/// # let node = sixhop::Node::builder().tap("tap0").start()?;
/// let mut filter = sixhop::RouteFilter::default();
/// filter.interface = Some("tap0".into());
/// node.flush_routes(&filter)?;
/// # Ok::<(), sixhop::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RouteFilter {
    /// The route has exactly this prefix.
    pub prefix: Option<Prefix>,
    /// The route's prefix is this one, or lies inside it (`root` in `ip route`).
    pub within: Option<Prefix>,
    /// The route's prefix is this one, or covers it (`match` in `ip route`).
    pub covering: Option<Prefix>,
    /// The route has a path through this gateway.
    pub via: Option<Ipv6Addr>,
    /// The route has a path on this interface. With `via`, one path must meet both conditions.
    pub interface: Option<String>,
    /// The route has this metric.
    pub metric: Option<u32>,
    /// The route is of this kind.
    pub kind: Option<RouteKind>,
    /// The route has this origin.
    pub origin: Option<RouteOrigin>,
}

/// The outcome of adding routes, for the `sixhop` program.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RoutesAdded {
    /// The number of routes.
    pub loaded: usize,
    /// What the routes do not do although their text says so.
    pub warnings: Vec<String>,
}

impl Node {
    /// Adds a route, written as a line of a route file: `PREFIX via ADDRESS dev NAME metric N`.
    ///
    /// It replaces the static route with the same prefix and metric. A route without a metric has
    /// the metric 1024, and also replaces the static routes with lower metrics. An attribute that
    /// has no effect is logged as a warning.
    pub fn add_route(&self, line: &str) -> Result<(), Error> {
        self.add_routes(route_file::parse_one(line, &*self.handle().stack)?).map(drop)
    }

    /// Adds all the routes of a route file, plain or gzip, or none of them, and returns their
    /// number. Messages call the file `name`.
    pub fn load_routes(&self, source: impl Read, name: &str) -> Result<usize, Error> {
        self.load_routes_with_warnings(source, name).map(|added| added.loaded)
    }

    #[doc(hidden)]
    pub fn add_route_with_warnings(&self, line: &str) -> Result<RoutesAdded, Error> {
        let mut parsed = route_file::parse_one(line, &*self.handle().stack)?;
        parsed.warnings.extend(parsed.routes.iter().flat_map(|route| self.side_effects_of(route)));
        self.add_routes(parsed)
    }

    #[doc(hidden)]
    pub fn load_routes_with_warnings(
        &self,
        source: impl Read,
        name: &str,
    ) -> Result<RoutesAdded, Error> {
        self.add_routes(route_file::read(source, name, &*self.handle().stack)?)
    }

    /// Returns a warning for each route that would hide `new`, or that `new` would replace although
    /// it has another metric.
    fn side_effects_of(&self, new: &Route) -> Vec<String> {
        let (Handle { stack, clock, .. }, prefix) = (self.handle(), new.prefix);
        let selector = RouteSelector { prefix: Some(prefix), ..RouteSelector::default() };
        let active = stack.routes(clock.now(), &selector, None, 1);
        let all = active.iter().flat_map(|route| [route].into_iter().chain(&route.standby));
        let warning = |old: &report::Route| match (old.origin, old.metric?) {
            (RouteOrigin::Connected, _) => {
                Some(format!("{prefix} is connected, so the new route only stands by"))
            }
            (RouteOrigin::Static, metric @ ..DEFAULT_METRIC) if new.metric.is_none() => {
                Some(format!(
                    "the new route has no metric, so it replaces the route for {prefix} with the \
                 metric {metric}"
                ))
            }
            _ => None,
        };
        all.filter_map(warning).collect()
    }

    fn add_routes(&self, Parsed { routes, warnings }: Parsed) -> Result<RoutesAdded, Error> {
        let Handle { stack, clock, .. } = self.handle();
        let loaded = routes.len();
        stack.add_routes(clock.now(), routes).map_err(Error::table)?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(RoutesAdded { loaded, warnings })
    }

    /// Removes the static route with exactly this prefix. If there are several, it removes the best
    /// one, and the next takes over.
    pub fn remove_route(&self, prefix: Prefix) -> Result<(), Error> {
        self.remove_matching_route(&RouteFilter { prefix: Some(prefix), ..RouteFilter::default() })
    }

    /// Removes the best static route that `filter` selects, as `ip route del` does. The filter must
    /// have a `prefix`. If it names a gateway or an interface, the route's other ECMP paths stay.
    pub fn remove_matching_route(&self, filter: &RouteFilter) -> Result<(), Error> {
        let Handle { stack, clock, .. } = self.handle();
        let missing =
            || Error::input("it is not clear which route to remove: give a prefix".into());
        let prefix = filter.prefix.ok_or_else(missing)?;
        stack
            .remove_selected_route(clock.now(), prefix, &self.selector(filter)?)
            .map_err(Error::table)
    }

    /// Removes all static routes that `filter` selects, and returns their number. If the filter
    /// names a gateway or an interface, the routes' other ECMP paths stay. Connected routes and the
    /// kernel's routes are never removed.
    pub fn flush_routes(&self, filter: &RouteFilter) -> Result<usize, Error> {
        Ok(self.handle().stack.flush_routes(self.handle().clock.now(), &self.selector(filter)?))
    }

    /// Returns a page of the RIB: the active route of each of up to `limit` prefixes that sort after
    /// `after`, with its standby routes. The page is empty at the end. Advertised routes are in
    /// [`Self::learned`].
    pub fn routes(&self, after: Option<Prefix>, limit: usize) -> Vec<report::Route> {
        let Handle { stack, clock, .. } = self.handle();
        stack.routes(clock.now(), &RouteSelector::default(), after, limit)
    }

    /// Like [`Self::routes`], for the routes that `filter` selects. If it selects only standby routes
    /// of a prefix, the best of those stands for the prefix.
    pub fn matching_routes(
        &self,
        filter: &RouteFilter,
        after: Option<Prefix>,
        limit: usize,
    ) -> Result<Vec<report::Route>, Error> {
        let Handle { stack, clock, .. } = self.handle();
        Ok(stack.routes(clock.now(), &self.selector(filter)?, after, limit))
    }

    /// Returns the longest match for `address`, advertised routes included.
    pub fn route_to(&self, address: Ipv6Addr) -> Option<report::Route> {
        self.handle().stack.route_to(self.handle().clock.now(), address)
    }

    fn selector(&self, filter: &RouteFilter) -> Result<RouteSelector, Error> {
        let RouteFilter { prefix, within, covering, via, metric, kind, origin, .. } = *filter;
        let interface = filter.interface.as_deref().map(|it| self.interface_id(it)).transpose()?;
        Ok(RouteSelector { prefix, within, covering, via, interface, metric, kind, origin })
    }
}

impl Handle {
    /// Removes the routes that have expired, and returns the time until the next one does.
    pub(super) fn expire_routes(&self) -> Duration {
        if self.stack.route_deadline().is_some_and(|due| due <= self.clock.now()) {
            match &self.stack.expire_routes(self.clock.now())[..] {
                [] => {}
                [prefix] => tracing::info!("a route for {prefix} has expired"),
                [first, others @ ..] => {
                    tracing::info!("routes for {first} and {} more have expired", others.len());
                }
            }
        }
        self.stack.route_deadline().map_or(Duration::MAX, |due| due - self.clock.now())
    }
}
