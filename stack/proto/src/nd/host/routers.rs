//! The Default Router List, as the routing table of a "type C" host (RFC 4191 §3.1).

use std::{net::Ipv6Addr, sync::Arc};

use super::{
    advertised_list::{AdvertisedEntry, AdvertisedList, Sender},
    attachment::CheckStep,
    flood_guard::UnconfirmedRouters,
};
use crate::{
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    config::Preference,
    link::{Adjacency, Context},
    nd::neighbor_cache::{Gateway, NeighborCache},
    report::LearnedRoute,
    wire::{Prefix, address, nd::RouterAdvertisement, nd_option::NdOption},
};

const MAX_ROUTERS: usize = 16;

/// A router that offers at least one route.
pub(crate) struct Router {
    pub gateway: Arc<Gateway>,
    /// The default route. It has a list of its own, so that more-specific routes cannot crowd it
    /// out.
    default: AdvertisedList<Prefix, 1, Preference>,
    specific: AdvertisedList<Prefix, 128, Preference>,
    /// The prefixes that the router has advertised. It is the preferred first hop for sources in
    /// them (RFC 8028).
    prefixes: AdvertisedList<Prefix, 64>,
    /// Whether the router is not used, because it is unconfirmed during a flood and a confirmed
    /// router exists.
    pub(super) avoided: bool,
}

impl Router {
    pub(super) fn routes(&self) -> impl Iterator<Item = &AdvertisedEntry<Prefix, Preference>> {
        self.default.iter().chain(self.specific.iter())
    }

    /// Returns its longest route that covers `destination`, and whether that route is current.
    pub fn route_to(&self, destination: Ipv6Addr) -> Option<(Prefix, Preference, bool)> {
        let covering = self.routes().filter(|it| !self.avoided && it.key.contains(destination));
        let longest = covering.max_by_key(|it| it.key.length())?;
        Some((longest.key, longest.value, longest.freshness.current))
    }

    fn has_routes(&self) -> bool {
        !(self.default.is_empty() && self.specific.is_empty())
    }

    pub fn advertised_prefix_of(&self, address: Ipv6Addr) -> bool {
        self.prefixes.keys().any(|prefix| prefix.contains(address))
    }

    /// Processes an advertisement, and returns whether anything other than lifetimes changed.
    fn update(
        &mut self,
        cx: &Context,
        sender: &Sender<'_>,
        header: &RouterAdvertisement,
        options: &[NdOption],
    ) -> bool {
        // A Route Information option for ::/0 overrides the header (RFC 4191 §3.1).
        let mut default = (header.preference, header.router_lifetime);
        let mut changed = false;
        for option in options {
            match *option {
                NdOption::Route { prefix: Prefix::DEFAULT, preference, lifetime } => {
                    default = (preference, lifetime);
                }
                NdOption::Route { prefix, preference, lifetime }
                    if !address::needs_zone(prefix.address()) =>
                {
                    changed |= self.specific.renew(cx, sender, (prefix, preference), lifetime);
                }
                NdOption::Prefix(it) => {
                    changed |= self.prefixes.renew(cx, sender, (it.prefix, ()), it.valid)
                }
                _ => {}
            }
        }
        changed | self.default.renew(cx, sender, (Prefix::DEFAULT, default.0), default.1)
    }
}

/// The routers of one link, in the order in which they were first heard.
#[derive(Default)]
pub(crate) struct Routers {
    list: Vec<Router>,
    /// The routers that have been removed since the last [`Self::take_departed`].
    departed: Vec<Ipv6Addr>,
}

impl Routers {
    pub fn iter(&self) -> impl Iterator<Item = &Router> {
        self.list.iter()
    }

    pub fn get(&self, address: Ipv6Addr) -> Option<&Router> {
        self.list.iter().find(|router| router.gateway.address == address)
    }

    /// Returns the remaining lifetime of the default route through `address`, if there is one.
    pub fn default_route_of(&self, address: Ipv6Addr, now: Instant) -> Option<Lifetime> {
        Some(self.get(address)?.default.iter().next()?.until.left_at(now))
    }

    /// Processes the routes and the prefixes of an advertisement.
    pub(super) fn update(
        &mut self,
        cx: &mut Context,
        neighbors: &mut NeighborCache,
        sender: &Sender<'_>,
        header: &RouterAdvertisement,
        options: &[NdOption],
    ) {
        let address = sender.address;
        if let Some(router) = self.list.iter_mut().find(|router| router.gateway.address == address)
        {
            if router.update(cx, sender, header, options) {
                cx.shared.paths_changed();
            }
            if !router.has_routes() {
                self.remove(cx, address);
            }
        } else {
            let mut router = Router {
                gateway: neighbors.watch(cx, address),
                default: AdvertisedList::default(),
                specific: AdvertisedList::default(),
                prefixes: AdvertisedList::default(),
                avoided: false,
            };
            router.update(cx, sender, header, options);
            if router.has_routes() && self.make_room(cx, sender) {
                cx.inform(format_args!("found router {address}"));
                self.list.push(router);
                cx.shared.paths_changed();
            } else {
                drop(router);
                neighbors.release_gateways();
            }
        }
    }

