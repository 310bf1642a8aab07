//! What rtnetlink says of IPv6 routes, next-hop objects and links.

use std::net::Ipv6Addr;

use crate::netlink::{attribute, u32_at};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;

/// The sizes of `struct rtmsg`, `nhmsg` and `rtnexthop`.
pub(super) const ROUTE_HEADER: usize = 12;
pub(super) const NEXT_HOP_HEADER: usize = 8;
const LEG_HEADER: usize = 8;

const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

/// One step from the kernel's earlier state to its present one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A route has joined any others of its prefix and metric.
    Added(Route),
    /// A route has taken the place of one of its prefix and metric.
    Replaced(Route),
    /// A route has gone, or some of its gateways have.
    Removed(Route),
    /// The next-hop object with this id is new or changed. `None` if it has gone, and its routes
    /// with it.
    NextHop(u32, Option<NextHop>),
    /// The link with this index is in this condition.
    Link(u32, Condition),
}

/// A route of the table that is followed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// Its prefix's address.
    pub address: Ipv6Addr,
    /// Its prefix's length.
    pub length: u8,
    /// The lowest wins.
    pub metric: u32,
    /// What it does.
    pub way: Way,
}

/// What a route does with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    /// Sends it to one of these gateways.
    Gateways(Vec<Leg>),
    /// Sends it to its destination, on the link with this index.
    Device(u32),
    /// Does what the next-hop object with this id says.
    Object(u32),
    /// Drops it silently.
    Blackhole,
    /// Drops it and answers "no route to destination".
    Unreachable,
    /// Drops it and answers "administratively prohibited".
    Prohibit,
    /// Something of the kernel's own on the link with this index, such as an address's prefix, an
    /// encapsulation or `throw`.
    Other(u32),
}

/// One way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg {
    /// The link's index.
    pub link: u32,
    /// Only a next-hop object can be without.
    pub gateway: Option<Ipv6Addr>,
    /// Its share of the flows, from 1.
    pub weight: u32,
    /// Whether packets are wrapped before they go.
    pub encapsulates: bool,
}

/// A next-hop object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextHop {
    /// One way out.
    Leg(Leg),
    /// The ids of other objects, with their weights.
    Group(Vec<(u32, u32)>),
    /// It drops packets silently.
    Blackhole,
}

/// A link's flags, as far as routes depend on them. When they change, the kernel may remove routes
/// and next-hop objects without a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(u32);

impl Condition {
    /// Up, with carrier.
    pub const WORKING: Self = Self((libc::IFF_UP | libc::IFF_LOWER_UP | libc::IFF_RUNNING) as u32);
    /// Set down, or deleted.
    pub const OFF: Self = Self(0);
}

impl Change {
    /// Reads a message of `kind`. `None` for one that is of no concern to a follower of `table`.
    pub(super) fn parse(kind: u16, flags: u16, body: &[u8], table: u32) -> Option<Self> {
        Some(match kind {
            libc::RTM_NEWROUTE if i32::from(flags) & libc::NLM_F_REPLACE != 0 => {
                Self::Replaced(route(body, table)?)
            }
            libc::RTM_NEWROUTE => Self::Added(route(body, table)?),
            libc::RTM_DELROUTE => Self::Removed(route(body, table)?),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                let rest = body.get(NEXT_HOP_HEADER..)?;

                let id = number(rest, NHA_ID)?;
                Self::NextHop(id, next_hop(rest).filter(|_| kind == RTM_NEWNEXTHOP))
            }
            // Those of other families are about a link's place in a bridge.
            libc::RTM_NEWLINK | libc::RTM_DELLINK if body.first() == Some(&0) => {
                let flags = if kind == libc::RTM_NEWLINK { u32_at(body, 8)? } else { 0 };
                Self::Link(u32_at(body, 4)?, Condition(flags & Condition::WORKING.0))
            }
            _ => return None,
        })
    }
}

fn route(body: &[u8], table: u32) -> Option<Route> {
    let (header, rest) = body.split_first_chunk::<ROUTE_HEADER>()?;
    let &[family, length, source_length, _, short_table, protocol, _, kind, ..] = header;
    let is_cached = u32_at(header, 8)? & libc::RTM_F_CLONED != 0;
    if i32::from(family) != libc::AF_INET6
        || source_length != 0
        || is_cached
        || number(rest, libc::RTA_TABLE).unwrap_or(short_table.into()) != table
    {
        return None;
    }
    let link = number(rest, libc::RTA_OIF).unwrap_or(0);
    let way = match (number(rest, RTA_NH_ID), kind) {
        // Whatever else is said of such a route only repeats the object.
        (Some(id), _) => Way::Object(id),
        (_, libc::RTN_BLACKHOLE) => Way::Blackhole,
        (_, libc::RTN_UNREACHABLE) => Way::Unreachable,
        (_, libc::RTN_PROHIBIT) => Way::Prohibit,
        (_, libc::RTN_UNICAST) => {
            match (attribute(rest, libc::RTA_MULTIPATH), leg(link, 1, rest)) {
                (Some(several), _) => Way::Gateways(legs(several).collect()),
                (_, leg) if leg.gateway.is_some() => Way::Gateways(vec![leg]),
                (_, leg) if leg.encapsulates || protocol == libc::RTPROT_KERNEL => Way::Other(link),
                _ => Way::Device(link),
            }
        }
        _ => Way::Other(link),
    };
    let address = attribute(rest, libc::RTA_DST).map_or(Some(Ipv6Addr::UNSPECIFIED), address_in)?;
    Some(Route { address, length, metric: number(rest, libc::RTA_PRIORITY).unwrap_or(0), way })
}

fn leg(link: u32, weight: u32, rest: &[u8]) -> Leg {
    let gateway = attribute(rest, libc::RTA_GATEWAY).and_then(address_in);
    Leg { link, gateway, weight, encapsulates: attribute(rest, RTA_ENCAP).is_some() }
}

/// Each has its length, flags, its weight less one, its link, and then attributes.
fn legs(mut bytes: &[u8]) -> impl Iterator<Item = Leg> {
    std::iter::from_fn(move || {
        let &[a, b, _, hops] = bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let found = leg(u32_at(bytes, 4)?, u32::from(hops) + 1, bytes.get(LEG_HEADER..length)?);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    })
}

fn next_hop(rest: &[u8]) -> Option<NextHop> {
    if let Some(members) = attribute(rest, NHA_GROUP) {
        let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
            (u32::from_ne_bytes([a, b, c, d]), u32::from(u16::from_le_bytes([low, high])) + 1)
        };
        return Some(NextHop::Group(members.as_chunks().0.iter().map(member).collect()));
    }
    if attribute(rest, NHA_BLACKHOLE).is_some() {
        return Some(NextHop::Blackhole);
    }
    Some(NextHop::Leg(Leg {
        link: number(rest, NHA_OIF)?,
        gateway: attribute(rest, NHA_GATEWAY).and_then(address_in),
        weight: 1,
        encapsulates: attribute(rest, NHA_ENCAP).is_some(),
    }))
}

fn number(bytes: &[u8], kind: u16) -> Option<u32> {
    u32_at(attribute(bytes, kind)?, 0)
}

pub(super) fn address_in(bytes: &[u8]) -> Option<Ipv6Addr> {
    <[u8; 16]>::try_from(bytes).ok().map(Ipv6Addr::from)
}
