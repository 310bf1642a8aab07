//! Routes, DNS servers, search domains and NAT64 prefixes that have been removed from the
//! configuration.
//!
//! Hosts would keep each one until its lifetime ends, so until then it is advertised with a
//! lifetime of zero.

use std::{collections::BTreeMap, net::Ipv6Addr};

use super::content::WITHDRAWAL_TIME;
use crate::{
    base::time::{Instant, Lifetime},
    config::{AdvertiseConfig, MAX_LIST, Preference},
    wire::{
        Prefix,
        nd_option::{DomainName, NdOption},
    },
};

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Route(Prefix),
    Server(Ipv6Addr),
    Name(String),
    Nat64(Prefix),
}

fn items(config: &AdvertiseConfig) -> impl Iterator<Item = (Item, Lifetime)> {
    // The default route is never withdrawn by an option, because that would override the lifetime
    // in the header.
    let routes = config.route.iter().filter(|it| it.prefix != Prefix::DEFAULT);
    let routes = routes.map(|it| (Item::Route(it.prefix), it.lifetime));
    let servers = config.dns.iter().map(|it| (Item::Server(*it), config.dns_lifetime));
    let names =
        config.search.iter().map(|it| (Item::Name(it.to_lowercase()), config.lifetime_of_search()));
    let nat64 = config.nat64.iter().map(|it| (Item::Nat64(it.prefix), it.lifetime));
    routes.chain(servers).chain(names).chain(nat64)
}

/// The withdrawn items, each with the time until which it is advertised.
#[derive(Default)]
pub(super) struct Withdrawals(BTreeMap<Item, Instant>);

impl Withdrawals {
    pub fn update(&mut self, now: Instant, old: &AdvertiseConfig, new: &AdvertiseConfig) {
        let until = |lifetime: Lifetime| (now + lifetime).min(now + WITHDRAWAL_TIME);
        self.0.extend(items(old).map(|(item, lifetime)| (item, until(lifetime))));
        items(new).for_each(|(item, _)| _ = self.0.remove(&item));
        self.0.retain(|_, until| *until > now);
        while self.0.len() > MAX_LIST {
            self.0.pop_first();
        }
    }

    pub fn options(&self, now: Instant) -> impl Iterator<Item = NdOption> {
        let lifetime = Lifetime::ZERO;
        self.0.iter().filter(move |(_, until)| **until > now).map(move |(item, _)| match *item {
            Item::Route(prefix) => {
                NdOption::Route { prefix, preference: Preference::Medium, lifetime }
            }
            Item::Server(server) => NdOption::DnsServers { servers: vec![server], lifetime },
            Item::Name(ref name) => {
                NdOption::SearchList { names: vec![DomainName::from_text(name)], lifetime }
            }
            Item::Nat64(prefix) => NdOption::Nat64 { prefix, lifetime },
        })
    }
}
