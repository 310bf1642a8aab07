//! Derives what each inside interface inherits from the uplinks. Nothing here has side effects.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    history::{Current, Entry, History, StaleSubnets},
    inputs::{Lan, Wan},
    subnets::{self, Assignment},
};
use crate::{
    base::time::Instant,
    config::{AdvertiseConfig, AdvertisedPrefix, InterfaceId},
    link::{Inherited, StaleSubnet, Subnet},
    wire::Prefix,
};

/// The most name servers, and the most search domains, that an interface inherits.
const MAX_INHERITED_NAMES: usize = 16;
/// The most ULA prefixes for which a route is advertised.
const MAX_ULA_ROUTES: usize = 8;
/// The length of a site's ULA prefix (RFC 4193 §3.1).
const ULA_LENGTH: u8 = 48;

/// The interfaces of an edge router at one moment, with the subnets that they get.
pub(super) struct Site<'a> {
    wans: Vec<&'a Wan>,
    pub lans: Vec<&'a Lan>,
    /// The assignments of each of `lans`.
    pub assignments: Vec<Vec<Assignment>>,
    has_default_route: bool,
    /// The uplinks that have a default route.
    usable: BTreeSet<InterfaceId>,
}

impl<'a> Site<'a> {
    /// `in_use` are the subnets that hosts are using already.
    pub fn new(
        wans: Vec<&'a Wan>,
        lans: Vec<&'a Lan>,
        has_default_route: bool,
        in_use: &BTreeSet<Prefix>,
    ) -> Self {
        let assignments = subnets::assign(&wans, &lans, in_use);
        let usable = wans.iter().filter(|it| it.has_default_route).map(|it| it.id).collect();
        Self { wans, lans, assignments, has_default_route, usable }
    }

