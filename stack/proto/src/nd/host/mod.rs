//! What a host learns from Router Advertisements (RFC 4861 §6.3).

mod advertised_list;
mod advertisement;
mod flood_guard;
mod options;
mod routers;
mod rs_sender;

use std::{collections::BTreeSet, net::Ipv6Addr};

pub(super) use advertisement::{receive_advertisement, receive_answer};
use flood_guard::RaFloodGuard;
use options::Options;
use routers::Routers;
pub(crate) use rs_sender::RsSender;

use super::neighbor_cache::NeighborCache;
use crate::{
    address::Addresses,
    base::{time::Instant, timer_queue::Deadline},
    counters::Event,
    link::Context,
    report,
    wire::Prefix,
};

pub(crate) struct Learned {
    pub routers: Routers,
    options: Options,
    flood_guard: RaFloodGuard,
    managed: bool,
    other_config: bool,
    deadline: Instant,
}

impl Default for Learned {
    fn default() -> Self {
        Self {
            routers: Routers::default(),
            options: Options::default(),
            flood_guard: RaFloodGuard::default(),
            managed: false,
            other_config: false,
            deadline: Instant::NEVER,
        }
    }
}

impl Learned {
    /// The longest prefix of the Prefix List that covers `address`.
    pub fn on_link_prefix(&self, address: Ipv6Addr) -> Option<Prefix> {
        let covering = self.options.prefixes.keys().filter(|prefix| prefix.contains(address));
        covering.max_by_key(|prefix| prefix.length()).copied()
    }

    /// Removes what has expired (§6.3.5), and all that suspects who stay silent have advertised.
    pub fn expire(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        if self.deadline > cx.now {
            return;
        }
        for silent in self.flood_guard.expire(cx) {
            cx.count(Event::RoutersForgotten);
            self.routers.remove(cx, silent);
            self.options.forget(addresses, silent);
        }
        self.routers.expire(cx);
        self.options.expire(cx.now);
        self.settle(cx);
        cx.shared.paths_changed();
    }

    /// Finishes a change.
    fn settle(&mut self, cx: &Context) {
        self.routers.shun(cx, &self.flood_guard.unconfirmed);
        self.deadline =
            self.routers.deadline().min(self.options.deadline()).min(self.flood_guard.deadline());
    }

    /// All who have something in one of the lists.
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
