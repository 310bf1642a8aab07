//! The packet filter's place in the IPv6 layer: the five hooks of netfilter, connection tracking,
//! and the presets `inbound` and `reverse_path`.
//!
//! ```text
//! received ─► reverse path ─► prerouting ─► route ─┬─► input ─► local delivery
//!                                                  └─► hop limit, MTU, redirect ─► inbound ─► forward ─┐
//! originated ─► route ─► output ───────────────────────────────────────────────────────────────────────┤
//!                                        transmit ◄─ address resolution ◄─ fragmentation ◄─ postrouting ┘
//! ```
//!
//! Prerouting and output track the packet's connection, after their chains of a priority below -200.
//! A new connection enters the table only when its first packet has passed the last hook.
//!
//! This module evaluates one packet at a time. The pipeline has the same steps for whole batches.

mod environment;
mod hooks;
pub(crate) mod inbound;
mod log;
pub(crate) mod output;
pub(crate) mod reject;
pub(crate) mod reverse_path;
mod snapshot;
mod tracking;
mod worker;

pub(crate) use hooks::{FilterDrop, HookState, Hooks};
pub use snapshot::FilterInterface;
pub(crate) use snapshot::{FilterState, Snapshot};
pub(crate) use tracking::FullTableWarnings;
pub(crate) use worker::{WorkerFilter, expire};