    /// Returns a live default router whose MAC address is known.
    pub fn resolved_default(&self) -> Option<Ipv6Addr> {
        let is_ready = |adjacency: Adjacency| !adjacency.is_dead() && adjacency.mac().is_some();
        let ready =
            self.iter().find(|it| !it.default.is_empty() && is_ready(it.gateway.adjacency()));
        ready.map(|router| router.gateway.address)
    }

    /// Returns whether `address` is a default router, and no default router is alive.
    pub fn was_last_default(&self, address: Ipv6Addr) -> bool {
        let mut defaults = self.iter().filter(|router| !router.default.is_empty());
        self.get(address).is_some_and(|router| !router.default.is_empty())
            && defaults.all(|router| router.gateway.adjacency().is_dead())
    }

    /// Applies a step of the attachment check.
    pub(super) fn apply(&mut self, cx: &mut Context, step: CheckStep) {
        for router in &mut self.list {
            router.default.apply(step);
            router.specific.apply(step);
            router.prefixes.apply(step);
        }
        if let CheckStep::RemoveStale(address) = step
            && self.get(address).is_some_and(|router| !router.has_routes())
        {
            self.remove(cx, address);
        }
    }

    pub fn take_departed(&mut self) -> Vec<Ipv6Addr> {
        std::mem::take(&mut self.departed)
    }

    /// Returns whether there is room for another router. Only a dead or unconfirmed router is
    /// evicted from a full list.
    fn make_room(&mut self, cx: &mut Context, sender: &Sender<'_>) -> bool {
        if self.list.len() < MAX_ROUTERS {
            return true;
        }
        let mut gateways = self.list.iter().map(|router| &router.gateway);
        match gateways
            .find(|it| it.adjacency().is_dead() || sender.unconfirmed.contains(it.address))
        {
            Some(gateway) => self.remove(cx, gateway.address),
            None => {
                sender.refuse(cx);
                false
            }
        }
    }

    /// Keeps traffic away from the `unconfirmed` routers as long as there is any other router.
    pub(super) fn avoid_unconfirmed(&mut self, cx: &Context, unconfirmed: &UnconfirmedRouters) {
        let is_unconfirmed = |router: &Router| unconfirmed.contains(router.gateway.address);
        let has_choice = !self.list.iter().all(is_unconfirmed);
        for router in &mut self.list {
            let avoided = has_choice && is_unconfirmed(router);
            if std::mem::replace(&mut router.avoided, avoided) != avoided {
                cx.shared.paths_changed();
            }
        }
    }

    /// Removes a router, and returns whether it was in the list.
    pub fn remove(&mut self, cx: &mut Context, address: Ipv6Addr) -> bool {
        let found =
            self.list.extract_if(.., |router| router.gateway.address == address).count() > 0;
        if found {
            self.departed.push(address);
            cx.inform(format_args!("{address} is no longer a router"));
            cx.shared.paths_changed();
        }
        found
    }

    pub(super) fn expire(&mut self, cx: &mut Context) {
        for router in &mut self.list {
            router.default.expire(cx.now);
            router.specific.expire(cx.now);
            router.prefixes.expire(cx.now);
        }
        for router in self.list.extract_if(.., |router| !router.has_routes()) {
            self.departed.push(router.gateway.address);
            cx.inform(format_args!("router {} has timed out", router.gateway.address));
        }
    }

    pub(super) fn report(&self, now: Instant, neighbors: &NeighborCache) -> Vec<LearnedRoute> {
        let routes = self.list.iter().flat_map(|router| {
            let address = router.gateway.address;
            router.routes().map(move |route| LearnedRoute {
                prefix: route.key,
                router: address,
                preference: route.value,
                alive: neighbors.failed_at(address).is_none(),
                lifetime_seconds: route.until.left_at(now).seconds(),
            })
        });
        routes.collect()
    }
}

impl Deadline for Routers {
    fn deadline(&self) -> Instant {
        let of =
            |it: &Router| [it.default.deadline(), it.specific.deadline(), it.prefixes.deadline()];
        self.list.iter().flat_map(of).fold(Instant::NEVER, Instant::min)
    }
}
