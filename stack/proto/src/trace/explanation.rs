//! The answer of `sixhop explain`. These types are its JSON, so a field is never renamed or removed.

#![allow(missing_docs, reason = "docs/commands.md has each field")]

use std::net::Ipv6Addr;

use serde::{Deserialize, Serialize};

use crate::{
    config::{InterfaceId, Preference},
    report::{self, NeighborState},
    wire::{Mac, Prefix, ipv6::Header},
};

/// A packet for another node to send through this one.
#[derive(Debug, Clone, Copy)]
pub struct Transit {
    pub ingress: InterfaceId,
    pub header: Header,
    pub flow_label: u32,
    /// The source port and the destination port.
    pub ports: (u16, u16),
    /// Its IPv6 header included.
    pub length: u16,
}

/// What the node would do with a packet now, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    pub destination: Ipv6Addr,
    /// Where the packet comes in. `None` for the node's own.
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
    /// For a multicast destination: whether the node is in the group, on that link.
    pub member: Option<bool>,
    pub source: Option<Source>,
    pub route: Option<report::Route>,
    /// The other routes that cover the destination and were weighed.
    pub other_routes: Vec<OtherRoute>,
    pub next_hop: Option<NextHop>,
    pub mtu: Option<Mtu>,
    pub neighbor: Option<report::Neighbor>,
    /// For a router that has been given up: the time since it last failed to answer.
    pub failed_seconds_ago: Option<f64>,
    /// The next hop's last changes, oldest first.
    pub history: Vec<Transition>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    Sent,
    /// It would wait for address resolution.
    Queued,
    Delivered,
    Dropped,
}

/// A reason: a name for programs, and words for people.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Why {
    pub name: String,
    pub meaning: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Source {
    pub address: Ipv6Addr,
    /// False if the question gave it.
    pub chosen: bool,
    /// The other candidates, the closest rival first.
    pub others: Vec<OtherSource>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OtherSource {
    pub address: Ipv6Addr,
    /// What the chosen address has over it.
    pub lost_to: Why,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OtherRoute {
    pub prefix: Prefix,
    pub kind: report::RouteKind,
    pub origin: report::RouteOrigin,
    pub paths: Vec<report::Path>,
    pub metric: Option<u32>,
    pub preference: Option<Preference>,
    /// What the chosen route has over it.
    pub lost_to: Why,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NextHop {
    pub interface: String,
    pub address: Ipv6Addr,
    pub mac: Option<Mac>,
    pub why: Why,
    /// The router that a redirect, or its own death, has put aside.
    pub instead_of: Option<Ipv6Addr>,
    /// What is left of the redirect.
    pub redirect_seconds: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mtu {
    pub path: u16,
    pub link: u16,
    /// What is left of the Packet Too Big that lowered the path's.
    pub lowered_seconds: Option<u64>,
}

/// A change of a neighbour. A state of `None` means that there is no entry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Transition {
    pub seconds_ago: f64,
    pub from: Option<NeighborState>,
    pub to: Option<NeighborState>,
    pub old_mac: Option<Mac>,
    pub mac: Option<Mac>,
    pub cause: Why,
}
