//! The options of Router Advertisements that describe the link rather than one router: prefixes,
//! the MTU, DNS and NAT64.

use std::net::Ipv6Addr;

use super::{
    advertised_list::{AdvertisedList, Freshness, Sender},
    attachment::CheckStep,
};
use crate::{
    address::{
        Addresses,
        slaac::{self, AdvertisementContext},
    },
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    link::Context,
    wire::{
        Prefix, ipv6,
        nd_option::{DomainName, NdOption, PrefixInformation},
    },
};

/// The link's prefixes, DNS settings and NAT64 prefixes, from all its routers.
#[derive(Default)]
pub(super) struct Options {
    /// The Prefix List.
    pub prefixes: AdvertisedList<Prefix, 64>,
    pub dns: AdvertisedList<Ipv6Addr, 16>,
    pub search: AdvertisedList<DomainName, 16>,
    pub nat64: AdvertisedList<Prefix, 8>,
    /// The prefixes in which addresses were autoconfigured, with their routers. The lifetimes are
    /// kept with the addresses.
    addressed: AdvertisedList<Prefix, { slaac::MAX_PREFIXES }>,
}

impl Options {
    pub fn take(&mut self, cx: &mut Context, sender: &Sender<'_>, option: &NdOption) {
        match option {
            NdOption::Mtu(mtu) => {
                let fits = |mtu: &u16| (ipv6::MIN_MTU..=cx.device_mtu).contains(mtu);
                let mtu = u16::try_from(*mtu).ok().filter(fits);
                if mtu.is_some() && mtu != cx.variables.link_mtu {
                    cx.variables.link_mtu = mtu;
                    cx.publish_link_state();
                }
            }
            NdOption::Prefix(it) if it.on_link && is_usable(it) => {
                let changed = self.prefixes.renew(cx, sender, (it.prefix, ()), it.valid);
                if changed {
                    cx.shared.paths_changed();
                }
            }
            NdOption::DnsServers { servers, lifetime } => {
                for server in servers {
                    self.dns.renew(cx, sender, (*server, ()), *lifetime);
                }
            }
            NdOption::SearchList { names, lifetime } => {
                for name in names {
                    self.search.renew(cx, sender, (name.clone(), ()), *lifetime);
                }
            }
            NdOption::Nat64 { prefix, lifetime } => {
                self.nat64.renew(cx, sender, (*prefix, ()), *lifetime);
            }
            _ => {}
        }
    }

    /// Autoconfigures addresses in an advertised prefix, or renews their lifetimes.
    pub fn autoconfigure(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        sender: &Sender<'_>,
        (information, context): (&PrefixInformation, AdvertisementContext),
    ) {
        if !is_usable(information) {
            return;
        }
        if !slaac::take_prefix(addresses, cx, information, context) {
            let Some(evicted) = self.addressed.evict(cx.now, sender) else {
                return sender.refuse(cx);
            };
            slaac::forget_prefix(addresses, evicted);
            slaac::take_prefix(addresses, cx, information, context);
        }
        let in_use: Vec<_> = slaac::prefixes(addresses).collect();
        self.addressed.retain(|prefix| in_use.contains(prefix));
        if in_use.contains(&information.prefix) {
            self.addressed.renew(cx, sender, (information.prefix, ()), Lifetime::FOREVER);
        }
    }

    /// Finishes an advertisement whose `options` have all been taken, by ordering each list.
    pub fn order_as_listed(&mut self, cx: &Context, sender: &Sender<'_>, options: &[NdOption]) {
        let (mut prefixes, mut dns, mut search, mut nat64) = (vec![], vec![], vec![], vec![]);
        for option in options {
            match option {
                NdOption::Prefix(it) if it.autonomous => prefixes.push(&it.prefix),
                NdOption::DnsServers { servers, .. } => dns.extend(servers),
                NdOption::SearchList { names, .. } => search.extend(names),
                NdOption::Nat64 { prefix, .. } => nat64.push(prefix),
                _ => {}
            }
        }
        self.dns.order_as_listed(cx.now, sender, &dns);
        self.search.order_as_listed(cx.now, sender, &search);
        self.nat64.order_as_listed(cx.now, sender, &nat64);
        if self.addressed.order_as_listed(cx.now, sender, &prefixes) {
            cx.shared.paths_changed();
        }
    }

    /// Returns the freshness of the prefix of one of the interface's addresses.
    pub fn freshness_of(&self, address: Ipv6Addr) -> Freshness {
        let entry = self.addressed.iter().find(|entry| entry.key.contains(address));
        entry.map_or(Freshness::CONFIGURED, |entry| entry.freshness)
    }

    /// Applies a step of the attachment check. Addresses in a removed prefix are only deprecated,
    /// so that their connections survive if the host returns to that network.
    pub fn apply(&mut self, cx: &mut Context, addresses: &mut Addresses, step: CheckStep) {
        self.prefixes.apply(step);
        self.dns.apply(step);
        self.search.apply(step);
        self.nat64.apply(step);
        for prefix in self.addressed.apply(step) {
            cx.inform(format_args!(
                "{prefix} is no longer advertised: its addresses are deprecated"
            ));
            slaac::deprecate_prefix(addresses, cx, prefix);
        }
    }

    pub fn senders(&self) -> impl Iterator<Item = Ipv6Addr> {
        let prefixes = self.prefixes.senders().chain(self.addressed.senders());
        prefixes.chain(self.dns.senders()).chain(self.search.senders()).chain(self.nat64.senders())
    }

    /// Removes everything that `router` has advertised, and the addresses in its prefixes.
    pub fn forget(&mut self, addresses: &mut Addresses, router: Ipv6Addr) {
        self.addressed.advertised_by(router).for_each(|it| slaac::forget_prefix(addresses, *it));
        self.addressed.forget(router);
        self.prefixes.forget(router);
        self.dns.forget(router);
        self.search.forget(router);
        self.nat64.forget(router);
    }

    pub fn expire(&mut self, now: Instant) {
        self.prefixes.expire(now);
        self.dns.expire(now);
        self.search.expire(now);
        self.nat64.expire(now);
    }
}

impl Deadline for Options {
    fn deadline(&self) -> Instant {
        let lists: [&dyn Deadline; 4] = [&self.prefixes, &self.dns, &self.search, &self.nat64];
        lists.iter().map(|list| list.deadline()).fold(Instant::NEVER, Instant::min)
    }
}

fn is_usable(information: &PrefixInformation) -> bool {
    let address = information.prefix.address();
    !address.is_unicast_link_local() && !address.is_multicast()
}
