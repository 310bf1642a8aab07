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

mod base;
mod config;
mod device;
mod dns;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod handle;
mod kernel;
mod node;
pub mod report;
mod service;
mod socket;
#[cfg(feature = "tokio")]
pub mod tokio;
mod worker;

pub use base::Error;
pub use config::{Config, Driver};
pub use node::{Builder, Node};
pub use sixhop_proto::{
    config::{Preference, Role},
    wire::{InterfaceAddress, Mac, ParseMacError, ParsePrefixError, Prefix},
};
pub use sixhop_text::InputError;
pub use socket::{IcmpEvent, IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};
