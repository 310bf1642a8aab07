//! The part of an edge router's advertisements that follows its uplinks (RFC 7084 §4.3, RFC 9096).

use std::{borrow::Cow, sync::Arc};

use super::{content::Purpose, prefixes};
use crate::{
    base::time::{Instant, Lifetime},
    config::{AdvertiseConfig, Preference},
    link::{Context, Inherited},
    wire::{
        Prefix,
        nd_option::{NdOption, PrefixInformation},
    },
};

/// Returns `config` with the name servers that the interface inherits, and without any default route
/// while the router has none itself (RFC 7084 G-4).
pub(super) fn effective<'a>(cx: &Context, config: &'a AdvertiseConfig) -> Cow<'a, AdvertiseConfig> {
    let mut config = Cow::Borrowed(config);
    if config.dns != cx.dns_servers() || config.search != cx.search_list() {
        config.to_mut().dns = cx.dns_servers().to_vec();
        config.to_mut().search = cx.search_list().to_vec();
    }
    if cx.inherited.withholds_default_route {
        let AdvertiseConfig { router_lifetime, route, .. } = config.to_mut();
        *router_lifetime = Lifetime::ZERO;
        let defaults = route.iter_mut().filter(|it| it.prefix == Prefix::DEFAULT);
        defaults.for_each(|it| it.lifetime = Lifetime::ZERO);
    }
    config
}

/// The options for delegated prefixes and their subnets.
#[derive(Default)]
pub(super) struct Delegation(Arc<Inherited>);

impl Delegation {
    /// Switches to what the interface inherits now. Returns whether hosts must be told. That is not
    /// so for a renewal of a lease whose lifetimes were above the limits already.
    pub fn update(&mut self, cx: &Context, config: &AdvertiseConfig) -> bool {
        if Arc::ptr_eq(&self.0, &cx.inherited) {
            return false;
        }
        let options = |it: &Self| {
            let prefixes = it.subnets(cx.now, config, Purpose::Regular).chain(it.stale());
            let routes = it.routes(cx.now, config, Purpose::Regular);
            prefixes.map(NdOption::Prefix).chain(routes).collect::<Vec<_>>()
        };
        let old = std::mem::replace(self, Self(cx.inherited.clone()));
        options(&old) != options(self)
    }

    /// Makes the lifetimes of all subnets zero.
    pub fn end_subnets(&mut self) {
        for subnet in &mut Arc::make_mut(&mut self.0).subnets {
            subnet.valid_until = Instant::START;
        }
    }

    pub fn silent_until(&self) -> Instant {
        self.0.silent_until
    }

    /// Returns the subnets, whose lifetimes end within the lease (RFC 9096 §3.3) and are capped
    /// (§3.4).
    pub fn subnets(
        &self,
        now: Instant,
        config: &AdvertiseConfig,
        purpose: Purpose,
    ) -> impl Iterator<Item = PrefixInformation> {
        self.0.subnets.iter().filter_map(move |subnet| {
            let mut table = config.for_subnet(subnet.prefix)?;
            table.valid_lifetime = table.valid_lifetime.min(subnet.valid_until.left_at(now));
            let left = subnet.preferred_until.left_at(now).min(table.valid_lifetime);
            table.preferred_lifetime = table.preferred_lifetime.min(left);
            Some(prefixes::information(table, purpose))
        })
    }

    /// Returns the former subnets, with both lifetimes zero and their old flags (RFC 9096 §3.5).
    pub fn stale(&self) -> impl Iterator<Item = PrefixInformation> {
        self.0.stale.iter().map(|it| PrefixInformation {
            prefix: it.prefix,
            on_link: it.on_link,
            autonomous: it.autonomous,
            valid: Lifetime::ZERO,
            preferred: Lifetime::ZERO,
        })
    }

    /// Returns the routes to the site's prefixes, except those that `config` has a table for.
    pub fn routes(
        &self,
        now: Instant,
        config: &AdvertiseConfig,
        purpose: Purpose,
    ) -> impl Iterator<Item = NdOption> {
        // A route to the link's own /64 could send traffic between its hosts through the router.
        let is_needed = |prefix| {
            config.route.iter().all(|it| it.prefix != prefix)
                && self.0.subnets.iter().all(|it| it.prefix != prefix)
        };
        let limit = if purpose == Purpose::Regular { config.valid_limit() } else { Lifetime::ZERO };
        let routes = self.0.routes.iter().filter(move |(prefix, _)| is_needed(*prefix));
        routes.map(move |&(prefix, until)| NdOption::Route {
            prefix,
            preference: Preference::Medium,
            lifetime: until.left_at(now).min(limit),
        })
    }

    /// Returns the limit on the lifetimes of inherited name servers and search domains, which is the
    /// longest remaining lifetime of a subnet (RFC 9096 §3.4).
    pub fn dns_limit(&self, now: Instant, config: &AdvertiseConfig) -> Lifetime {
        let longest = self.0.subnets.iter().map(|it| it.valid_until.left_at(now)).max();
        longest.unwrap_or(Lifetime::FOREVER).min(config.valid_limit())
    }
}
