//! DHCPv6 on one interface (RFC 8415). The client's state machine is in the crate `sixhop-dhcp`.

mod client;
mod report;
mod server;

pub(crate) use client::{DelegatedPrefix, DhcpClient};
pub(crate) use server::DhcpServer;
