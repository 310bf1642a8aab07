//! The state changes of a Neighbor Cache entry, as `explain` and `neighbor watch` show them.

use crate::{
    base::{named, time::Instant},
    report::NeighborState,
    wire::Mac,
};

named! {
    /// Why a neighbor's entry changed.
    Cause {
        PacketWaits = "packet-waits": "a packet needs its MAC",
        PacketSent = "packet-sent": "a packet was sent to it",
        Retry = "retry": "a packet would have used this dead router",
        NeighborSolicitation = "neighbor-solicitation": "it sent a Neighbor Solicitation",
        RouterSolicitation = "router-solicitation": "it sent a Router Solicitation",
        RouterAdvertisement = "router-advertisement": "it sent a Router Advertisement",
        Redirect = "redirect": "a Redirect gave its MAC",
        Answer = "answer": "it answered a solicitation",
        Announcement = "announcement": "it sent an unsolicited Neighbor Advertisement",
        Conflict = "conflict": "an advertisement without Override gave another MAC",
        UpperLayer = "upper-layer": "TCP showed that packets reach it",
        ReachableTimeOver = "reachable-time-over": "nothing confirmed it within ReachableTime",
        DelayOver = "delay-over": "it is in use, and nothing has confirmed it",
        NoAnswer = "no-answer": "it answered none of the solicitations",
        Unused = "unused": "nothing has used it for hours",
        Evicted = "evicted": "the cache needed the room",
        Operator = "operator": "a command or the configuration said so",
        LinkChanged = "link-changed": "the link went down or came up",
    }
}

/// A change of a neighbor's state or MAC address. A state of `None` means that there is no entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Change {
    pub at: Instant,
    pub from: Option<NeighborState>,
    pub to: Option<NeighborState>,
    /// The MAC address before the change. `mac` is the one after it.
    pub old_mac: Option<Mac>,
    pub mac: Option<Mac>,
    pub cause: Cause,
}
