//! A userspace IPv6 host and router over TAP and AF_XDP.
//!
//! A [`Node`] is one host or router. It runs on threads of its own from [`Node::start`] until it is
//! stopped or dropped, and logs through [`tracing`].
//!
//! ```no_run
//! let config = sixhop::Config::from_toml(
//!     r#"
//!     [interface.tap0]
//!     driver = "tap"
//!     addresses = ["fd00::1/64"]
//!     "#,
//! )?;
//! let node = sixhop::Node::start(config)?;
//! node.wait_ready()?;
//! for neighbor in node.neighbors() {
//!     println!("{} is {:?}", neighbor.address, neighbor.state);
//! }
//! # Ok::<(), sixhop::Error>(())
//! ```

#![forbid(unsafe_code)]

mod clock;
mod config;
mod error;
mod identity;
mod net;
mod node;
pub mod report;
mod route_file;
mod text;
mod worker;

pub use config::{Config, Driver};
pub use error::Error;
pub use net::{IcmpEvent, IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};
pub use node::{Builder, Node};
pub use sixhop_proto::{
    config::{Preference, Role},
    wire::{InterfaceAddress, Mac, ParseMacError, ParsePrefixError, Prefix},
};
pub use text::InputError;
