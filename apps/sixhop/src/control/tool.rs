//! What `ping`, `traceroute` and `nc` say to a node, and what it says to them.
//!
//! The node only lends them its sockets. Pace, statistics and wording are theirs.

use std::fmt;
use std::net::Ipv6Addr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::observe::stream::{Progress, Wish};

/// A request that can take long. It is answered in frames, and ends when the tool goes away.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Tool {
    /// Gives [`News::Hosts`]. `name` may be an address, and may have a zone.
    Resolve { name: String },
    /// Gives [`News::Name`].
    ReverseLookup { address: Ipv6Addr },
    /// Gives [`News::Bound`], then [`News::Echo`] for what each [`Order::Probe`] brings.
    /// `from` is an interface's name or an address.
    Echo { to: Host, from: Option<String>, size: u16 },
    /// Gives [`News::Connected`], and carries data until [`Order::Close`].
    Connect { udp: bool, from: Place, to: Place, limit: Duration },
    /// Gives [`News::Bound`], then goes on as `Connect` does, for each peer if `keep` is set.
    Listen { udp: bool, on: Place, keep: bool },
    /// Gives [`News::Progress`], and then data and another for each [`Order::More`] or
    /// [`Order::Close`].
    Observe(Box<Wish>),
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    Probe {
        sequence: u16,
        hop_limit: Option<u8>,
    },
    /// No more data follows, and the peer is to be told.
    Shutdown,
    /// Gives [`News::Closed`] when all data is acknowledged, or never will be.
    Close,
    /// The next part of a stream.
    More,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum News {
    Hosts(Vec<Host>),
    Name(String),
    Bound(Place),
    Echo(Echo),
    /// A probe could not leave.
    Unsent(String),
    /// With the peer's end.
    Connected(Place),
    /// The peer sends no more.
    Ended,
    /// The connection has failed, and waits for [`Order::Close`].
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
    pub from: Host,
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
pub struct Host {
    pub address: Ipv6Addr,
    pub zone: Option<String>,
}

impl Host {
    pub const ANY: Self = Self { address: Ipv6Addr::UNSPECIFIED, zone: None };
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.zone {
            Some(zone) => write!(f, "{}%{zone}", self.address),
            None => self.address.fmt(f),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Place {
    pub host: Host,
    pub port: u16,
}
