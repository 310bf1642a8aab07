//! A node's configuration, and the reader of configuration files.

use std::net::Ipv6Addr;

use sixhop_proto::{
    config::{InterfaceId, StackConfig},
    route::Route,
    wire::Mac,
};

/// A checked configuration, with the content of the files that it names.
#[derive(Debug, Clone, Default)]
pub struct Config {
    pub(crate) stack: StackConfig,
    /// The device of each of `stack.interfaces`, in the same order.
    pub(crate) devices: Vec<DeviceConfig>,
    /// A pinned worker on each. Empty for one worker that is not pinned.
    pub(crate) cores: Vec<usize>,
    pub(crate) poll: Poll,
    /// The routes of `route_files`, then those of `[[route]]`. A later one replaces an earlier.
    pub(crate) routes: Vec<Route>,
    /// How long `route_files` took to read.
    pub(crate) route_read_time: std::time::Duration,
    pub(crate) neighbors: Vec<StaticNeighbor>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DeviceConfig {
    pub driver: Driver,
    pub device: String,
    pub mac: Option<Mac>,
    pub mtu: Option<u16>,
}

/// How frames reach an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Driver {
    /// A TAP device, whose other side is the kernel.
    Tap,
    /// AF_XDP sockets on a network device.
    Xdp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Poll {
    /// Poll under load, and sleep when idle.
    #[default]
    Adaptive,
    /// Never sleep.
    Busy,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StaticNeighbor {
    pub interface: InterfaceId,
    pub address: Ipv6Addr,
    pub mac: Mac,
}
