//! What advertisements say of the link itself, whichever router sent them.

use std::net::Ipv6Addr;

use super::advertised_list::{AdvertisedList, Sender};
use crate::{
    address::{
        Addresses,
        slaac::{self, Circumstances},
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

#[derive(Default)]
pub(super) struct Options {
    /// The Prefix List.
    pub prefixes: AdvertisedList<Prefix, 64>,
    pub dns: AdvertisedList<Ipv6Addr, 16>,
    pub search: AdvertisedList<DomainName, 16>,
    pub nat64: AdvertisedList<Prefix, 8>,
    /// Who gave the prefixes in which addresses were made. The addresses keep the lifetimes.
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

    /// Makes or renews the addresses in a prefix.
    pub fn autoconfigure(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        sender: &Sender<'_>,
        (information, circumstances): (&PrefixInformation, Circumstances),
    ) {
        if !is_usable(information) {
            return;
        }
        if !slaac::take_prefix(addresses, cx, information, circumstances) {
            let Some(displaced) = self.addressed.displace(sender) else { return sender.refuse(cx) };
            slaac::forget_prefix(addresses, displaced);
            slaac::take_prefix(addresses, cx, information, circumstances);
        }
        let in_use: Vec<_> = slaac::prefixes(addresses).collect();
        self.addressed.retain(|prefix| in_use.contains(prefix));
        if in_use.contains(&information.prefix) {
            self.addressed.renew(cx, sender, (information.prefix, ()), Lifetime::FOREVER);
        }
    }

    pub fn senders(&self) -> impl Iterator<Item = Ipv6Addr> {
        let prefixes = self.prefixes.senders().chain(self.addressed.senders());
        prefixes.chain(self.dns.senders()).chain(self.search.senders()).chain(self.nat64.senders())
    }

    /// Removes all that `router` has advertised, and the addresses made from that.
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
