//! The IPv6 layer of the slow path: routing and sending locally originated packets, forwarding,
//! fragmentation and reassembly, and sending ICMPv6 errors.

mod context;
pub(crate) mod destination_cache;
pub(crate) mod filter;
pub(crate) mod forward;
pub(crate) mod fragment;
pub(crate) mod icmp_error;
mod icmp_limit;
pub(crate) mod loopback;
pub(crate) mod next_hop_determination;
pub(crate) mod output;
pub(crate) mod policer;
mod state;
pub(crate) mod uplink_policy;

pub use context::Egress;
pub(crate) use context::{WorkerContext, WorkerState};
pub use filter::FilterInterface;
pub(crate) use state::IpState;
