//! The protocols of sixhop: no I/O, no clock and no threads. Time and randomness are passed in.
//!
//! A [`Stack`] is one node's shared state, and each worker drives it through a [`Pipeline`]:
//! frames go in by [`Pipeline::receive`], timers run by [`Pipeline::poll`], and whatever is to be
//! sent comes out through an [`Egress`].
//!
//! This crate is a part of the `sixhop` library, not an interface of its own: it changes freely.

mod address;
pub mod config;
pub mod counters;
mod fragment;
mod hash;
mod icmp;
mod interface;
mod log_limit;
mod memory;
mod mld;
mod nd;
pub mod observe;
mod pipeline;
mod rate;
pub mod report;
pub mod route;
mod schedule;
mod sieve;
mod signals;
mod stack;
pub mod time;
mod transport;
pub mod wire;

pub use interface::{LinkState, ReceiveFilter};
pub use log_limit::LogLimit;
pub use pipeline::{BATCH, Egress, Envelope, Forward, Pipeline, Stopwatch};
pub use signals::{LogRecord, RuntimeHooks};
pub use stack::{DeviceSetup, InterfaceSummary, Setup, Sizes, Stack};
pub use transport::{DatagramSocket, KernelInterface, Listener, Received, Stream, scope_id};
