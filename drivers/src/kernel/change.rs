//! Parses the rtnetlink messages about IPv6 routes, next-hop objects and links.

use std::{net::Ipv6Addr, time::Duration};

use crate::netlink::{LINK_HEADER, attribute, u32_at};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
pub(super) const RTM_GETNEXTHOP: u16 = 106;

/// The sizes of `struct rtmsg`, `nhmsg` and `rtnexthop`.
pub(super) const ROUTE_HEADER: usize = 12;
pub(super) const OBJECT_HEADER: usize = 8;
const NEXT_HOP_HEADER: usize = 8;

const RTA_PREF: u16 = 20;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

/// The `RTAX_` metrics from number 3 on, by their names in `ip route`.
#[rustfmt::skip]
const OTHER_METRICS: [&str; 15] = [
    "window", "rtt", "rttvar", "ssthresh", "cwnd", "advmss", "reordering", "hoplimit", "initcwnd",
    "features", "rto_min", "initrwnd", "quickack", "congctl", "fastopen_no_cookie",
];

/// The unit of `rta_expires`, which is `USER_HZ`.
const TICK: Duration = Duration::from_millis(10);

/// One step from the kernel's earlier state to its present one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// A route was added after any others of its prefix and metric, or has gained gateways.
    Added(Route),
    /// A route has replaced one of its prefix and metric.
    Replaced(Route),
    /// A route was removed, or some of its gateways were.
    Removed(Route),
    /// A route that applies only to some source addresses (`from`) was added.
    SourceSpecific(Route),
    /// A route was added to the table with this number, which is not the monitored one.
    OtherTable(u32, Route),
    /// The next-hop object with this id is new or changed. `None` means that the object was
    /// removed, together with its routes.
    Object(u32, Option<NextHopObject>),
    /// The link with this index is new or changed. `None` means that it was deleted.
    Link(u32, Option<Link>),
}

/// One of the kernel's routes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The address of its prefix.
    pub address: Ipv6Addr,
    /// The length of its prefix.
    pub length: u8,
    /// Its metric. The lowest is best.
    pub metric: u32,
    /// What it does with a packet.
    pub action: Action,
    /// Its optional settings.
    pub attributes: Attributes,
}

/// The optional settings of a route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    /// The size of its largest packet.
    pub mtu: Option<u32>,
    /// The time until it expires. The kernel lists an expired route until its garbage collector
    /// runs, and the time is then zero.
    pub expires: Option<Duration>,
    /// Its preference (RFC 4191 §2.1): -1 for low, 0 for medium and 1 for high.
    pub preference: i8,
    /// The names in `ip route` of any other settings, such as `src`.
    pub others: Vec<&'static str>,
}

/// What a route does with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Sends it to one of these gateways.
    Gateways(Vec<NextHop>),
    /// Sends it directly to its destination. The next hop has no gateway.
    Device(NextHop),
    /// Like [`Self::Device`], for the prefix of an address of the link with this index.
    Connected(u32),
    /// Does what the next-hop object with this id does.
    Object(u32),
    /// Drops it silently.
    Blackhole,
    /// Drops it and answers "no route to destination". A `throw` route counts as this too.
    Unreachable,
    /// Drops it and answers "administratively prohibited".
    Prohibit,
    /// Delivers it to the kernel itself, as a `local` or `anycast` route on this link does.
    Local(u32),
}

/// One path of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    /// The link's index.
    pub link: u32,
    /// The gateway, unless the destination is on-link.
    pub gateway: Option<Ipv6Addr>,
    /// Its share of the flows, from 1.
    pub weight: u32,
    /// Whether packets enter a lightweight tunnel (`encap`).
    pub encapsulates: bool,
}

/// A next-hop object, as `ip nexthop` shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NextHopObject {
    /// One path.
    Single(NextHop),
    /// The ids of other objects, with their weights.
    Group(Vec<(u32, u32)>),
    /// It drops packets silently.
    Blackhole,
}

/// A link, as far as routes depend on it. When its state changes, the kernel may remove routes and
/// next-hop objects without a notification.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    /// Its name.
    pub name: String,
    /// Whether it is administratively up.
    pub is_up: bool,
    /// Whether it has carrier.
    pub has_carrier: bool,
}

impl Change {
    /// Parses a message of `kind`. Returns `None` if it does not concern a monitor of `table`.
    pub(super) fn parse(kind: u16, flags: u16, body: &[u8], table: u32) -> Option<Self> {
        match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => Self::of_route(kind, flags, body, table),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                let rest = body.get(OBJECT_HEADER..)?;
                let object = object(rest).filter(|_| kind == RTM_NEWNEXTHOP);
                Some(Self::Object(number(rest, NHA_ID)?, object))
            }
            // Messages of other families are about a link's membership in a bridge.
            libc::RTM_NEWLINK | libc::RTM_DELLINK if body.first() == Some(&0) => {
                let link = link(body).filter(|_| kind == libc::RTM_NEWLINK);
                Some(Self::Link(u32_at(body, 4)?, link))
            }
            _ => None,
        }
    }

    fn of_route(kind: u16, flags: u16, body: &[u8], monitored: u32) -> Option<Self> {
        let (header, rest) = body.split_first_chunk::<ROUTE_HEADER>()?;
        let &[family, length, source_length, _, short_table, protocol, _, route_type, ..] = header;
        let is_cached = u32_at(header, 8)? & libc::RTM_F_CLONED != 0;
        if i32::from(family) != libc::AF_INET6 || is_cached {
            return None;
        }
        let destination = attribute(rest, libc::RTA_DST);
        let route = Route {
            address: destination.map_or(Some(Ipv6Addr::UNSPECIFIED), address_in)?,
            length,
            metric: number(rest, libc::RTA_PRIORITY).unwrap_or(0),
            action: action(route_type, protocol, rest),
            attributes: attributes(rest),
        };
        let table = number(rest, libc::RTA_TABLE).unwrap_or(short_table.into());
        let is_new = kind == libc::RTM_NEWROUTE;
        match route {
            _ if table != monitored => is_new.then_some(Self::OtherTable(table, route)),
            _ if source_length != 0 => is_new.then_some(Self::SourceSpecific(route)),
            _ if !is_new => Some(Self::Removed(route)),
            _ if i32::from(flags) & libc::NLM_F_REPLACE != 0 => Some(Self::Replaced(route)),
            _ => Some(Self::Added(route)),
        }
    }
}

