//! What a node tells about itself. These types are also the JSON of the `sixhop` program.
//!
//! A lifetime of `None` is forever.

use serde::{Deserialize, Serialize};
pub use sixhop_proto::report::*;

use crate::{Mac, Role, config::Driver};

/// The node as a whole.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of sixhop.
    pub version: String,
    /// Host or router.
    pub role: Role,
    /// Whether every interface whose link is up has finished Duplicate Address Detection.
    pub ready: bool,
    /// Seconds since it started.
    pub uptime_seconds: u64,
    /// Its workers.
    pub workers: Vec<Worker>,
    /// How many interfaces it has.
    pub interfaces: usize,
    /// How many of them are up.
    pub interfaces_up: usize,
    /// Routes in the table.
    pub routes: usize,
    /// Seconds that it took to read and install the configuration's routes.
    pub route_load_seconds: f64,
    /// The size of the structure in which workers look routes up.
    pub lookup_bytes: usize,
    /// Entries in the Neighbor Caches.
    pub neighbors: usize,
    /// Open TCP connections.
    pub connections: usize,
    /// The traces, captures and watches of neighbours that are switched on.
    pub observers: usize,
}

/// One worker thread.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Worker {
    /// The core to which it is pinned.
    pub core: Option<usize>,
    /// Frames that it has received.
    pub received: u64,
}

/// One interface and its device.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Interface {
    /// Its name in the configuration.
    pub name: String,
    /// Its driver.
    pub driver: Driver,
    /// Its device's name.
    pub device: String,
    /// How the driver runs, in words: copy or zero-copy, and the number of queues.
    pub mode: String,
    /// Its role now.
    pub role: Role,
    /// Whether its link is up.
    pub up: bool,
    /// Whether IPv6 is off because another node has its link-local address (RFC 4862 §5.4.5).
    pub disabled: bool,
    /// Whether it sends Router Advertisements.
    pub advertising: bool,
    /// Its MAC.
    pub mac: Mac,
    /// Its link's MTU.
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
    /// How many of its neighbours are in each state.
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

/// What a reload has done.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reload {
    /// What has changed, in words for a person.
    pub changes: Vec<String>,
    /// The keys whose new values take effect only after a restart, such as `cores`.
    pub needs_restart: Vec<String>,
}