    fn uplinks(&self) -> impl Iterator<Item = &'a Wan> + Clone {
        self.wans.iter().copied().filter(|it| it.is_uplink)
    }

    /// Returns the delegated prefixes with their interfaces.
    pub fn delegated(&self) -> Vec<(Prefix, InterfaceId)> {
        let of = |it: &&'a Wan| it.leases.iter().map(|lease| (lease.prefix, it.id)).collect();
        self.wans.iter().flat_map::<Vec<_>, _>(of).collect()
    }

    /// Returns whether the uplinks have learned what the first advertisements depend on.
    pub fn has_settled(&self, has_lost_prefix: bool) -> bool {
        let wanted = self.lans.iter().flat_map(|it| &it.config.delegated);
        let sources: BTreeSet<_> = wanted.map(|it| &it.from).collect();
        let is_confirmed = self.uplinks().all(|it| it.is_confirmed || !sources.contains(&it.name));
        self.uplinks().next().is_none()
            || (is_confirmed && (self.has_default_route || has_lost_prefix))
    }

    /// Returns what hosts are told of now.
    pub fn current(&self) -> Current<'a> {
        let (mut current, defaults) = (Current::default(), AdvertiseConfig::default());
        let mut longest = defaults.valid_limit();
        for (lan, assignments) in self.lans.iter().zip(&self.assignments) {
            let config = lan.config.advertise.as_ref().unwrap_or(&defaults);
            longest = longest.max(config.valid_limit());
            let subnets = assignments.iter().filter_map(|it| it.subnet.clone().ok());
            let tables = subnets.filter_map(|it| config.for_subnet(it).or(defaults.for_subnet(it)));
            let entries: Vec<_> = tables.map(entry).collect();
            current.links.extend((!entries.is_empty()).then_some((&lan.key, entries)));
        }
        for lease in self.uplinks().flat_map(|it| &it.leases) {
            let table = AdvertisedPrefix::new(lease.prefix);
            current.prefixes.push(Entry { valid_seconds: longest.0, ..entry(table) });
        }
        current
    }

    /// Returns the prefixes that must no longer be used as sources (RFC 7084 L-14).
    pub fn invalidated(&self, history: &History) -> Vec<Prefix> {
        let delegated = self.delegated();
        let is_delegated = |prefix| delegated.iter().any(|(it, _)| it.covers(prefix));
        let assigned = self.assignments.iter().flatten().filter_map(|it| it.subnet.clone().ok());
        let assigned: BTreeSet<_> = assigned.collect();
        let fixed: BTreeSet<_> = self.lans.iter().flat_map(|it| it.static_prefixes()).collect();
        let has_static =
            |prefix: Prefix| fixed.range(prefix..).next().is_some_and(|it| prefix.covers(*it));
        let whole = history.prefixes.stale().map(|it| it.prefix).filter(|it| !is_delegated(*it));
        let stale = history.stale_subnets();
        let parts = stale.all().filter(|it| is_delegated(*it) && !assigned.contains(it));
        let all: BTreeSet<_> = whole.chain(parts).filter(|it| !has_static(*it)).collect();
        all.into_iter().collect()
    }

    /// Returns what each of the inside interfaces inherits.
    pub fn inherited(&self, history: &History, silent_until: Instant) -> Vec<Inherited> {
        let (routes, stale) = (self.routes(history), history.stale_subnets());
        let has_prefix = self.has_prefix();
        let of = |(lan, assignments): (&&Lan, &Vec<Assignment>)| {
            let subnets = self.subnets(assignments);
            let sources = self.sources_of_names(lan);
            let is_connected = if lan.config.delegated.is_empty() {
                self.has_default_route && has_prefix
            } else {
                assignments.iter().any(|it| self.is_usable(it))
                    || (self.has_default_route && lan.has_static_global_prefix())
            };
            Inherited {
                stale: stale_subnets(&stale, lan, &subnets),
                subnets,
                routes: routes.clone(),
                dns: distinct(sources.iter().flat_map(|it| it.usable_dns())),
                search: distinct(sources.iter().flat_map(|it| &it.search)),
                withholds_default_route: !is_connected && self.uplinks().next().is_some(),
                silent_until,
            }
        };
        self.lans.iter().zip(&self.assignments).map(of).collect()
    }

    /// Returns false while a router that depends on a delegation has only ULA prefixes, or none
    /// (RFC 7084 L-4, ULA-5).
    fn has_prefix(&self) -> bool {
        self.lans.iter().all(|it| it.config.delegated.is_empty())
            || self.lans.iter().any(|it| it.has_static_global_prefix())
            || self.uplinks().any(|it| !it.leases.is_empty())
    }

    /// Returns whether packets from the subnet can leave the site.
    fn is_usable(&self, assignment: &Assignment) -> bool {
        assignment.subnet.is_ok() && self.usable.contains(&assignment.uplink)
    }

    fn subnets(&self, assignments: &[Assignment]) -> Vec<Subnet> {
        let has_usable = assignments.iter().any(|it| self.is_usable(it));
        let mut subnets: BTreeMap<Prefix, Subnet> = BTreeMap::new();
        for assignment in assignments {
            let (Ok(prefix), lease) = (assignment.subnet.clone(), assignment.lease) else {
                continue;
            };
            // Packets from a prefix leave only by its own uplink. Hosts therefore fail over to the
            // other uplink only if the prefix is deprecated.
            let is_deprecated = has_usable && !self.is_usable(assignment);
            let preferred_until =
                if is_deprecated { Instant::START } else { lease.preferred_until };
            let new = Subnet { prefix, preferred_until, valid_until: lease.valid_until };
            // Two uplinks to one provider can be delegated the same prefix.
            let subnet = subnets.entry(prefix).or_insert(new);
            subnet.preferred_until = subnet.preferred_until.max(new.preferred_until);
            subnet.valid_until = subnet.valid_until.max(new.valid_until);
        }
        subnets.into_values().collect()
    }

    /// Returns the site's prefixes, which hosts can reach without a default route (RFC 7084 L-3).
    fn routes(&self, history: &History) -> Vec<(Prefix, Instant)> {
        let stale = history.prefixes.stale().map(|it| (it.prefix, Instant::START));
        let mut routes: BTreeMap<_, _> = stale.collect();
        for lease in self.uplinks().flat_map(|it| &it.leases) {
            let until = routes.entry(lease.prefix).or_insert(lease.valid_until);
            *until = lease.valid_until.max(*until);
        }
        if self.uplinks().next().is_some() {
            let fixed = self.lans.iter().flat_map(|it| it.static_prefixes());
            let local = fixed.map(Prefix::address).filter(|it| it.is_unique_local());
            let sites: BTreeSet<_> = local.filter_map(|it| Prefix::new(it, ULA_LENGTH)).collect();
            routes.extend(sites.into_iter().take(MAX_ULA_ROUTES).map(|it| (it, Instant::NEVER)));
        }
        routes.into_iter().collect()
    }

    /// Returns the uplinks whose name servers an interface inherits: those that it has subnets from,
    /// or else all. An uplink without a default route is left out while another one has one.
    fn sources_of_names(&self, lan: &Lan) -> Vec<&'a Wan> {
        let wanted = &lan.config.delegated;
        let is_source = |it: &&Wan| wanted.iter().any(|wanted| wanted.from == it.name);
        let sources = self.uplinks().filter(|it| wanted.is_empty() || is_source(it));
        let has_usable = sources.clone().any(|it| it.has_default_route);
        sources.filter(|it| it.has_default_route || !has_usable).collect()
    }
}

fn entry(table: AdvertisedPrefix) -> Entry {
    let AdvertisedPrefix { prefix, on_link, autonomous, valid_lifetime, .. } = table;
    Entry { prefix, on_link, autonomous, valid_seconds: valid_lifetime.0, stale_until: None }
}

fn stale_subnets(stale: &StaleSubnets, lan: &Lan, current: &[Subnet]) -> Vec<StaleSubnet> {
    let is_current = |prefix| {
        current.iter().any(|it| it.prefix == prefix) || lan.static_prefixes().any(|it| it == prefix)
    };
    let entries = stale.of(&lan.key).into_iter().filter(|it| !is_current(it.prefix));
    entries
        .map(|&Entry { prefix, on_link, autonomous, .. }| StaleSubnet {
            prefix,
            on_link,
            autonomous,
        })
        .collect()
}

fn distinct<'a, T: Ord + Clone + 'a>(items: impl Iterator<Item = &'a T>) -> Vec<T> {
    let mut seen = BTreeSet::new();
    items.filter(|it| seen.insert(*it)).take(MAX_INHERITED_NAMES).cloned().collect()
}
