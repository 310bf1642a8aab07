//! The static routes, which the operator gives in the configuration or by command.

use super::Rib;
use crate::{
    base::time::Instant,
    interface::Interfaces,
    report::RouteOrigin,
    route::{
        Candidate, DEFAULT_METRIC, MAX_ROUTES, MAX_ROUTES_PER_PREFIX, Origin, Route, RouteSelector,
    },
    wire::Prefix,
};

/// Why the RIB was left unchanged.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TableError {
    /// It would have more than [`MAX_ROUTES`].
    #[error("the table holds at most {MAX_ROUTES} routes")]
    TooManyRoutes,
    /// The prefix would have more than [`MAX_ROUTES_PER_PREFIX`].
    #[error("{0} can have at most {MAX_ROUTES_PER_PREFIX} routes: remove some")]
    TooManyForPrefix(Prefix),
    /// No route has the prefix.
    #[error("there is no route for {0}")]
    NoSuchRoute(Prefix),
    /// The prefix has routes, but none with the given gateway, interface or metric.
    #[error("no route for {0} has that gateway, interface, type or metric")]
    NoMatchingRoute(Prefix),
    /// The route comes with an address.
    #[error("{0} is connected: it comes and goes with the interface's address")]
    Connected(Prefix),
    /// The route comes with a delegated prefix.
    #[error("{0} is delegated: its route comes and goes with the lease")]
    Delegated(Prefix),
    /// The route is a copy of the kernel's.
    #[error("{0} is the kernel's route: withdraw it there, or hide it with a route of your own")]
    Kernel(Prefix),
    /// An uplink has learned the route.
    #[error("{0} is from a Router Advertisement: hide it with a route of your own")]
    Advertised(Prefix),
}

/// What a new configuration has changed, in numbers of prefixes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct RouteChanges {
    /// The prefixes whose routes are new or different.
    pub set: usize,
    /// The prefixes that are no longer configured.
    pub removed: usize,
}

impl Rib {
    /// Adds all of `routes` or none. Each [replaces](Route::replaces) earlier static routes, but no
    /// other route of the same call.
    pub fn add(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        mut routes: Vec<Route>,
    ) -> Result<(), TableError> {
        sort(&mut routes);
        self.check_addition(&routes)?;
        let mut update = self.update(interfaces, now);
        for new in by_prefix(&routes) {
            update.edit(new[0].prefix, |routes| {
                routes.retain(|old| !is_replaced_by_command(old, new));
                routes.extend(new.iter().map(|it| Candidate::new(Origin::Command, it, now)));
            });
        }
        drop(routes);
        update.commit();
        Ok(())
    }

    fn check_addition(&self, routes: &[Route]) -> Result<(), TableError> {
        let most_per_prefix = by_prefix(routes).map(<[Route]>::len).max().unwrap_or(0);
        if self.routes + routes.len() <= MAX_ROUTES
            && self.most_per_prefix + most_per_prefix <= MAX_ROUTES_PER_PREFIX
        {
            return Ok(());
        }
        let mut total = self.routes + routes.len();
        for new in by_prefix(routes) {
            let old = self.candidates(new[0].prefix).iter();
            let (replaced, kept): (Vec<_>, Vec<_>) =
                old.partition(|old| is_replaced_by_command(old, new));
            let commands = kept.iter().filter(|it| it.origin == Origin::Command).count();
            if commands + new.len() > MAX_ROUTES_PER_PREFIX {
                return Err(TableError::TooManyForPrefix(new[0].prefix));
            }
            total -= replaced.len();
        }
        (total <= MAX_ROUTES).then_some(()).ok_or(TableError::TooManyRoutes)
    }

    /// Checks that there is room to [configure](Self::configure) `routes`, which are sorted by
    /// prefix.
    pub fn check_configuration(&self, routes: &[Route]) -> Result<(), TableError> {
        if self.routes + routes.len() <= MAX_ROUTES {
            return Ok(());
        }
        let kept = self.iter_after(None).map(|entry| {
            let new = routes_of(routes, entry.prefix);
            entry.candidates.iter().filter(|old| !is_replaced_by_configuration(old, new)).count()
        });
        let total = kept.sum::<usize>() + routes.len();
        (total <= MAX_ROUTES).then_some(()).ok_or(TableError::TooManyRoutes)
    }

