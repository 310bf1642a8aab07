//! An interface's Neighbor Discovery settings.

use std::time::Duration;

use crate::wire::Key;

/// `[interface.NAME.nd]`: the settings that apply to both hosts and routers. The defaults are those
/// of RFC 4861 §10.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NdConfig {
    /// BaseReachableTime: how long a neighbor stays REACHABLE on average, 1 ms to 1 h.
    pub base_reachable_time: Duration,
    /// The time between solicitations, 10 ms to 1 h.
    pub retrans_timer: Duration,
    /// The time from the first use of a STALE entry to the first probe, 0 to 1 h.
    pub delay_first_probe: Duration,
    /// Solicitations before address resolution fails, 1 to 255.
    pub multicast_solicits: u8,
    /// Probes before a neighbor is unreachable, 1 to 255.
    pub unicast_solicits: u8,
    /// Packets that may wait for the address resolution of one neighbor, 1 to 1024.
    pub queue_length: usize,
    /// Duplicate Address Detection probes, 0 (no detection) to 255.
    pub dad_transmits: u8,
    /// Whether autoconfigured addresses are used during Duplicate Address Detection (RFC 4429).
    pub optimistic_dad: bool,
    /// The hop limit of locally originated packets until a router advertises one, 1 to 255.
    pub hop_limit: u8,
    /// Whether a router sends Redirects, and a host follows them.
    pub redirects: bool,
}

impl Default for NdConfig {
    fn default() -> Self {
        Self {
            base_reachable_time: Duration::from_secs(30),
            retrans_timer: Duration::from_secs(1),
            delay_first_probe: Duration::from_secs(5),
            multicast_solicits: 3,
            unicast_solicits: 3,
            queue_length: 64,
            dad_transmits: 1,
            optimistic_dad: false,
            hop_limit: 64,
            redirects: true,
        }
    }
}

/// `[interface.NAME.host]`: the settings of an uplink, or of an interface in the host role.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostConfig {
    /// Whether to solicit Router Advertisements and learn from them.
    pub accept_advertisements: bool,
    /// Whether to configure addresses from advertised prefixes (RFC 4862).
    pub slaac: bool,
    /// Whether to also configure temporary addresses, and prefer them as sources (RFC 8981).
    pub temporary_addresses: bool,
    /// The maximum preferred lifetime of a temporary address, from 1 min to below its valid
    /// lifetime.
    pub temporary_preferred_lifetime: Duration,
    /// The maximum valid lifetime of a temporary address, up to 365 d.
    pub temporary_valid_lifetime: Duration,
    /// Whether every destination is treated as on-link while no router is known. RFC 5942 requires
    /// this to be off by default.
    pub assume_on_link: bool,
}

impl Default for HostConfig {
    fn default() -> Self {
        Self {
            accept_advertisements: true,
            slaac: true,
            temporary_addresses: false,
            temporary_preferred_lifetime: Duration::from_secs(86_400),
            temporary_valid_lifetime: Duration::from_secs(2 * 86_400),
            assume_on_link: false,
        }
    }
}

/// `[interface.NAME.authentication]`: ND messages under an Authentication Header (RFC 4302).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AuthenticationConfig {
    /// The 1 to 16 keys in `key_file`, which has a line `SPI KEY` for each. The first key signs,
    /// and all keys verify.
    pub keys: Vec<Key>,
    /// Whether unauthenticated ND messages are ignored. The default is false.
    pub required: bool,
}
