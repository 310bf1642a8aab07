//! The settings of the protocols. Each field has the name of its key in the configuration file.
//!
//! This crate trusts these values. The configuration reader checks the ranges that are given here.

mod advertise;
mod filter;
mod nd;
mod uplink;

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

pub use advertise::{AdvertiseConfig, AdvertisedPrefix, AdvertisedRoute, Nat64Prefix};
pub use filter::{Inbound, ReversePath};
pub use nd::{AuthenticationConfig, HostConfig, NdConfig};
pub use sixhop_dhcp::{AddressPolicy, Config as DhcpConfig};
pub use uplink::UplinkConfig;

use crate::wire::{InterfaceAddress, Mac, Prefix};
pub use crate::wire::{Key, Preference, Secret};

/// The most interfaces that a node can have.
pub const MAX_INTERFACES: usize = 4096;
/// The most workers that a node can have.
pub const MAX_WORKERS: usize = 64;
/// The most entries in each of an interface's configured lists.
pub const MAX_LIST: usize = 256;

/// Identifies an interface.
///
/// The low bits are a slot in the table of interfaces. The interfaces of [`StackConfig`] get the
/// first slots, in order. The high bits are a generation, which is incremented when the slot of a
/// removed interface is reused. An id that is left in a route, a socket or a queued frame therefore
/// does not refer to the slot's next interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u32);

impl InterfaceId {
    const SLOT_BITS: u32 = 14;
    /// The number of slots. A reload adds interfaces before it removes others, so there are enough
    /// for two full sets, and one more for [`Self::NONE`].
    pub const SLOTS: usize = 2 * MAX_INTERFACES + 1;
    /// No interface. It is the ingress of frames whose VLAN no interface has.
    pub const NONE: Self = Self(Self::SLOTS as u32 - 1);

    /// Returns the slot, which is below [`Self::SLOTS`].
    #[inline]
    pub fn index(self) -> usize {
        (self.0 % (1 << Self::SLOT_BITS)) as usize
    }

    /// Returns the id of the next interface in the same slot.
    pub(crate) fn next_generation(self) -> Self {
        Self(self.0.wrapping_add(1 << Self::SLOT_BITS))
    }
}

/// Whether a node, or one of its interfaces, forwards packets for other nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// Does not forward, and configures itself from Router Advertisements.
    #[default]
    Host,
    /// Forwards, and may advertise.
    Router,
}

/// The top level of the configuration.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct StackConfig {
    /// The node's role. The default is host.
    pub role: Role,
    /// The node's own addresses that are on no link, such as a router's loopback addresses. They
    /// are unicast, and not link-local.
    pub addresses: Vec<Ipv6Addr>,
    /// The `[interface.NAME]` tables, in the file's order.
    pub interfaces: Vec<InterfaceConfig>,
    /// `[services]`.
    pub services: Services,
    /// `[icmp]`.
    pub icmp: IcmpConfig,
    /// `[limits]`.
    pub limits: Limits,
    /// The key for stable private addresses (RFC 7217): the content of `secret_file`, at least 16
    /// bytes. Without one, the runtime derives a key from the machine ID.
    pub secret: Option<Secret>,
}

/// One `[interface.NAME]` table, without the keys that concern its device.
#[derive(Debug, Clone, PartialEq, Default)]
pub struct InterfaceConfig {
    /// `NAME`.
    pub name: String,
    /// The 802.1Q VLAN ID, 1 to 4094. The runtime removes and inserts the tags, so the protocols
    /// use this only for reports.
    pub vlan: Option<u16>,
    /// IsRouter (RFC 4861 §6.2.1). On a router, `"host"` excludes this interface from forwarding in
    /// both directions. The default is the node's role. `"router"` on a host is an error.
    pub role: Option<Role>,
    /// Set by `role = "uplink"`, for which [`Self::role`] is a router's.
    pub uplink: Option<UplinkConfig>,
    /// Unicast addresses. Each one's prefix is on-link.
    pub addresses: Vec<InterfaceAddress>,
    /// The interface's subnets of the prefixes that are delegated to uplinks.
    pub delegated: Vec<Delegated>,
    /// An address in fe80::/64. By default it is generated according to `address_mode`.
    pub link_local: Option<Ipv6Addr>,
    /// How interface identifiers are generated.
    pub address_mode: AddressMode,
    /// Anycast addresses, in addition to a router's Subnet-Router anycast addresses.
    pub anycast: Vec<Ipv6Addr>,
    /// Addresses and prefixes for which solicitations are answered (RFC 4861 §7.2.8).
    pub proxy: Vec<Prefix>,
    /// Up to 8 additional unicast MAC addresses. Each neighbor that resolves the interface is given
    /// one of these or the interface's own, to spread inbound load (RFC 4861 §3).
    pub extra_macs: Vec<Mac>,
    /// Whether the link has multicast.
    pub link_type: LinkType,
    /// The nodes that each get a unicast copy of every multicast packet. Only a non-multicast link
    /// has peers.
    pub peers: Vec<Mac>,
    /// Which packets are forwarded from this interface.
    pub inbound: Inbound,
    /// The check of the source addresses of packets that arrive on this interface.
    pub reverse_path: ReversePath,
    /// `[interface.NAME.nd]`.
    pub nd: NdConfig,
    /// `[interface.NAME.dhcp]`. Its presence starts a DHCPv6 client, on a host or an uplink.
    pub dhcp: Option<DhcpConfig>,
    /// `[interface.NAME.host]`.
    pub host: HostConfig,
    /// `[interface.NAME.advertise]`. Its presence turns Router Advertisements on.
    pub advertise: Option<AdvertiseConfig>,
    /// `[interface.NAME.authentication]`. Its presence turns authenticated ND on.
    pub authentication: Option<AuthenticationConfig>,
}

