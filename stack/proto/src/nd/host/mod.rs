//! What a host learns from Router Advertisements (RFC 4861 §6.3).

mod leases;
mod routers;
mod solicitor;

use std::net::Ipv6Addr;

use leases::Leases;
use routers::Routers;
pub(crate) use solicitor::Solicitor;

use super::{
    Received,
    neighbor::{Cause, NeighborCache},
};
use crate::{
    address::slaac,
    counters::DropReason,
    interface::{Context, Link},
    report,
    schedule::Deadline,
    time::Instant,
    wire::{
        Prefix, ipv6,
        nd::RouterAdvertisement,
        nd_option::{DomainName, NdOption, PrefixInformation},
    },
};

pub(crate) struct Learned {
    pub routers: Routers,
    /// The Prefix List.
    prefixes: Leases<Prefix, 64>,
    dns: Leases<Ipv6Addr, 16>,
    search: Leases<DomainName, 16>,
    nat64: Leases<Prefix, 8>,
    managed: bool,
    other_config: bool,
    deadline: Instant,
}

impl Default for Learned {
    fn default() -> Self {
        Self {
            routers: Routers::default(),
            prefixes: Leases::default(),
            dns: Leases::default(),
            search: Leases::default(),
            nat64: Leases::default(),
            managed: false,
            other_config: false,
            deadline: Instant::NEVER,
        }
    }
}

impl Learned {
    /// The longest prefix of the Prefix List that covers `address`.
    pub fn on_link_prefix(&self, address: Ipv6Addr) -> Option<Prefix> {
        let covering = self.prefixes.keys().filter(|prefix| prefix.contains(address));
        covering.max_by_key(|prefix| prefix.length()).copied()
    }

    /// Removes what has expired (§6.3.5).
    pub fn expire(&mut self, cx: &mut Context) {
        if self.deadline > cx.now {
            return;
        }
        self.routers.expire(cx);
        self.prefixes.expire(cx.now);
        self.dns.expire(cx.now);
        self.search.expire(cx.now);
        self.nat64.expire(cx.now);
        self.find_deadline();
        cx.signals.paths_changed();
    }

    fn find_deadline(&mut self) {
        let lists: [&dyn Deadline; 5] =
            [&self.routers, &self.prefixes, &self.dns, &self.search, &self.nat64];
        self.deadline = lists.iter().map(|list| list.deadline()).fold(Instant::NEVER, Instant::min);
    }

    /// Takes an option that is about the link, whichever router sent it.
    fn take_option(&mut self, cx: &mut Context, option: &NdOption) {
        match option {
            NdOption::Mtu(mtu) => {
                let fits = |mtu: &u16| (ipv6::MIN_MTU..=cx.device_mtu).contains(mtu);
                let mtu = u16::try_from(*mtu).ok().filter(fits);
                if mtu.is_some() && mtu != cx.variables.link_mtu {
                    cx.variables.link_mtu = mtu;
                    cx.publish_station();
                }
            }
            NdOption::Prefix(it) if it.on_link && is_usable(it) => {
                let changed = self.prefixes.renew(cx, it.prefix, (), it.valid);
                if changed {
                    cx.signals.paths_changed();
                }
            }
            NdOption::DnsServers { servers, lifetime } => {
                servers.iter().for_each(|server| _ = self.dns.renew(cx, *server, (), *lifetime));
            }
            NdOption::SearchList { names, lifetime } => {
                names
                    .iter()
                    .for_each(|name| _ = self.search.renew(cx, name.clone(), (), *lifetime));
            }
            NdOption::Nat64 { prefix, lifetime } => {
                _ = self.nat64.renew(cx, *prefix, (), *lifetime)
            }
            _ => {}
        }
    }

    pub fn report(&self, cx: &Context, now: Instant, neighbors: &NeighborCache) -> report::Learned {
        report::Learned {
            interface: cx.config.name.clone(),
            routes: self.routers.report(now, neighbors),
            prefixes: self.prefixes.report(now, Clone::clone),
            dns: self.dns.report(now, Clone::clone),
            search: self.search.report(now, ToString::to_string),
            nat64: self.nat64.report(now, Clone::clone),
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

fn is_usable(information: &PrefixInformation) -> bool {
    let address = information.prefix.address();
    !address.is_unicast_link_local() && !address.is_multicast()
}

/// Processes a Router Advertisement (§6.3.4).
pub(super) fn receive_advertisement(
    link: &mut Link,
    received: &Received,
    advertisement: RouterAdvertisement,
) -> Result<(), DropReason> {
    let Link { cx, addresses, neighbors, learned, solicitor, .. } = link;
    if !cx.config.host.accept_advertisements {
        return Err(DropReason::NdIgnored);
    }
    let (router, options) = (received.source, &received.message.options);
    let hop_limit_before = cx.variables.hop_limit;
    cx.variables.adopt(&advertisement);
    if cx.variables.hop_limit != hop_limit_before {
        cx.signals.paths_changed();
    }
    learned.managed = advertisement.managed;
    learned.other_config = advertisement.other_config;
    learned.routers.update(cx, neighbors, router, &advertisement, options);
    neighbors.hear(
        cx,
        router,
        received.message.source_mac(),
        Some(true),
        Cause::RouterAdvertisement,
    );
    if let Some(lifetime) = learned.routers.default_route_of(router, cx.now) {
        solicitor.hear_router(cx, lifetime);
    }
    let circumstances = slaac::Circumstances {
        authenticated: received.authenticated,
        multicast: received.destination.is_multicast(),
        router_is_resolved: learned.routers.resolved_default().is_some(),
    };
    for option in options {
        learned.take_option(cx, option);
        if let NdOption::Prefix(information) = option
            && is_usable(information)
        {
            slaac::take_prefix(addresses, cx, information, circumstances);
        }
    }
    learned.find_deadline();
    Ok(())
}
