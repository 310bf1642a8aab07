//! What goes into Router Advertisements (RFC 4861 §6.2.3).

use std::{collections::BTreeMap, net::Ipv6Addr, time::Duration};

use crate::{
    config::{AdvertiseConfig, AdvertisedPrefix, MAX_LIST, Preference},
    interface::Context,
    time::{Instant, Lifetime},
    wire::{
        Prefix,
        icmp::kind,
        nd::{self, Body, Message, RouterAdvertisement},
        nd_option::{DomainName, NdOption, PrefixInformation},
    },
};

/// How long a removed prefix is still advertised as deprecated. Hosts keep their addresses that
/// long whatever they are told (RFC 4862 §5.5.3 e).
const RETIREMENT: Duration = Duration::from_secs(2 * 3600);
/// Servers and names in one option, chosen so that every option fits the minimum MTU.
const SERVERS_IN_OPTION: usize = 32;
const NAMES_IN_OPTION: usize = 4;

/// What an advertisement is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Offer,
    /// Withdraws the routes through an old link-local address.
    Moved,
    /// Withdraws the routes, the servers and the NAT64 prefixes.
    Final,
}

/// The prefixes that are advertised.
pub(super) struct Prefixes {
    /// From when decrementing lifetimes count.
    epoch: Instant,
    current: Vec<AdvertisedPrefix>,
    /// Removed prefixes, and until when they are advertised as deprecated.
    retired: BTreeMap<Prefix, (AdvertisedPrefix, Instant)>,
}

impl Prefixes {
    pub fn new(epoch: Instant) -> Self {
        Self { epoch, current: Vec::new(), retired: BTreeMap::new() }
    }

    /// Takes the configured list, or else the prefixes `connected` to the interface. Says whether
    /// that is a change.
    pub fn update(&mut self, now: Instant, config: &AdvertiseConfig, connected: &[Prefix]) -> bool {
        let by_default = |prefix: &Prefix| AdvertisedPrefix {
            autonomous: prefix.length() == 64,
            ..AdvertisedPrefix::new(*prefix)
        };
        let wanted = config.prefix.clone().unwrap_or_else(|| {
            connected.iter().filter(|prefix| prefix.length() < 128).map(by_default).collect()
        });
        if wanted == self.current {
            return false;
        }
        for old in std::mem::replace(&mut self.current, wanted) {
            let until = (now + self.information(now, &old).valid).min(now + RETIREMENT);
            self.retired.insert(old.prefix, (old, until));
        }
        let is_current = |prefix: &Prefix| self.current.iter().any(|it| it.prefix == *prefix);
        self.retired.retain(|prefix, (_, until)| *until > now && !is_current(prefix));
        while self.retired.len() > MAX_LIST {
            self.retired.pop_first();
        }
        true
    }

    fn information(&self, now: Instant, it: &AdvertisedPrefix) -> PrefixInformation {
        let left = |lifetime: Lifetime| {
            if it.decrement { (self.epoch + lifetime).left_at(now) } else { lifetime }
        };
        PrefixInformation {
            prefix: it.prefix,
            on_link: it.on_link,
            autonomous: it.autonomous,
            valid: left(it.valid_lifetime),
            preferred: left(it.preferred_lifetime),
        }
    }

    fn options(&self, now: Instant) -> impl Iterator<Item = NdOption> {
        let current = self.current.iter().map(move |it| self.information(now, it));
        let retired = self.retired.values().filter(move |(_, until)| *until > now);
        let retired = retired.map(move |(it, until)| PrefixInformation {
            valid: until.left_at(now),
            preferred: Lifetime::ZERO,
            ..self.information(now, it)
        });
        current.chain(retired).map(NdOption::Prefix)
    }
}

pub(super) fn header(config: &AdvertiseConfig, purpose: Purpose) -> RouterAdvertisement {
    let router_lifetime =
        if purpose == Purpose::Offer { config.router_lifetime } else { Lifetime::ZERO };
    RouterAdvertisement {
        hop_limit: config.hop_limit,
        managed: config.managed,
        other_config: config.other_config,
        // RFC 4191 §2.2.
        preference: match router_lifetime {
            Lifetime::ZERO => Preference::Medium,
            _ => config.preference,
        },
        router_lifetime,
        reachable_time: config.reachable_time,
        retrans_timer: config.retrans_timer,
    }
}

/// All the options but the link-layer address.
pub(super) fn options(
    cx: &Context,
    config: &AdvertiseConfig,
    prefixes: &Prefixes,
    purpose: Purpose,
) -> Vec<NdOption> {
    let unless = |withdrawn: bool, lifetime| if withdrawn { Lifetime::ZERO } else { lifetime };
    let mtu = (config.mtu != Some(0)).then(|| NdOption::Mtu(cx.mtu().into()));
    let routes = config.route.iter().map(|route| NdOption::Route {
        prefix: route.prefix,
        preference: route.preference,
        lifetime: unless(purpose != Purpose::Offer, route.lifetime),
    });
    let lifetime = unless(purpose == Purpose::Final, config.dns_lifetime);
    let servers = config.dns.chunks(SERVERS_IN_OPTION);
    let servers =
        servers.map(|servers| NdOption::DnsServers { servers: servers.to_vec(), lifetime });
    let search = config.search.chunks(NAMES_IN_OPTION).map(|names| NdOption::SearchList {
        names: names.iter().map(|name| DomainName::from_text(name)).collect(),
        lifetime,
    });
    let nat64 = config.nat64.iter().map(|it| NdOption::Nat64 {
        prefix: it.prefix,
        lifetime: unless(purpose == Purpose::Final, it.lifetime),
    });
    let first = mtu.into_iter().chain(prefixes.options(cx.now));
    first.chain(routes).chain(servers).chain(search).chain(nat64).collect()
}

/// The advertisement for `destination`: several messages if its options exceed the MTU.
pub(super) fn messages(
    cx: &Context,
    config: &AdvertiseConfig,
    prefixes: &Prefixes,
    purpose: Purpose,
    destination: Ipv6Addr,
) -> Vec<Message> {
    let body = Body::RouterAdvertisement(header(config, purpose));
    let mut options = options(cx, config, prefixes, purpose);
    // Each message's header sets the default route afresh, so its override goes in each too.
    let is_default =
        |it: &mut NdOption| matches!(it, NdOption::Route { prefix: Prefix::DEFAULT, .. });
    // One MAC for all hosts would undo the spreading of load.
    let spreads = destination.is_multicast() && !cx.config.extra_macs.is_empty();
    let mac = (config.link_layer_address && !spreads)
        .then(|| NdOption::SourceLinkAddress(cx.mac_for(destination)));
    let in_each: Vec<_> = mac.into_iter().chain(options.extract_if(.., is_default)).collect();
    let fixed = nd::fixed_length(kind::ROUTER_ADVERTISEMENT).unwrap_or_default();
    let room =
        cx.room_for_nd(cx.mtu()) - fixed - in_each.iter().map(NdOption::wire_length).sum::<usize>();

    let mut messages = Vec::new();
    let (mut message, mut used) = (Message { body, options: in_each.clone() }, 0);
    for option in options {
        let length = option.wire_length();
        if used + length > room {
            messages
                .push(std::mem::replace(&mut message, Message { body, options: in_each.clone() }));
            used = 0;
        }
        message.options.push(option);
        used += length;
    }
    messages.push(message);
    messages
}
