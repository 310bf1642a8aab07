//! The protocols of sixhop. This crate has no I/O, clock or threads: the caller passes in the time
//! and a random seed.
//!
//! A [`Stack`] is the state that all workers of one node share. Each worker drives the stack
//! through its own [`Pipeline`]: received frames go to [`Pipeline::receive`], timers run in
//! [`Pipeline::poll`], and frames to transmit come out through an [`Egress`].
//!
//! The modules are layers. Each imports only from those listed before it, and a test holds this
//! order.
//!
//! | Layer | Contents |
//! |---|---|
//! | `base` | time, timer queues, rate limiters, hashing and drop reasons |
//! | [`wire`] | packet formats |
//! | [`config`], [`report`], [`counters`] | settings, the state that users see, and statistics |
//! | `metadata` | the values that accompany a packet from one layer to the next |
//! | [`trace`] | packet traces and captures |
//! | `link` | what the protocols of one interface share, and what the fast path reads of it |
//! | `address`, `mld`, `nd` | DAD and SLAAC, MLD, and Neighbor Discovery |
//! | `dhcp` | DHCPv6 |
//! | `interface` | the lock around those protocols, and the table of interfaces |
//! | [`route`] | the RIB, the FIB and next-hop groups |
//! | `ip` | next-hop determination, forwarding, output, fragmentation and ICMPv6 errors |
//! | `transport` | TCP, UDP, echo sockets and kernel interfaces |
//! | `pipeline` | a worker's fast path and slow path |
//! | `stack` | the calls that configure and inspect a node |
//!
//! This crate is internal to the `sixhop` library, and its interface may change in any release.

mod address;
mod base;
pub mod config;
pub mod counters;
mod dhcp;
mod interface;
mod ip;
mod link;
mod metadata;
mod mld;
mod nd;
mod pipeline;
pub mod report;
pub mod route;
mod stack;
pub mod trace;
mod transport;
pub mod wire;

pub use base::{log_limit::LogLimit, time};
pub use interface::{LinkState, ReceiveFilter};
pub use ip::{Egress, FilterInterface};
pub use link::{LogRecord, RuntimeHooks};
pub use metadata::{Forward, Ingress, RxInterface};
pub use pipeline::{BATCH, Envelope, Pipeline, Stopwatch};
pub use stack::{DeviceSetup, Downtime, InterfaceSummary, SavedState, Setup, Sizes, Stack};
pub use transport::{
    DatagramSocket, KernelInterface, Listener, Received, Stream, Transport, scope_id,
};
