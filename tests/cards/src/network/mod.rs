//! The Linux hosts on both sides of the router, and the traffic that they exchange.

mod host;
pub mod tcp;
pub mod udp;

pub use host::{Endpoint, Host, LAN, Side, WAN};
