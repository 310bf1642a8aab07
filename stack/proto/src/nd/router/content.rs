//! The content of Router Advertisements (RFC 4861 §6.2.3).

use std::{collections::BTreeSet, net::Ipv6Addr, time::Duration};

use super::{
    delegation::{self, Delegation},
    prefixes::Prefixes,
    withdrawals::Withdrawals,
};
use crate::{
    base::time::Lifetime,
    config::{AdvertiseConfig, Preference},
    link::Context,
    wire::{
        Prefix,
        icmp::kind,
        nd::{self, Body, Message, RouterAdvertisement},
        nd_option::{DomainName, NdOption, PrefixInformation},
    },
};

/// How long a removed prefix is still advertised as deprecated. Hosts keep their addresses for this
/// long whatever the advertised lifetime is (RFC 4862 §5.5.3 e).
pub(super) const WITHDRAWAL_TIME: Duration = Duration::from_secs(2 * 3600);
/// The most DNS servers and search domains in one option. With these limits every option fits the
/// minimum MTU.
const SERVERS_IN_OPTION: usize = 32;
const NAMES_IN_OPTION: usize = 4;

/// What an advertisement is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Regular,
    /// Withdraws the routes through the router's previous link-local address (§6.2.8).
    Moved,
    /// Withdraws the routes, the DNS options and the NAT64 prefixes (§6.2.5).
    Final,
}

/// What an interface advertises.
pub(super) struct Content {
    config: AdvertiseConfig,
    prefixes: Prefixes,
    withdrawals: Withdrawals,
    pub delegation: Delegation,
}

impl Content {
    pub fn new(config: &AdvertiseConfig) -> Self {
        Self {
            config: config.clone(),
            prefixes: Prefixes::default(),
            withdrawals: Withdrawals::default(),
            delegation: Delegation::default(),
        }
    }

    /// Applies the configuration, the prefixes of the interface's static addresses, and what the
    /// interface inherits. Returns whether anything changed.
    pub fn update(&mut self, cx: &Context, config: &AdvertiseConfig, connected: &[Prefix]) -> bool {
        let (now, config) = (cx.now, &*delegation::effective(cx, config));
        let is_new = self.config != *config;
        if is_new {
            self.withdrawals.update(now, &self.config, config);
            self.config = config.clone();
        }
        is_new | self.prefixes.update(now, config, connected) | self.delegation.update(cx, config)
    }

    pub fn is_unicast_only(&self) -> bool {
        self.config.unicast_only
    }

    pub fn header(&self, purpose: Purpose) -> RouterAdvertisement {
        let config = &self.config;
        let router_lifetime =
            if purpose == Purpose::Regular { config.router_lifetime } else { Lifetime::ZERO };
        RouterAdvertisement {
            hop_limit: config.hop_limit,
            managed: config.managed,
            other_config: config.other_config,
            // With a lifetime of zero, the preference must be medium (RFC 4191 §2.2).
            preference: match router_lifetime {
                Lifetime::ZERO => Preference::Medium,
                _ => config.preference,
            },
            router_lifetime,
            reachable_time: config.reachable_time,
            retrans_timer: config.retrans_timer,
        }
    }

    /// Returns all options except the Source Link-Layer Address.
    pub fn options(&self, cx: &Context, purpose: Purpose) -> Vec<NdOption> {
        let Self { config, withdrawals, delegation, .. } = self;
        let unless = |withdrawn: bool, lifetime| if withdrawn { Lifetime::ZERO } else { lifetime };
        let mtu = (config.mtu != Some(0)).then(|| NdOption::Mtu(cx.mtu().into()));
        let routes = config.route.iter().map(|route| NdOption::Route {
            prefix: route.prefix,
            preference: route.preference,
            lifetime: unless(purpose != Purpose::Regular, route.lifetime),
        });
        let routes = routes.chain(delegation.routes(cx.now, config, purpose));
        let dns_lifetime = |lifetime: Lifetime, inherited: bool| {
            let limit = inherited.then(|| delegation.dns_limit(cx.now, config));
            unless(purpose == Purpose::Final, limit.map_or(lifetime, |it| it.min(lifetime)))
        };
        let configured = cx.config.advertise.as_ref().unwrap_or(config);
        let lifetime = dns_lifetime(config.dns_lifetime, configured.dns.is_empty());
        let servers = config.dns.chunks(SERVERS_IN_OPTION);
        let servers =
            servers.map(|servers| NdOption::DnsServers { servers: servers.to_vec(), lifetime });
        let lifetime = dns_lifetime(config.lifetime_of_search(), configured.search.is_empty());
        let search = config.search.chunks(NAMES_IN_OPTION).map(|names| NdOption::SearchList {
            names: names.iter().map(|name| DomainName::from_text(name)).collect(),
            lifetime,
        });
        let nat64 = config.nat64.iter().map(|it| NdOption::Nat64 {
            prefix: it.prefix,
            lifetime: unless(purpose == Purpose::Final, it.lifetime),
        });
        let first = mtu
            .into_iter()
            .chain(self.prefix_options(cx, purpose).into_iter().map(NdOption::Prefix))
            .chain(withdrawals.options(cx.now));
        first.chain(routes).chain(servers).chain(search).chain(nat64).collect()
    }

    /// Returns one option for each prefix. A delegated subnet overrides a configured prefix, which
    /// overrides a stale subnet.
    fn prefix_options(&self, cx: &Context, purpose: Purpose) -> Vec<PrefixInformation> {
        let subnets = self.delegation.subnets(cx.now, &self.config, purpose);
        let all = subnets.chain(self.prefixes.options(cx.now, purpose));
        let mut seen = BTreeSet::new();
        all.chain(self.delegation.stale()).filter(|it| seen.insert(it.prefix)).collect()
    }

    /// Returns the advertisement for `destination`. It is split into several messages if its
    /// options exceed the MTU.
    pub fn messages(&self, cx: &Context, purpose: Purpose, destination: Ipv6Addr) -> Vec<Message> {
        let body = Body::RouterAdvertisement(self.header(purpose));
        let mut options = self.options(cx, purpose);
        // A route option for ::/0 overrides the header, so it must be repeated in every message.
        let is_default =
            |it: &mut NdOption| matches!(it, NdOption::Route { prefix: Prefix::DEFAULT, .. });
        // With extra MAC addresses, a multicast advertisement omits the option, so that hosts
        // resolve the router and are spread over them.
        let spreads = destination.is_multicast() && !cx.config.extra_macs.is_empty();
        let mac = (self.config.link_layer_address && !spreads)
            .then(|| NdOption::SourceLinkAddress(cx.mac_for(destination)));
        let in_each: Vec<_> = mac.into_iter().chain(options.extract_if(.., is_default)).collect();
        let fixed = nd::fixed_length(kind::ROUTER_ADVERTISEMENT).unwrap_or_default();
        let room = cx.room_for_nd(cx.mtu())
            - fixed
            - in_each.iter().map(NdOption::wire_length).sum::<usize>();

        let mut messages = Vec::new();
        let (mut message, mut used) = (Message { body, options: in_each.clone() }, 0);
        for option in options {
            let length = option.wire_length();
            if used + length > room {
                messages.push(std::mem::replace(
                    &mut message,
                    Message { body, options: in_each.clone() },
                ));
                used = 0;
            }
            message.options.push(option);
            used += length;
        }
        messages.push(message);
        messages
    }
}