impl InterfaceConfig {
    /// Returns whether the interface is configured as an uplink.
    pub fn is_uplink(&self) -> bool {
        self.uplink.is_some()
    }

    /// Returns the interface's role in a node whose role is `node`.
    pub fn role_in(&self, node: Role) -> Role {
        if self.role == Some(Role::Host) { Role::Host } else { node }
    }
}

/// One entry of `delegated`: an interface gets one /64 of each prefix that an uplink is delegated.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Delegated {
    /// The name of an uplink whose DHCPv6 client asks for a prefix.
    pub from: String,
    /// The number of the /64 within the prefix, counted from 0.
    pub subnet: u32,
}

/// How interface identifiers are generated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum AddressMode {
    /// `"eui64"`: from the MAC (RFC 2464 §4).
    #[default]
    Eui64,
    /// `"stable-privacy"`: from a secret, the prefix and the interface's name (RFC 7217).
    StablePrivacy,
}

/// The link types of RFC 4861 §3.2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum LinkType {
    /// `"multicast"`: an ordinary Ethernet.
    #[default]
    Multicast,
    /// `"point-to-point"`: two nodes. Nothing is forwarded back into the link's own prefix.
    PointToPoint,
    /// `"non-multicast"`: the link does not deliver multicast, so each of the `peers` is sent a
    /// copy.
    NonMulticast,
}

/// The ports of the built-in TCP and UDP services. They must all differ. By default the services
/// are off.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Services {
    /// Sends back what it receives (RFC 862).
    pub echo: Option<u16>,
    /// Discards what it receives (RFC 863).
    pub discard: Option<u16>,
    /// Sends lines of characters (RFC 864).
    pub chargen: Option<u16>,
}

/// The token bucket for ICMPv6 errors (RFC 4443 §2.4 f). Each worker has one bucket for Packet Too
/// Big, and one for all other errors.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct IcmpConfig {
    /// Errors per second, from 0 (send none) to 1,000,000.
    pub error_rate: u32,
    /// Errors in a burst, 1 to 1,000,000.
    pub error_burst: u32,
}

impl Default for IcmpConfig {
    fn default() -> Self {
        Self { error_rate: 1000, error_burst: 100 }
    }
}

/// The limits on the tables that traffic can fill.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Neighbor Cache entries of each interface, 4 to 4,194,304.
    pub neighbors: usize,
    /// How many of those may be INCOMPLETE at once, 1 to 4,194,304.
    pub unresolved_neighbors: usize,
    /// Destination Cache entries per worker, and also redirects and path MTUs per interface, 4 to
    /// 1,048,576.
    pub destinations: usize,
    /// Packets under reassembly, 1 to 65,536.
    pub reassemblies: usize,
    /// TCP connections, 1 to 1,048,576.
    pub connections: usize,
    /// Connections that the filter tracks, 1 to 16,777,216.
    pub tracked_connections: usize,
    /// The total memory of all TCP buffers, 1 to 1,048,576.
    pub tcp_buffer_megabytes: usize,
    /// Expensive packets of each class that a busy worker processes per second, 100 to 100,000,000.
    pub policer_rate: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            neighbors: 131_072,
            unresolved_neighbors: 4096,
            destinations: 4096,
            reassemblies: 128,
            connections: 16_384,
            tracked_connections: sixhop_conntrack::DEFAULT_LIMIT,
            tcp_buffer_megabytes: 1024,
            policer_rate: 20_000,
        }
    }
}
