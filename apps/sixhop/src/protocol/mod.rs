//! The protocol of the control socket, between `sixhop run` and the other commands.
//!
//! A connection carries one [`Request`] and one reply, `Result<_, Failure>`, each as a line of
//! JSON. The connection of a [`tool`] then continues as a [`channel`]. The node keeps no state
//! between connections, so a client can disconnect at any point. The protocol is private to one
//! version of the program, and scripts use `--json` instead.

pub mod channel;
mod deadline;
pub mod explain;
pub mod filter;
mod path;
pub mod stream;
pub mod tool;

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use sixhop::report::{ConnectionFilter, Neighbor, NeighborState};
use sixhop::{InterfaceAddress, Mac, Prefix, Role, RouteFilter};

pub use deadline::DeadlineStream;
pub use path::SocketPath;

/// The largest route file that can be sent: about twenty full tables as plain text.
pub const MAX_ROUTE_FILE_BYTES: u64 = 256 << 20;

/// The most tracked connections in one reply.
pub const MAX_LISTED_CONNECTIONS: u32 = 100_000;

/// The first line that a client sends.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    /// The reply is empty. The client acknowledges it with one byte, and frames follow.
    Tool(tool::Tool),
    Interfaces,
    Addresses,
    Neighbors,
    Counters,
    Filter,
    Conntrack {
        filter: ConnectionFilter,
        most: u32,
    },
    FlushConntrack(ConnectionFilter),
    Learned,
    Destinations,
    DhcpClients,
    /// Without an `interface`, this and the next request apply to every client.
    RenewDhcp {
        interface: Option<String>,
    },
    ReleaseDhcp {
        interface: Option<String>,
    },
    Explain(Box<explain::ExplainQuery>),
    /// The next page of the table. An empty page is the end.
    Routes {
        after: Option<Prefix>,
        #[serde(default)]
        filter: RouteFilter,
    },
    RouteTo {
        address: Ipv6Addr,
    },
    /// The reply is a list of warnings.
    AddRoute {
        line: String,
    },
    RemoveRoute(RouteFilter),
    FlushRoutes(RouteFilter),
    /// The file's `bytes` follow the line. The count lets the node detect a truncated file.
    LoadRoutes {
        name: String,
        bytes: u64,
    },
    AddNeighbor {
        interface: String,
        address: Ipv6Addr,
        mac: Mac,
    },
    RemoveNeighbor {
        interface: String,
        address: Ipv6Addr,
    },
    /// Without `states`, the static neighbors stay.
    FlushNeighbors(NeighborSelector),
    AddAddress {
        interface: String,
        address: InterfaceAddress,
        #[serde(default)]
        skip_dad: bool,
    },
    RemoveAddress {
        interface: String,
        address: Ipv6Addr,
    },
    SetLinkLocal {
        interface: String,
        address: Ipv6Addr,
    },
    Reload,
    SetRole {
        role: Role,
    },
}

/// The conditions that a neighbor must meet. `None` matches every neighbor.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct NeighborSelector {
    pub interface: Option<String>,
    pub prefix: Option<Prefix>,
    pub states: Option<Vec<NeighborState>>,
}

impl NeighborSelector {
    pub fn matches(&self, neighbor: &Neighbor) -> bool {
        self.interface.as_ref().is_none_or(|name| *name == neighbor.interface)
            && self.prefix.is_none_or(|prefix| prefix.contains(neighbor.address))
            && self.states.as_ref().is_none_or(|states| states.contains(&neighbor.state))
    }
}
