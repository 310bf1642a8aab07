//! The Linux hosts on both sides of the router, and the traffic that they exchange.

mod host;
mod packet_socket;
pub mod tcp;
pub mod udp;
mod vlan;

pub use host::{Endpoint, Host, LAN, Side, WAN};
