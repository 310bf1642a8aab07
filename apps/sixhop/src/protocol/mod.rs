//! The control socket, between `sixhop run` and the other commands.
//!
//! A connection carries one [`Request`] and one reply, `Result<_, Failure>`, each a line of JSON.
//! That of a [`tool`] then goes on as a [`channel`]. The node keeps nothing between connections, so
//! a client can go away at any point. The protocol is private to one version of the program:
//! scripts use `--json`.

pub mod channel;
mod deadline;
pub mod explain;
pub mod filter;
mod path;
pub mod stream;
pub mod tool;

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
use sixhop::{InterfaceAddress, Mac, Prefix, Role};

pub use deadline::DeadlineStream;
pub use path::SocketPath;

/// The largest route file that can be sent: about twenty full tables as plain text.
pub const MAX_ROUTE_FILE_BYTES: u64 = 256 << 20;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    /// The reply is empty. The tool confirms it with one byte, and frames follow.
    Tool(tool::Tool),
    Interfaces,
    Addresses,
    Neighbors,
    Counters,
    Learned,
    Destinations,
    Explain(Box<explain::ExplainQuery>),
    /// The next page of the table. An empty page is the end.
    Routes {
        after: Option<Prefix>,
    },
    RouteTo {
        address: Ipv6Addr,
    },
    AddRoute {
        line: String,
    },
    RemoveRoute {
        prefix: Prefix,
    },
    /// The file's `bytes` follow the line. Their number tells a whole file from a cut one.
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
    FlushNeighbors {
        interface: Option<String>,
    },
    AddAddress {
        interface: String,
        address: InterfaceAddress,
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
