//! What a router advertises: the variables of RFC 4861 §6.2.1, with the ranges of RFC 8319.

use std::{net::Ipv6Addr, time::Duration};

use crate::{
    base::time::Lifetime,
    wire::{Preference, Prefix},
};

/// `[interface.NAME.advertise]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AdvertiseConfig {
    /// MaxRtrAdvInterval, 4 s to 65535 s. Several defaults are derived from it: see [`Self::new`].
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
    /// Whether the interface answers DHCPv6 Information-request messages.
    pub dhcp_server: bool,
    /// AdvLinkMTU: 0 to omit the option, or 1280 to 65535. The advertised value never exceeds the
    /// link's MTU. The default, `None`, follows the link's MTU.
    pub mtu: Option<u16>,
    /// AdvReachableTime, 0 (unspecified) to 1 h.
    pub reachable_time: Duration,
    /// AdvRetransTimer, 0 (unspecified) to 4,294,967,295 ms.
    pub retrans_timer: Duration,
    /// AdvCurHopLimit, 0 (unspecified) to 255.
    pub hop_limit: u8,
    /// Whether to include the Source Link-Layer Address option. Omit it to balance inbound load.
    pub link_layer_address: bool,
    /// Whether to answer a solicitation by unicast if its sender has an address.
    pub unicast_answers: bool,
    /// Whether to send no multicast advertisements, and answer every solicitation by unicast.
    pub unicast_only: bool,
    /// The `[[prefix]]` tables. The default, `None`, advertises the prefixes of the interface's
    /// addresses. `prefix = []` advertises none.
    pub prefix: Option<Vec<AdvertisedPrefix>>,
    /// The `[[route]]` tables (RFC 4191 §2.3).
    pub route: Vec<AdvertisedRoute>,
    /// Recursive DNS servers (RFC 8106 §5.1).
    pub dns: Vec<Ipv6Addr>,
    /// The DNS search list (RFC 8106 §5.2): names of at most 253 characters, in labels of 1 to 63
    /// letters, digits, `-` or `_`, without a final dot.
    pub search: Vec<String>,
    /// Whether the uplinks' name servers are advertised if `dns` is empty. It is false if the file
    /// has the key `dns`.
    pub inherits_dns: bool,
    /// Whether the uplinks' search list is advertised if `search` is empty. It is false if the file
    /// has the key `dns` or `search`.
    pub inherits_search: bool,
    /// The lifetime of `dns`.
    pub dns_lifetime: Lifetime,
    /// The lifetime of `search`, if it differs from `dns_lifetime`.
    pub search_lifetime: Option<Lifetime>,
    /// The `[[nat64]]` tables (RFC 8781).
    pub nat64: Vec<Nat64Prefix>,
}

impl AdvertiseConfig {
    /// The default of `max_interval`.
    pub const DEFAULT_MAX_INTERVAL: Duration = Duration::from_secs(600);

    /// Returns the defaults that are derived from `max_interval`.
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
            dhcp_server: false,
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
            inherits_dns: true,
            inherits_search: true,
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

/// ND_PREFERRED_LIMIT (RFC 9096 §4).
const ND_PREFERRED_LIMIT: Lifetime = Lifetime(2700);

impl AdvertiseConfig {
    /// Returns how the subnet `prefix` of a delegated prefix is advertised, if it is. The lease's
    /// remaining lifetimes limit the lifetimes further.
    pub(crate) fn for_subnet(&self, prefix: Prefix) -> Option<AdvertisedPrefix> {
        if self.prefix.as_ref().is_some_and(Vec::is_empty) {
            return None;
        }
        let table_of = |prefix| self.prefix.iter().flatten().find(|it| it.prefix == prefix);
        let table = table_of(prefix).or_else(|| table_of(AdvertisedPrefix::OWN));
        let table = table.copied().unwrap_or(AdvertisedPrefix::new(prefix));
        Some(AdvertisedPrefix {
            prefix,
            valid_lifetime: table.valid_lifetime.min(self.valid_limit()),
            preferred_lifetime: table.preferred_lifetime.min(self.preferred_limit()),
            ..table
        })
    }

    /// Returns ND_PREFERRED_LIMIT, or more if hosts would otherwise reach it between advertisements.
    fn preferred_limit(&self) -> Lifetime {
        ND_PREFERRED_LIMIT.max(Lifetime(3 * self.max_interval.as_secs() as u32))
    }

    /// Returns ND_VALID_LIMIT, which is twice the limit on preferred lifetimes.
    pub(crate) fn valid_limit(&self) -> Lifetime {
        Lifetime(2 * self.preferred_limit().0)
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
    /// The prefix, which must be neither link-local nor multicast. It may be [`Self::OWN`].
    pub prefix: Prefix,
    /// AdvValidLifetime.
    pub valid_lifetime: Lifetime,
    /// AdvPreferredLifetime, at most `valid_lifetime`. The default is lowered to that if necessary.
    pub preferred_lifetime: Lifetime,
    /// AdvOnLinkFlag.
    pub on_link: bool,
    /// AdvAutonomousFlag.
    pub autonomous: bool,
    /// Whether both lifetimes count down in real time, from when the prefix is configured.
    pub decrement: bool,
    /// Advertise the prefix as deprecated in the final advertisement.
    pub deprecate_on_stop: bool,
}

impl AdvertisedPrefix {
    /// `::/64`, which stands for every prefix of the interface's addresses that has no entry of its
    /// own.
    pub const OWN: Prefix = Prefix::new(Ipv6Addr::UNSPECIFIED, 64).unwrap();

    /// Returns an entry for `prefix` with the default values.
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
    /// The prefix, which may be `::/0`. Each may appear only once.
    pub prefix: Prefix,
    /// The route's preference. The default is medium.
    pub preference: Preference,
    /// The route's lifetime. The default is three times `max_interval`.
    pub lifetime: Lifetime,
}

/// One `[[interface.NAME.advertise.nat64]]`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Nat64Prefix {
    /// The prefix, whose length must be 32, 40, 48, 56, 64 or 96.
    pub prefix: Prefix,
    /// 0 to 65528 s, rounded up to a multiple of 8 s when sent. The default is three times
    /// `max_interval`, or the maximum if that is less.
    pub lifetime: Lifetime,
}
