//! The result of `sixhop explain`. These types are its JSON, so a field is never renamed or
//! removed.

#![allow(missing_docs, reason = "docs/commands.md has each field")]

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::{
    config::{InterfaceId, Preference},
    report::{self, NeighborState},
    wire::{
        Mac, Prefix,
        ipv6::{Header, protocol},
    },
};

/// A received packet that is to be explained.
#[derive(Debug, Clone, Copy)]
pub struct Transit {
    pub ingress: InterfaceId,
    pub header: Header,
    pub flow_label: u32,
    /// The source port and the destination port.
    pub ports: (u16, u16),
    /// The length of the packet, including its IPv6 header.
    pub length: u16,
    pub assumed: Assumed,
}

/// The upper layer of a locally originated packet that is to be explained. Only the filter reads it.
#[derive(Debug, Clone, Copy)]
pub struct Content {
    pub protocol: u8,
    /// The source port and the destination port.
    pub ports: (u16, u16),
    /// The length of the packet, including its IPv6 header.
    pub length: u16,
    pub assumed: Assumed,
}

impl Default for Content {
    fn default() -> Self {
        Self { protocol: protocol::TCP, ports: (0, 0), length: 64, assumed: Assumed::default() }
    }
}

/// What the filter is to assume about a packet that is explained.
#[derive(Debug, Clone, Copy, Default)]
pub struct Assumed {
    /// The ICMPv6 type, if it is not Echo Request.
    pub icmp_type: Option<u8>,
    /// The tracking state, in place of the one that the connection table would give the packet.
    pub state: Option<ConnectionState>,
    /// Whether to leave the filter out, as a question about routes does.
    pub is_unfiltered: bool,
}

/// The value of `ct state`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ConnectionState {
    New,
    Established,
    Related,
    Invalid,
    Untracked,
}

/// The rule or the chain policy that ended one hook. The optional fields are `None` if the rules have
/// been replaced since.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FilterDecision {
    pub hook: String,
    /// `accept`, `drop` or `reject`.
    pub verdict: String,
    pub table: Option<String>,
    pub chain: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub text: Option<String>,
}

/// What the node would do with a packet now, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    pub destination: Ipv6Addr,
    /// The interface on which the packet arrives, or `None` if it is locally originated.
    pub ingress: Option<String>,
    /// The VLAN of `ingress`, and that of the next hop's interface.
    pub ingress_vlan: Option<u16>,
    pub egress_vlan: Option<u16>,
    pub outcome: Outcome,
    pub dropped: Option<Why>,
    /// The type and the code of the ICMPv6 error that its sender would get.
    pub error: Option<(u8, u8)>,
    /// The node's own entry for the destination, whatever its state.
    pub own_address: Option<report::Address>,
    /// For a multicast destination, whether the node has joined the group on that link.
    pub member: Option<bool>,
    pub source: Option<Source>,
    pub route: Option<report::Route>,
    /// The other routes that cover the destination and were considered.
    pub other_routes: Vec<OtherRoute>,
    pub next_hop: Option<NextHop>,
    pub mtu: Option<Mtu>,
    pub neighbor: Option<report::Neighbor>,
    /// For a dead router, the time since it last failed NUD.
    pub failed_seconds_ago: Option<f64>,
    /// The next hop's recent state changes, oldest first.
    pub history: Vec<Transition>,
    /// The packet's state, if connections are tracked.
    pub connection_state: Option<ConnectionState>,
    /// The decision of each hook that has rules, in the order in which the packet passes them.
    pub filter: Vec<FilterDecision>,
}

/// What would happen to the packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Sent,
    /// The packet would wait for address resolution.
    Queued,
    Delivered,
    Dropped,
}

/// A reason, with a name for programs and a description for people.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Why {
    pub name: String,
    pub meaning: String,
}

/// The source address and how it was selected.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub address: Ipv6Addr,
    /// False if the user specified the source address.
    pub chosen: bool,
    /// The other candidates, the best first.
    pub others: Vec<OtherSource>,
}

/// A source address that was not selected.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OtherSource {
    pub address: Ipv6Addr,
    /// The rule by which the chosen address is better.
    pub lost_to: Why,
}

/// A matching route that was not selected.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OtherRoute {
    pub prefix: Prefix,
    pub kind: report::RouteKind,
    pub origin: report::RouteOrigin,
    pub paths: Vec<report::Path>,
    pub metric: Option<u32>,
    pub preference: Option<Preference>,
    /// The rule by which the chosen route is better.
    pub lost_to: Why,
}

/// The neighbor to which the packet would be sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NextHop {
    pub interface: String,
    pub address: Ipv6Addr,
    pub mac: Option<Mac>,
    pub why: Why,
    /// The router that would be the next hop, were it not redirected or dead.
    pub instead_of: Option<Ipv6Addr>,
    /// The remaining lifetime of the redirect.
    pub redirect_seconds: Option<u64>,
}

/// The MTUs that limit the packet.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mtu {
    pub path: u16,
    pub link: u16,
    /// The time until a path MTU that a Packet Too Big has lowered expires.
    pub lowered_seconds: Option<u64>,
}

/// A state change of a neighbor. A state of `None` means that there is no entry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    pub seconds_ago: f64,
    pub from: Option<NeighborState>,
    pub to: Option<NeighborState>,
    pub old_mac: Option<Mac>,
    pub mac: Option<Mac>,
    pub cause: Why,
}
