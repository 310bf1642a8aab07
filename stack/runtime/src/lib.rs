//! A userspace IPv6 host and router over TAP, AF_XDP and memif.
//!
//! A [`Node`] is one host or router. It runs on threads of its own from [`Node::start`] until it is
//! stopped or dropped, and logs through [`tracing`].
//!
//! Its sockets are used as those of [`std::net`] are: [`TcpListener`], [`TcpStream`], [`UdpSocket`]
//! and [`IcmpSocket`]. The feature `tokio` adds asynchronous ones, in the module `tokio`.
//!
//! ```no_run
//! use std::io::Write;
//!
//! let node = sixhop::Node::builder().tap("tap0").address("fd00::2/64").start()?;
//! for stream in sixhop::TcpListener::bind(&node, "[::]:7000")?.incoming() {
//!     stream?.write_all(b"hello\n")?;
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod clock;
mod config;
mod deadline;
mod dns;
mod error;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod identity;
mod net;
mod node;
pub mod report;
mod route_file;
#[cfg(feature = "tokio")]
pub mod tokio;
mod worker;

use sixhop_text as text;

pub use config::{Config, Driver};
pub use error::Error;
pub use net::{IcmpEvent, IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};
pub use node::{Builder, Node};
pub use sixhop_proto::{
    config::{Preference, Role},
    wire::{InterfaceAddress, Mac, ParseMacError, ParsePrefixError, Prefix},
};
pub use text::InputError;
