//! The messages between a node and its tools: `ping`, `traceroute`, `nc` and the streams.
//!
//! The node only provides its sockets. Pacing, statistics and output are done by the client.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::output::failure::Failure;
use crate::protocol::stream::{Progress, StreamRequest};

/// A long-running request. It is answered in frames, and ends when the client disconnects.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    /// Answered with [`ServerMessage::Hosts`]. `name` may be an address, and may have a zone.
    Resolve { name: String },
    /// Answered with [`ServerMessage::Name`].
    ReverseLookup { address: Ipv6Addr },
    /// Answered with [`ServerMessage::Bound`], and then with a [`ServerMessage::Echo`] for each
    /// response to a [`ClientMessage::Probe`]. `from` is an interface's name or an address.
    Echo { to: ScopedAddress, from: Option<String>, size: u16 },
    /// Answered with [`ServerMessage::Connected`]. Data flows until [`ClientMessage::Close`].
    Connect { udp: bool, from: Endpoint, to: Endpoint, limit: Duration },
    /// Answered with [`ServerMessage::Bound`]. Then it continues like `Connect`, once for each peer
    /// if `keep` is set.
    Listen { udp: bool, on: Endpoint, keep: bool },
    /// Answered with [`ServerMessage::Progress`]. Each [`ClientMessage::More`] or
    /// [`ClientMessage::Close`] is answered with data and another `Progress`.
    Observe(Box<StreamRequest>),
}

/// A message from a tool to the node.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClientMessage {
    Probe {
        sequence: u16,
        hop_limit: Option<u8>,
    },
    /// Shuts down the sending side of the connection.
    Shutdown,
    /// Answered with [`ServerMessage::Closed`] when all data is acknowledged or has failed.
    Close,
    /// Requests the next part of a stream.
    More,
}

/// A message from the node to a tool.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServerMessage {
    Hosts(Vec<ScopedAddress>),
    Name(String),
    Bound(Endpoint),
    Echo(Echo),
    /// A probe could not be sent.
    Unsent(String),
    /// A connection to this peer is established.
    Connected(Endpoint),
    /// The peer has shut down its sending side.
    Ended,
    /// The connection has failed. The node waits for [`ClientMessage::Close`].
    Broken(String),
    Closed {
        failure: Option<String>,
    },
    Progress(Result<Progress, Failure>),
    /// The request has failed, and nothing follows.
    Failed(String),
}

/// The response to a probe.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Echo {
    pub sequence: u16,
    pub from: ScopedAddress,
    /// Measured in the node, so that it excludes the control socket's latency.
    pub round_trip: Duration,
    pub outcome: Outcome,
}

/// An Echo Reply or an ICMPv6 error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Reply { size: usize, hop_limit: u8, intact: bool },
    Unreachable { code: u8 },
    TooBig { mtu: u32 },
    TimeExceeded { code: u8 },
    ParameterProblem { code: u8 },
}

/// An address, with the name of its zone.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScopedAddress {
    pub address: Ipv6Addr,
    pub zone: Option<String>,
}

impl ScopedAddress {
    pub const ANY: Self = Self { address: Ipv6Addr::UNSPECIFIED, zone: None };
}

impl FromStr for ScopedAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (address, zone) =
            text.split_once('%').map_or((text, None), |(it, zone)| (it, Some(zone)));
        let address = address
            .parse()
            .map_err(|_| "write an IPv6 address, such as 2001:db8::1 or fe80::1%lan")?;
        Ok(Self { address, zone: zone.map(String::from) })
    }
}

impl fmt::Display for ScopedAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.zone {
            Some(zone) => write!(f, "{}%{zone}", self.address),
            None => self.address.fmt(f),
        }
    }
}

/// An address and a port.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: ScopedAddress,
    pub port: u16,
}
