//! What a router advertises: the variables of RFC 4861 §6.2.1, with the ranges of RFC 8319.

use std::{net::Ipv6Addr, time::Duration};

use crate::{
    base::time::Lifetime,
    wire::{Preference, Prefix},
};

/// `[interface.NAME.advertise]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AdvertiseConfig {
    /// MaxRtrAdvInterval, 4 s to 65535 s. Several defaults follow from it: see [`Self::new`].
    pub max_interval: Duration,
    /// MinRtrAdvInterval, 3 s to three quarters of `max_interval`.
    pub min_interval: Duration,
    /// AdvDefaultLifetime: 0, or `max_interval` to 65535 s.
    pub router_lifetime: Lifetime,
    /// The default router preference (RFC 4191 §2.2).
    pub preference: Preference,
    /// AdvManagedFlag.
    pub managed: bool,
    /// AdvOtherConfigFlag.
    pub other_config: bool,
    /// AdvLinkMTU: 0 for no option, or 1280 to 65535, and never sent above the link's own MTU.
    /// The default, `None`, is the link's MTU, followed as it changes.
    pub mtu: Option<u16>,
    /// AdvReachableTime, 0 (unspecified) to 1 h.
    pub reachable_time: Duration,
    /// AdvRetransTimer, 0 (unspecified) to 4,294,967,295 ms.
    pub retrans_timer: Duration,
    /// AdvCurHopLimit, 0 (unspecified) to 255.
    pub hop_limit: u8,
    /// Include the source link-layer address option. Leave it out to spread inbound load.
    pub link_layer_address: bool,
    /// Answer a solicitation by unicast where its sender has an address.
    pub unicast_answers: bool,
    /// Send no multicast advertisement, and answer every solicitation by unicast.
    pub unicast_only: bool,
    /// The `[[prefix]]` tables. `None`, the default, is the prefixes of the interface's
    /// addresses; `prefix = []` is none.
    pub prefix: Option<Vec<AdvertisedPrefix>>,
    /// The `[[route]]` tables (RFC 4191 §2.3).
    pub route: Vec<AdvertisedRoute>,
    /// Recursive DNS servers (RFC 8106 §5.1).
    pub dns: Vec<Ipv6Addr>,
    /// The DNS search list (RFC 8106 §5.2): names of at most 253 characters, in labels of 1 to 63
    /// letters, digits, `-` or `_`, without a final dot.
    pub search: Vec<String>,
    /// The lifetime of `dns`.
    pub dns_lifetime: Lifetime,
    /// The lifetime of `search`, if it is not `dns_lifetime`.
    pub search_lifetime: Option<Lifetime>,
    /// The `[[nat64]]` tables (RFC 8781).
    pub nat64: Vec<Nat64Prefix>,
}

impl AdvertiseConfig {
    /// The default of `max_interval`.
    pub const DEFAULT_MAX_INTERVAL: Duration = Duration::from_secs(600);

    /// The defaults that go with `max_interval`.
    pub fn new(max_interval: Duration) -> Self {
        let three_intervals = u32::try_from((3 * max_interval).as_secs()).unwrap_or(u32::MAX);
        // Below 9 s, a third would be less than the minimum of 3 s. RFC 4861's own default for that
        // case is above its maximum.
        let min_interval = match max_interval.as_secs() {
            ..9 => max_interval * 3 / 4,
            _ => max_interval / 3,
        };
        Self {
            max_interval,
            min_interval,
            router_lifetime: Lifetime(three_intervals.min(65_535)),
            preference: Preference::Medium,
            managed: false,
            other_config: false,
            mtu: None,
            reachable_time: Duration::ZERO,
            retrans_timer: Duration::ZERO,
            hop_limit: 64,
            link_layer_address: true,
            unicast_answers: true,
            unicast_only: false,
            prefix: None,
            route: Vec::new(),
            dns: Vec::new(),
            search: Vec::new(),
            dns_lifetime: Lifetime(three_intervals),
            search_lifetime: None,
            nat64: Vec::new(),
        }
    }

    /// Returns the lifetime with which `search` is advertised.
    pub fn lifetime_of_search(&self) -> Lifetime {
        self.search_lifetime.unwrap_or(self.dns_lifetime)
    }
}

impl Default for AdvertiseConfig {
    fn default() -> Self {
        Self::new(Self::DEFAULT_MAX_INTERVAL)
    }
}

/// One `[[interface.NAME.advertise.prefix]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AdvertisedPrefix {
    /// Neither link-local nor multicast. It may be [`Self::OWN`].
    pub prefix: Prefix,
    /// AdvValidLifetime.
    pub valid_lifetime: Lifetime,
    /// AdvPreferredLifetime, at most `valid_lifetime`. The default is lowered to that if necessary.
    pub preferred_lifetime: Lifetime,
    /// AdvOnLinkFlag.
    pub on_link: bool,
    /// AdvAutonomousFlag.
    pub autonomous: bool,
    /// Count both lifetimes down in real time, from when the prefix is configured.
    pub decrement: bool,
    /// Advertise the prefix as deprecated in the final advertisement.
    pub deprecate_on_stop: bool,
}

impl AdvertisedPrefix {
    /// `::/64`, which stands for each prefix of the interface's addresses that is not listed itself.
    pub const OWN: Prefix = Prefix::new(Ipv6Addr::UNSPECIFIED, 64).unwrap();

    /// `prefix` with the defaults.
    pub fn new(prefix: Prefix) -> Self {
        Self {
            prefix,
            valid_lifetime: Lifetime(30 * 86_400),
            preferred_lifetime: Lifetime(7 * 86_400),
            on_link: true,
            autonomous: true,
            decrement: false,
            deprecate_on_stop: false,
        }
    }
}

/// One `[[interface.NAME.advertise.route]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AdvertisedRoute {
    /// Any prefix, `::/0` too, each at most once.
    pub prefix: Prefix,
    /// Medium by default.
    pub preference: Preference,
    /// Three times `max_interval` by default.
    pub lifetime: Lifetime,
}

/// One `[[interface.NAME.advertise.nat64]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Nat64Prefix {
    /// Of length 32, 40, 48, 56, 64 or 96.
    pub prefix: Prefix,
    /// 0 to 65528 s, rounded up to a multiple of 8 s when sent. The default is three times
    /// `max_interval`, or the maximum if that is less.
    pub lifetime: Lifetime,
}
