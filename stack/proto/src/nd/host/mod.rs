//! What a host learns from Router Advertisements (RFC 4861 §6.3).

mod advertised_list;
mod advertisement;
mod attachment;
mod dhcp_notice;
mod flood_guard;
mod options;
mod routers;
mod rs_sender;
mod uplink;

use std::{collections::BTreeSet, net::Ipv6Addr};

pub(super) use advertisement::{receive_advertisement, receive_answer};
use attachment::{AttachmentCheck, CheckStep};
pub(crate) use dhcp_notice::DhcpNotice;
use flood_guard::RaFloodGuard;
use options::Options;
use routers::Routers;
pub(crate) use rs_sender::RsSender;
pub(crate) use uplink::{
    UplinkMonitor, UplinkRoute, monitor_uplink, solicit_without_default_router,
};

use super::neighbor_cache::NeighborCache;
use crate::{
    address::Addresses,
    base::{time::Instant, timer_queue::Deadline},
    counters::Event,
    link::Context,
    report,
    wire::Prefix,
};

/// Everything that one interface has learned from Router Advertisements.
pub(crate) struct Learned {
    pub routers: Routers,
    pub dhcp_notice: DhcpNotice,
    options: Options,
    flood_guard: RaFloodGuard,
    attachment: AttachmentCheck,
    managed: bool,
    other_config: bool,
    /// Whether the lists may have changed since the [`UplinkMonitor`] last read them.
    touched: bool,
    deadline: Instant,
}

impl Default for Learned {
    fn default() -> Self {
        Self {
            routers: Routers::default(),
            dhcp_notice: DhcpNotice::default(),
            options: Options::default(),
            flood_guard: RaFloodGuard::default(),
            attachment: AttachmentCheck::default(),
            managed: false,
            other_config: false,
            touched: true,
            deadline: Instant::NEVER,
        }
    }
}

impl Learned {
    /// Returns the longest prefix of the Prefix List that covers `address`, and whether it is current.
    pub fn on_link_prefix(&self, address: Ipv6Addr) -> Option<(Prefix, bool)> {
        let covering = self.options.prefixes.iter().filter(|entry| entry.key.contains(address));
        covering.max_by_key(|entry| entry.key.length()).map(|it| (it.key, it.freshness.current))
    }

    /// Returns whether the prefix of `address` is still advertised, and how recently it appeared.
    pub fn freshness_of(&self, address: Ipv6Addr) -> (bool, u64) {
        let freshness = self.options.freshness_of(address);
        (freshness.current, freshness.rank)
    }

    /// Returns when the route for `prefix` through `router`, or the on-link prefix, expires.
    pub fn expiry_of(&self, prefix: Prefix, router: Option<Ipv6Addr>) -> Option<Instant> {
        match router {
            Some(it) => {
                self.routers.get(it)?.routes().find(|it| it.key == prefix).map(|it| it.until)
            }
            None => self.options.prefixes.iter().find(|it| it.key == prefix).map(|it| it.until),
        }
    }

    /// Starts the [`attachment`] check, because the network may have changed.
    pub(super) fn check_attachment(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        self.attachment = AttachmentCheck::of(self.advertisers());
        self.dhcp_notice.link_changed = true;
        self.apply(cx, addresses, CheckStep::MarkStale);
        self.settle(cx);
    }

    /// Returns whether the attachment check has started, and no router has advertised since.
    pub(super) fn awaits_advertisement(&self) -> bool {
        self.attachment.awaits_advertisement()
    }

    fn apply(&mut self, cx: &mut Context, addresses: &mut Addresses, step: CheckStep) {
        self.routers.apply(cx, step);
        self.options.apply(cx, addresses, step);
        cx.shared.paths_changed();
    }

    /// Removes what has expired (§6.3.5), and what was advertised by routers that fail the flood
    /// guard's probes or the attachment check.
    pub fn expire(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        neighbors: &NeighborCache,
    ) {
        if self.deadline > cx.now {
            return;
        }
        for silent in self.flood_guard.expire(cx) {
            cx.count(Event::RoutersForgotten);
            self.routers.remove(cx, silent);
            self.options.forget(addresses, silent);
        }
        for step in self.attachment.expire(cx, |router| neighbors.failed_at(router).is_some()) {
            self.apply(cx, addresses, step);
        }
        self.routers.expire(cx);
        self.options.expire(cx.now);
        self.settle(cx);
        cx.shared.paths_changed();
    }

    /// Updates the derived state after any change to the lists.
    fn settle(&mut self, cx: &Context) {
        self.touched = true;
        self.routers.avoid_unconfirmed(cx, &self.flood_guard.unconfirmed);
        let parts: [&dyn Deadline; _] =
            [&self.routers, &self.options, &self.flood_guard, &self.attachment];
        self.deadline = parts.iter().map(|part| part.deadline()).fold(Instant::NEVER, Instant::min);
    }

    /// Returns every router that has an entry in one of the lists.
    fn advertisers(&self) -> BTreeSet<Ipv6Addr> {
        self.routers.iter().map(|it| it.gateway.address).chain(self.options.senders()).collect()
    }

    pub fn report(&self, cx: &Context, now: Instant, neighbors: &NeighborCache) -> report::Learned {
        report::Learned {
            interface: cx.config.name.clone(),
            routes: self.routers.report(now, neighbors),
            prefixes: self.options.prefixes.report(now, Clone::clone),
            dns: self.options.dns.report(now, Clone::clone),
            search: self.options.search.report(now, ToString::to_string),
            nat64: self.options.nat64.report(now, Clone::clone),
            managed: self.managed,
            other_config: self.other_config,
            hop_limit: cx.variables.hop_limit,
            mtu: cx.mtu(),
            base_reachable_milliseconds: cx.variables.base_reachable_time.as_millis() as u64,
            retrans_milliseconds: cx.variables.retrans_timer.as_millis() as u64,
        }
    }
}

impl Deadline for Learned {
    fn deadline(&self) -> Instant {
        self.deadline
    }
}