fn action(route_type: u8, protocol: u8, rest: &[u8]) -> Action {
    let link = number(rest, libc::RTA_OIF).unwrap_or(0);
    match (number(rest, RTA_NH_ID), route_type) {
        // The other attributes of such a route only repeat the object.
        (Some(id), libc::RTN_UNICAST | libc::RTN_BLACKHOLE) => Action::Object(id),
        (_, libc::RTN_BLACKHOLE) => Action::Blackhole,
        (_, libc::RTN_UNREACHABLE | libc::RTN_THROW) => Action::Unreachable,
        (_, libc::RTN_PROHIBIT) => Action::Prohibit,
        (_, libc::RTN_UNICAST) => {
            match (attribute(rest, libc::RTA_MULTIPATH), next_hop(link, 1, rest)) {
                (Some(several), _) => Action::Gateways(next_hops(several).collect()),
                (_, hop) if hop.gateway.is_some() => Action::Gateways(vec![hop]),
                _ if protocol == libc::RTPROT_KERNEL => Action::Connected(link),
                (_, hop) => Action::Device(hop),
            }
        }
        _ => Action::Local(link),
    }
}

fn attributes(rest: &[u8]) -> Attributes {
    let mut others = Vec::from_iter(attribute(rest, libc::RTA_PREFSRC).map(|_| "src"));
    let metrics = attribute(rest, libc::RTA_METRICS).unwrap_or_default();
    let is_set = |(kind, _): &(u16, _)| attribute(metrics, *kind).is_some();
    others.extend((RTAX_MTU + 1..).zip(OTHER_METRICS).filter(is_set).map(|(_, name)| name));
    // `rta_expires` is the third field of `struct rta_cacheinfo`. It is signed, and 0 means never.
    let ticks = attribute(rest, libc::RTA_CACHEINFO).and_then(|info| u32_at(info, 8));
    Attributes {
        mtu: number(metrics, RTAX_MTU).filter(|mtu| *mtu != 0),
        expires: ticks
            .filter(|it| *it != 0)
            .map(|it| TICK * it.cast_signed().max(0).unsigned_abs()),
        preference: match attribute(rest, RTA_PREF) {
            Some([1]) => 1,
            Some([3]) => -1,
            _ => 0,
        },
        others,
    }
}

fn next_hop(link: u32, weight: u32, rest: &[u8]) -> NextHop {
    let gateway = attribute(rest, libc::RTA_GATEWAY).and_then(address_in);
    NextHop { link, gateway, weight, encapsulates: attribute(rest, RTA_ENCAP).is_some() }
}

/// Each `struct rtnexthop` has its length, flags, its weight minus one, its link, and attributes.
fn next_hops(mut bytes: &[u8]) -> impl Iterator<Item = NextHop> {
    std::iter::from_fn(move || {
        let &[a, b, _, hops] = bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let rest = bytes.get(NEXT_HOP_HEADER..length)?;
        let found = next_hop(u32_at(bytes, 4)?, u32::from(hops) + 1, rest);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    })
}

fn object(rest: &[u8]) -> Option<NextHopObject> {
    if let Some(members) = attribute(rest, NHA_GROUP) {
        let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
            (u32::from_ne_bytes([a, b, c, d]), u32::from(u16::from_le_bytes([low, high])) + 1)
        };
        return Some(NextHopObject::Group(members.as_chunks().0.iter().map(member).collect()));
    }
    if attribute(rest, NHA_BLACKHOLE).is_some() {
        return Some(NextHopObject::Blackhole);
    }
    Some(NextHopObject::Single(NextHop {
        link: number(rest, NHA_OIF)?,
        gateway: attribute(rest, NHA_GATEWAY).and_then(address_in),
        weight: 1,
        encapsulates: attribute(rest, NHA_ENCAP).is_some(),
    }))
}

fn link(body: &[u8]) -> Option<Link> {
    let has = |flags: i32| u32_at(body, 8).map(|it| it.cast_signed() & flags == flags);
    let name = attribute(body.get(LINK_HEADER..)?, libc::IFLA_IFNAME).unwrap_or_default();
    Some(Link {
        name: String::from_utf8_lossy(name).trim_end_matches('\0').to_owned(),
        is_up: has(libc::IFF_UP)?,
        has_carrier: has(libc::IFF_LOWER_UP | libc::IFF_RUNNING)?,
    })
}

fn number(bytes: &[u8], kind: u16) -> Option<u32> {
    u32_at(attribute(bytes, kind)?, 0)
}

pub(super) fn address_in(bytes: &[u8]) -> Option<Ipv6Addr> {
    <[u8; 16]>::try_from(bytes).ok().map(Ipv6Addr::from)
}
