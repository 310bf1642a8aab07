//! A node's configuration, and the reader of configuration files.

mod advertise;
mod delegated;
mod device;
mod dhcp;
mod duration;
pub(crate) mod filter;
pub(crate) mod filter_warnings;
mod inbound_warning;
pub(crate) mod interface;
mod keys;
mod memif;
mod nd;
mod node;
mod once;
pub(crate) mod route_file;
pub(crate) mod routes;
pub(crate) mod rules;
mod services;
mod source;
#[cfg(test)]
mod tests;
mod uplink;
mod value;

use std::{
    net::Ipv6Addr,
    path::{Path, PathBuf},
};

use sixhop_proto::{
    config::{InterfaceId, StackConfig},
    route::Route,
    wire::Mac,
};

use sixhop_text::{self as text, InputError};

pub(crate) use self::services::{DnsSettings, PortForward, Socks};
use self::{
    source::Source,
    value::{Section, Value},
};

/// The size limit of a configuration file, which allows over 100,000 static neighbors.
const MAX_FILE: u64 = 16 << 20;

/// Every kind of table. An error for a misplaced key names the table that it belongs in.
const SECTIONS: [Section; 21] = [
    node::TOP,
    interface::INTERFACE,
    delegated::DELEGATED,
    nd::ND,
    nd::HOST,
    dhcp::DHCP,
    advertise::ADVERTISE,
    advertise::PREFIX,
    keys::AUTHENTICATION,
    routes::ROUTE,
    routes::NEIGHBOR,
    advertise::ROUTE,
    advertise::NAT64,
    node::SERVICES,
    node::ICMP,
    node::LIMITS,
    filter::FILTER,
    services::FORWARD,
    services::SOCKS5,
    services::METRICS,
    services::DNS,
];

/// A validated configuration, including the contents of the files that it names.
#[derive(Debug, Clone, Default)]
pub struct Config {
    pub(crate) stack: StackConfig,
    /// The device of each of `stack.interfaces`, in the same order.
    pub(crate) devices: Vec<DeviceConfig>,
    /// The cores that each get a pinned worker. If it is empty, there is one unpinned worker.
    pub(crate) cores: Vec<usize>,
    pub(crate) poll: Poll,
    /// The routes of `route_files` and `[[route]]` that no later one replaces, sorted by prefix.
    pub(crate) routes: Vec<Route>,
    /// How long `route_files` took to read.
    pub(crate) route_read_time: std::time::Duration,
    /// The kernel's table whose routes are copied to the FIB, unless it is the main one.
    pub(crate) kernel_table: Option<u32>,
    pub(crate) neighbors: Vec<StaticNeighbor>,
    /// The rules of `[filter]`, which are known to compile.
    pub(crate) filter: Option<std::sync::Arc<sixhop_filter::model::RuleSet>>,
    pub(crate) forwards: Vec<PortForward>,
    pub(crate) socks: Option<Socks>,
    /// The address of the metrics server.
    pub(crate) metrics: Option<std::net::SocketAddr>,
    pub(crate) dns: DnsSettings,
    /// The directory of the state file, unless it is the default.
    pub(crate) state_dir: Option<PathBuf>,
    /// The file that it was read from.
    pub(crate) file: Option<PathBuf>,
    pub(crate) warnings: Vec<String>,
}

impl Config {
    /// Reads and checks a configuration file, and the route, rule and key files that it names. This needs
    /// no privilege and touches no device. [`InputError::errors`] lists all errors that were found.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, InputError> {
        let path = path.as_ref();
        let name = path.to_string_lossy();
        let text = text::read(text::open(path)?, &name, MAX_FILE)?;
        let source = Source::new(&name, &text, path.parent().unwrap_or(path));
        Ok(Self { file: Some(path.into()), ..Self::read(&source)? })
    }

    /// Like [`Self::from_file`], for the text of a configuration. Relative paths start at the
    /// current directory.
    pub fn from_toml(text: &str) -> Result<Self, InputError> {
        let name = "configuration";
        let text = text::read(text.as_bytes(), name, MAX_FILE)?;
        Self::read(&Source::new(name, &text, Path::new("")))
    }

    fn read(source: &Source) -> Result<Self, InputError> {
        let config = node::read(Value::root(source, &source.parse()?))?;
        Ok(Self { warnings: source.finish()?, ..config })
    }

    /// Returns the names of the interfaces, in the file's order.
    pub fn interface_names(&self) -> impl Iterator<Item = &str> {
        self.stack.interfaces.iter().map(|interface| interface.name.as_str())
    }

    /// Returns a message for each setting that is valid but probably does not do what was meant.
    /// A node logs these when it starts with this configuration or reloads it.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// Returns the number of filter rules that apply to IPv6, or `None` if there is no rule file.
    pub fn rule_count(&self) -> Option<usize> {
        let chains = self.filter.as_ref()?.tables.iter().flat_map(|table| &table.chains);
        Some(chains.map(|chain| chain.rules.len()).sum())
    }

    /// Returns the number of routes in `route_files` and `[[route]]`.
    pub fn route_count(&self) -> usize {
        self.routes.len()
    }
}

/// The keys of one interface that concern its device.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct DeviceConfig {
    pub driver: Driver,
    pub device: String,
    pub mac: Option<Mac>,
    pub mtu: Option<u16>,
    pub offloads: bool,
    pub xdp_mode: sixhop_drivers::XdpMode,
    /// The name of the interface's kernel interface.
    pub kernel_interface: Option<String>,
    /// The memif settings, if that is the driver.
    pub memif: Option<sixhop_drivers::memif::Settings>,
}

impl DeviceConfig {
    /// Returns the settings of a kernel device for which a file sets only `driver`.
    pub fn new(driver: Driver, device: &str) -> Self {
        Self {
            driver,
            device: device.into(),
            mac: None,
            mtu: None,
            offloads: driver == Driver::Tap,
            xdp_mode: Default::default(),
            kernel_interface: None,
            memif: None,
        }
    }
}

/// The driver of an interface's device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Driver {
    /// A TAP device, whose other side is the kernel.
    Tap,
    /// AF_XDP sockets on a network device.
    Xdp,
    /// Memory shared with another program, such as VPP or one that uses DPDK.
    Memif,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Poll {
    /// Poll under load, and sleep when idle.
    #[default]
    Adaptive,
    /// Never sleep.
    Busy,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct StaticNeighbor {
    pub interface: InterfaceId,
    pub address: Ipv6Addr,
    pub mac: Mac,
}