    /// Replaces the routes of the last configuration with `routes`, and leaves unchanged prefixes
    /// alone. A route that a command added stays, unless a configured route has its metric.
    ///
    /// This cannot fail, so that a reload is never applied in part. The FIB has room to spare for
    /// the routes that were added since [`Self::check_configuration`].
    pub fn configure(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        mut routes: Vec<Route>,
    ) -> RouteChanges {
        sort(&mut routes);
        let is_configured = |route: &Candidate| route.origin == Origin::Configuration;
        let mut dropped = self.prefixes_with(is_configured);
        let mut kept = routes.iter().map(|route| route.prefix).peekable();
        dropped.retain(|prefix| {
            while kept.next_if(|it| it < prefix).is_some() {}
            kept.peek() != Some(prefix)
        });
        let mut changes = RouteChanges { set: 0, removed: dropped.len() };
        let mut update = self.update(interfaces, now);
        for new in by_prefix(&routes) {
            changes.set += usize::from(update.edit(new[0].prefix, |routes| {
                routes.retain(|old| !is_replaced_by_configuration(old, new));
                routes.extend(new.iter().map(|it| Candidate::new(Origin::Configuration, it, now)));
            }));
        }
        drop(routes);
        for prefix in dropped {
            update.edit(prefix, |routes| routes.retain(|it| !is_configured(it)));
        }
        update.commit();
        changes
    }

    /// Removes the best static route of `prefix` that `selector` selects, as `ip route del` does.
    /// If the selector names a gateway or an interface, the route's other paths stay.
    pub fn remove(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        prefix: Prefix,
        selector: &RouteSelector,
    ) -> Result<(), TableError> {
        let routes = self.candidates(prefix);
        let Some(rank) = routes.iter().position(|it| it.origin.is_static() && selector.selects(it))
        else {
            return Err(match routes.iter().find(|it| selector.selects(it)) {
                Some(it) if it.origin.report() == RouteOrigin::Kernel => TableError::Kernel(prefix),
                Some(it) if it.origin == Origin::Advertised => TableError::Advertised(prefix),
                Some(it) if it.origin == Origin::Delegated => TableError::Delegated(prefix),
                Some(_) => TableError::Connected(prefix),
                None if routes.is_empty() => TableError::NoSuchRoute(prefix),
                None => TableError::NoMatchingRoute(prefix),
            });
        };
        let mut update = self.update(interfaces, now);
        update.edit(prefix, |routes| {
            if !routes[rank].remove_paths(|path| selector.selects_path(path)) {
                routes.remove(rank);
            }
        });
        update.commit();
        Ok(())
    }

    /// Removes all static routes that `selector` selects, or their selected paths, and returns the
    /// number of those routes.
    pub fn flush(
        &mut self,
        interfaces: &Interfaces,
        now: Instant,
        selector: &RouteSelector,
    ) -> usize {
        let is_selected = |route: &Candidate| route.origin.is_static() && selector.selects(route);
        let prefixes =
            selector.prefix.map_or_else(|| self.prefixes_with(is_selected), |it| vec![it]);
        let (mut update, mut count) = (self.update(interfaces, now), 0);
        for prefix in prefixes.into_iter().filter(|it| selector.selects_prefix(*it)) {
            update.edit(prefix, |routes| {
                count += routes.iter().filter(|it| is_selected(it)).count();
                routes.retain_mut(|route| {
                    !is_selected(route) || route.remove_paths(|it| selector.selects_path(it))
                });
            });
        }
        update.commit();
        count
    }
}

fn is_replaced_by_command(old: &Candidate, new: &[Route]) -> bool {
    old.origin.is_static() && new.iter().any(|route| route.replaces(old.metric))
}

fn is_replaced_by_configuration(old: &Candidate, new: &[Route]) -> bool {
    let has_same_metric =
        |route: &Route| route.metric.unwrap_or(DEFAULT_METRIC) == old.effective_metric();
    old.origin == Origin::Configuration
        || (old.origin == Origin::Command && new.iter().any(has_same_metric))
}

/// Sorts by prefix, and keeps the order of the routes of one prefix. The readers' output is sorted
/// already, and then needs no buffer.
fn sort(routes: &mut [Route]) {
    if !routes.is_sorted_by_key(|route| route.prefix) {
        routes.sort_by_key(|route| route.prefix);
    }
}

fn by_prefix(sorted: &[Route]) -> impl Iterator<Item = &[Route]> {
    sorted.chunk_by(|one, other| one.prefix == other.prefix)
}

fn routes_of(sorted: &[Route], prefix: Prefix) -> &[Route] {
    let rest = &sorted[sorted.partition_point(|route| route.prefix < prefix)..];
    &rest[..rest.iter().take_while(|route| route.prefix == prefix).count()]
}
