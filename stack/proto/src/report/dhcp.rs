//! The state of a DHCPv6 client.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};
pub use sixhop_dhcp::DhcpState;

use crate::wire::Prefix;

/// The DHCPv6 client of one interface.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DhcpClient {
    /// The interface's name.
    pub interface: String,
    /// What the client is doing.
    pub state: DhcpState,
    /// Why the client lacks a prefix, an address or an answer, if it does.
    pub reason: Option<DhcpReason>,
    /// The same as a line of printable text, with the server's own message if it sent one.
    pub problem: Option<String>,
    /// The client's DUID, as hexadecimal bytes separated by colons.
    pub duid: String,
    /// The IAID of its address and of its prefix.
    pub iaid: u32,
    /// The DUID of the server that provided the leases or the settings.
    pub server: Option<String>,
    /// The delegated prefixes.
    pub prefixes: Vec<DhcpPrefix>,
    /// The leased addresses.
    pub addresses: Vec<DhcpAddress>,
    /// The recursive DNS servers.
    pub dns: Vec<Ipv6Addr>,
    /// The DNS search list.
    pub search: Vec<String>,
    /// Seconds until T1, or until the settings are requested again.
    pub renew_seconds: Option<u64>,
    /// Seconds until T2.
    pub rebind_seconds: Option<u64>,
    /// Seconds until the next transmission, while the client waits for an answer.
    pub retry_seconds: Option<u64>,
    /// Whether the server has provided a key, with which it can send a Reconfigure.
    pub reconfigure: bool,
}

/// A prefix that a server has delegated.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DhcpPrefix {
    /// The prefix.
    pub prefix: Prefix,
    /// The part of it that the provider uses itself (RFC 6603).
    pub excluded: Option<Prefix>,
    /// Seconds until it is deprecated.
    pub preferred_seconds: Option<u64>,
    /// Seconds until it expires.
    pub valid_seconds: Option<u64>,
    /// What the interfaces with `delegated` get of it.
    pub subnets: Vec<DhcpSubnet>,
}

/// The /64 of a delegated prefix that one interface gets, or the reason why it gets none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DhcpSubnet {
    /// The interface's name.
    pub interface: String,
    /// The subnet's number in the configuration.
    pub subnet: u32,
    /// The /64, unless there is a `problem`.
    pub prefix: Option<Prefix>,
    /// Why the interface gets no subnet, as a line of text.
    pub problem: Option<String>,
}

/// An address that a server has leased.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DhcpAddress {
    /// The address.
    pub address: Ipv6Addr,
    /// Seconds until it is deprecated.
    pub preferred_seconds: Option<u64>,
    /// Seconds until it expires.
    pub valid_seconds: Option<u64>,
}

/// Why a DHCPv6 client lacks something.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DhcpReason {
    /// The link is down, or has no link-local address yet.
    LinkDown,
    /// Neither the configuration nor the routers' M and O flags ask for anything.
    NotRequested,
    /// No server answers.
    NoAnswer,
    /// The server provides no usable prefix.
    NoPrefix,
    /// The server provides no usable address.
    NoAddress,
    /// Another node has the address that the server leased.
    DuplicateAddress,
    /// The operator has released the leases.
    Released,
}
