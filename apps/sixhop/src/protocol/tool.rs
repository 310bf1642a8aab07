//! What `ping`, `traceroute` and `nc` say to a node, and what it says to them.
//!
//! The node only lends them its sockets. Pace, statistics and wording are theirs.

use std::fmt;
use std::net::Ipv6Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::output::failure::Failure;
use crate::protocol::stream::{Progress, StreamRequest};

/// A request that can take long. It is answered in frames, and ends when the tool goes away.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    /// Gives [`ServerMessage::Hosts`]. `name` may be an address, and may have a zone.
    Resolve { name: String },
    /// Gives [`ServerMessage::Name`].
    ReverseLookup { address: Ipv6Addr },
    /// Gives [`ServerMessage::Bound`], then [`ServerMessage::Echo`] for what each [`ClientMessage::Probe`] brings.
    /// `from` is an interface's name or an address.
    Echo { to: ScopedAddress, from: Option<String>, size: u16 },
    /// Gives [`ServerMessage::Connected`], and carries data until [`ClientMessage::Close`].
    Connect { udp: bool, from: Endpoint, to: Endpoint, limit: Duration },
    /// Gives [`ServerMessage::Bound`], then goes on as `Connect` does, for each peer if `keep` is set.
    Listen { udp: bool, on: Endpoint, keep: bool },
    /// Gives [`ServerMessage::Progress`], and then data and another for each [`ClientMessage::More`] or
    /// [`ClientMessage::Close`].
    Observe(Box<StreamRequest>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ClientMessage {
    Probe {
        sequence: u16,
        hop_limit: Option<u8>,
    },
    /// No more data follows, and the peer is to be told.
    Shutdown,
    /// Gives [`ServerMessage::Closed`] when all data is acknowledged, or never will be.
    Close,
    /// The next part of a stream.
    More,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ServerMessage {
    Hosts(Vec<ScopedAddress>),
    Name(String),
    Bound(Endpoint),
    Echo(Echo),
    /// A probe could not leave.
    Unsent(String),
    /// With the peer's end.
    Connected(Endpoint),
    /// The peer sends no more.
    Ended,
    /// The connection has failed, and waits for [`ClientMessage::Close`].
    Broken(String),
    Closed {
        failure: Option<String>,
    },
    Progress(Result<Progress, Failure>),
    /// The request has failed, and nothing follows.
    Failed(String),
}

/// What came back for a probe.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Echo {
    pub sequence: u16,
    pub from: ScopedAddress,
    /// Measured in the node, so that the control socket is no part of it.
    pub round_trip: Duration,
    pub outcome: Outcome,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Reply { size: usize, hop_limit: u8, intact: bool },
    Unreachable { code: u8 },
    TooBig { mtu: u32 },
    TimeExceeded { code: u8 },
    ParameterProblem { code: u8 },
}

/// An address, with its zone by name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScopedAddress {
    pub address: Ipv6Addr,
    pub zone: Option<String>,
}

impl ScopedAddress {
    pub const ANY: Self = Self { address: Ipv6Addr::UNSPECIFIED, zone: None };
}

impl fmt::Display for ScopedAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.zone {
            Some(zone) => write!(f, "{}%{zone}", self.address),
            None => self.address.fmt(f),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: ScopedAddress,
    pub port: u16,
}
