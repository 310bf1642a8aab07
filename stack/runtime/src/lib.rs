//! A userspace IPv6 host and router over TAP, AF_XDP and memif.
//!
//! A [`Node`] is one host or router. It runs on its own threads from [`Node::start`] until it is
//! stopped or dropped, and logs through [`tracing`].
//!
//! Its sockets work like those of [`std::net`]: [`TcpListener`], [`TcpStream`], [`UdpSocket`] and
//! [`IcmpSocket`]. The feature `tokio` adds asynchronous sockets in the module `tokio`. The default
//! feature `xdp` adds the AF_XDP driver, and needs clang and libelf to build.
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
//!
//! # Compatibility
//!
//! Everything in this documentation is stable: a program that compiles with one version compiles
//! with later ones, and means the same. Later versions may add items, methods and trait
//! implementations, and fields and variants to types that are marked `#[non_exhaustive]`. The
//! serialized form of the [`report`] types only gains fields and values.
//!
//! The promise does not cover the wording of messages, `Debug` output, items that are hidden from
//! this documentation, the feature `fuzzing`, or the other `sixhop-*` crates.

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
mod state;
#[cfg(feature = "tokio")]
pub mod tokio;
mod worker;

pub use base::{Error, ErrorKind};
pub use config::{Config, Driver};
#[doc(hidden)]
pub use node::RoutesAdded;
pub use node::{Builder, Node, RouteFilter};
pub use sixhop_proto::{
    config::{Preference, Role},
    wire::{InterfaceAddress, Mac, ParseMacError, ParsePrefixError, Prefix},
};
pub use sixhop_text::InputError;
pub use socket::{IcmpEvent, IcmpSocket, TcpListener, TcpStream, ToAddress, UdpSocket};

/// Compiles the Rust examples of the README and of the manual's library page.
#[cfg(all(doctest, feature = "tokio"))]
mod manual {
    #[doc = include_str!("../../../README.md")]
    struct Readme;
    #[doc = include_str!("../../../docs/library.md")]
    struct Library;
}
