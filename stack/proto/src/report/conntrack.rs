//! Tracked connections.

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::wire::Prefix;

/// The connection table, and some of its connections.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conntrack {
    /// Whether a rule or a preset needs connection tracking. Otherwise there is no table.
    pub tracking: bool,
    /// The number of connections in the table.
    pub count: usize,
    /// The most connections that the table holds.
    pub limit: usize,
    /// The number of connections that were selected. It may exceed the number that are listed.
    pub matched: usize,
    /// The listed connections, sorted by protocol, addresses and ports.
    pub connections: Vec<TrackedConnection>,
}

/// A tracked connection. Its source is the sender of its first packet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrackedConnection {
    /// The number of the upper-layer protocol.
    pub protocol: u8,
    /// The address that started the connection.
    pub source: Ipv6Addr,
    /// The source's port, if the protocol has ports.
    pub source_port: Option<u16>,
    /// The other address.
    pub destination: Ipv6Addr,
    /// The destination's port, if the protocol has ports.
    pub destination_port: Option<u16>,
    /// The identifier of an ICMPv6 echo.
    pub identifier: Option<u16>,
    /// The connection's state.
    pub state: TrackedState,
    /// Whether a packet has been seen in the reply direction.
    pub replied: bool,
    /// Whether the TCP handshake is complete, or an exchange of datagrams has lasted.
    pub assured: bool,
    /// The time until the connection expires if no packet follows.
    pub expires_seconds: u64,
}

/// The state of a tracked connection. Protocols other than TCP have only the first two.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TrackedState {
    /// Only the source has sent packets, and they were no TCP SYN.
    Unreplied,
    /// Both ends have sent packets, and TCP's handshake is over.
    Established,
    /// One end has sent a SYN, or both have.
    SynSent,
    /// A SYN-ACK has been seen.
    SynRecv,
    /// One FIN has been seen.
    FinWait,
    /// An acknowledgment has followed the first FIN.
    CloseWait,
    /// A second FIN has been seen.
    LastAck,
    /// An acknowledgment has followed the second FIN.
    TimeWait,
    /// The connection has been reset.
    Close,
}

/// The conditions that a connection must all meet. The default selects every connection.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ConnectionFilter {
    /// Covers the source or the destination.
    pub address: Option<Prefix>,
    /// Covers the source.
    pub source: Option<Prefix>,
    /// Covers the destination.
    pub destination: Option<Prefix>,
    /// The number of the upper-layer protocol.
    pub protocol: Option<u8>,
    /// The source's or the destination's port.
    pub port: Option<u16>,
    /// The connection has one of these states. An empty list selects all states.
    pub states: Vec<TrackedState>,
}

impl ConnectionFilter {
    pub(crate) fn matches(&self, it: &TrackedConnection) -> bool {
        self.address
            .is_none_or(|prefix| prefix.contains(it.source) || prefix.contains(it.destination))
            && self.source.is_none_or(|prefix| prefix.contains(it.source))
            && self.destination.is_none_or(|prefix| prefix.contains(it.destination))
            && self.protocol.is_none_or(|protocol| protocol == it.protocol)
            && (self.port.is_none() || [it.source_port, it.destination_port].contains(&self.port))
            && (self.states.is_empty() || self.states.contains(&it.state))
    }
}
