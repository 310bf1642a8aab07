//! Reports on a node's state. The JSON output of the `sixhop` program is the serialized form of
//! these types.
//!
//! A lifetime of `None` is infinite.

use serde::{Deserialize, Serialize};
pub use sixhop_proto::report::{
    Address, AddressOrigin, AddressState, ConnectionFilter, Conntrack, Counters, Destination,
    DhcpAddress, DhcpClient, DhcpPrefix, DhcpReason, DhcpState, DhcpSubnet, Expiring, Filter,
    FilterChain, FilterCounter, FilterPreset, FilterRule, Learned, LearnedRoute, Neighbor,
    NeighborState, Path, Route, RouteKind, RouteOrigin, TrackedConnection, TrackedState,
};

use crate::{Mac, Role, config::Driver};

/// A summary of the node.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of sixhop.
    pub version: String,
    /// Host or router.
    pub role: Role,
    /// Whether every interface whose link is up has finished Duplicate Address Detection.
    pub ready: bool,
    /// The time since the node started.
    pub uptime_seconds: u64,
    /// The worker threads.
    pub workers: Vec<Worker>,
    /// The number of interfaces.
    pub interfaces: usize,
    /// The number of interfaces that are up.
    pub interfaces_up: usize,
    /// The number of prefixes that have routes.
    pub routes: usize,
    /// The time that it took to read and install the configured routes.
    pub route_load_seconds: f64,
    /// The size of the FIB.
    pub lookup_bytes: usize,
    /// Entries in the Neighbor Caches.
    pub neighbors: usize,
    /// Open TCP connections.
    pub connections: usize,
    /// The number of running traces, captures and neighbor watches.
    pub observers: usize,
    /// Why the leases and the advertised prefixes are not being saved, as a line of text.
    pub state_file_problem: Option<String>,
}

/// One worker thread.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Worker {
    /// The core to which the worker is pinned.
    pub core: Option<usize>,
    /// The number of frames that the worker has received.
    pub received: u64,
}

/// One interface and its device.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interface {
    /// The interface's name in the configuration.
    pub name: String,
    /// The driver.
    pub driver: Driver,
    /// The name of the device.
    pub device: String,
    /// The 802.1Q VLAN ID. `None` for an interface that takes the untagged frames.
    #[serde(default)]
    pub vlan: Option<u16>,
    /// A description of the driver's mode: copy or zero-copy, and the number of queues.
    pub mode: String,
    /// The current role. That of an uplink is [`Role::Router`].
    pub role: Role,
    /// Whether the interface is an uplink: it forwards, and learns from Router Advertisements.
    #[serde(default)]
    pub uplink: bool,
    /// Whether the link is up.
    pub up: bool,
    /// Whether IPv6 is off because another node has its link-local address (RFC 4862 §5.4.5).
    pub disabled: bool,
    /// Whether the interface sends Router Advertisements.
    pub advertising: bool,
    /// The MAC address.
    pub mac: Mac,
    /// The link MTU.
    pub mtu: u16,
    /// Frames received.
    pub received: u64,
    /// Bytes received.
    pub received_bytes: u64,
    /// Frames sent.
    pub sent: u64,
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Frames that the kernel dropped before a worker could take them.
    pub missed: u64,
    /// Frames that were counted as sent, and that the driver or the kernel dropped afterwards.
    pub lost: u64,
    /// The number of Neighbor Cache entries in each state.
    pub neighbors: std::collections::BTreeMap<NeighborState, usize>,
    /// The problems of its device that currently cost speed or traffic.
    #[serde(default)]
    pub warnings: Vec<Warning>,
}

/// A problem with a device, such as the reason why a faster AF_XDP mode was refused.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// What is wrong and why, including the kernel's explanation if it gave one.
    pub problem: String,
    /// What the operator can do about it.
    pub fix: String,
}

/// The result of a reload.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reload {
    /// A description of each change, for people to read.
    pub changes: Vec<String>,
    /// The keys whose new values take effect only after a restart, such as `cores`.
    pub needs_restart: Vec<String>,
    /// The [warnings](crate::Config::warnings) about the new configuration.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}
