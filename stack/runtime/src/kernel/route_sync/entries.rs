//! The kernel's routes for one prefix, and the kernel's rules for changing them.

use std::time::Instant;

use sixhop_drivers::kernel::{Action, Attributes, NextHop, Route};

/// One of the kernel's routes, without its prefix.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Entry {
    pub metric: u32,
    pub action: Action,
    /// Few routes have any, so they are boxed. With them is the time when the route expires.
    pub attributes: Option<Box<(Attributes, Option<Instant>)>>,
}

impl Entry {
    pub fn new(now: Instant, Route { metric, action, attributes, .. }: Route) -> Self {
        let expires = attributes.expires.map(|left| now + left);
        let attributes =
            (attributes != Attributes::default()).then(|| (attributes, expires).into());
        Self { metric, action, attributes }
    }

    pub fn expires(&self) -> Option<Instant> {
        self.attributes.as_ref()?.1
    }

    pub fn object(&self) -> Option<u32> {
        if let Action::Object(id) = self.action { Some(id) } else { None }
    }

    fn gateways(&self) -> &[NextHop] {
        if let Action::Gateways(hops) = &self.action { hops } else { &[] }
    }

    /// Returns whether both are the same route, though perhaps with different sets of gateways.
    pub fn is_same_route(&self, other: &Self) -> bool {
        self.metric == other.metric
            && (self.action == other.action
                || self.gateways().iter().any(|hop| contains(other.gateways(), hop)))
    }
}

fn contains(hops: &[NextHop], hop: &NextHop) -> bool {
    hops.iter().any(|it| NextHop { weight: hop.weight, ..*it } == *hop)
}

/// Whether the copy is sure to equal the kernel's table after a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    Exact,
    /// The notification does not show all that the kernel did, so the table has to be dumped.
    Guessed,
}

/// Adds a route after all others of its metric.
pub(super) fn append(entries: &mut Vec<Entry>, new: Entry) -> Certainty {
    entries.insert(entries.partition_point(|it| it.metric <= new.metric), new);
    Certainty::Exact
}

/// When the kernel joins a new gateway to an ECMP route, its notification lists all gateways. So a
/// route that shares none with an existing route stands beside it, as those from Router
/// Advertisements do.
pub(super) fn add(entries: &mut Vec<Entry>, new: Entry) -> Certainty {
    let Some(old) = entries.iter_mut().find(|it| it.is_same_route(&new)) else {
        return append(entries, new);
    };
    if let Action::Gateways(hops) = &mut old.action {
        hops.retain(|hop| !contains(new.gateways(), hop));
        hops.extend(new.gateways());
    }
    // Each gateway of an ECMP route has its own attributes, but a dump shows only the first one's.
    if old.attributes == new.attributes { Certainty::Exact } else { Certainty::Guessed }
}

/// Among the routes of the same metric, the kernel replaces the first that can be an ECMP path if
/// the new one can, or that cannot if the new one cannot. Failing that, it replaces the first.
pub(super) fn replace(entries: &mut Vec<Entry>, new: Entry) -> Certainty {
    let peers = || entries.iter().enumerate().filter(|(_, it)| it.metric == new.metric);
    let alike = peers().find(|(_, it)| it.gateways().is_empty() == new.gateways().is_empty());
    let replaced = alike.or_else(|| peers().next()).map(|(position, _)| position);
    // The kernel also reports each route of a changed next-hop object as replaced.
    let same_object = peers().find(|(_, it)| it.object().is_some() && it.action == new.action);
    let same_object = same_object.map(|(position, _)| position);
    // Of several routes with gateways, all but one are from Router Advertisements and cannot be
    // ECMP paths. Notifications do not show which. Other cases must not cause a dump, which omits
    // the routes that stand between the paths of an ECMP route.
    let is_ambiguous = same_object.is_some_and(|position| Some(position) != replaced)
        || peers().filter(|(_, it)| !it.gateways().is_empty()).count() > 1;
    match same_object.or(replaced) {
        Some(position) => entries[position] = new,
        None => _ = append(entries, new),
    }
    if is_ambiguous { Certainty::Guessed } else { Certainty::Exact }
}

/// Removes a route or some of its gateways. A `replace` can leave two equal routes, and only the
/// first is removed then.
pub(super) fn remove(entries: &mut Vec<Entry>, old: Entry) -> Certainty {
    let Some(position) = entries.iter().position(|it| it.is_same_route(&old)) else {
        return Certainty::Exact;
    };
    let entry = &mut entries[position];
    if let Action::Gateways(hops) = &mut entry.action {
        hops.retain(|hop| !contains(old.gateways(), hop));
        if !hops.is_empty() {
            return if entry.attributes.is_some() { Certainty::Guessed } else { Certainty::Exact };
        }
    }
    entries.remove(position);
    Certainty::Exact
}
