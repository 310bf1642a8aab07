//! What is counted. Every dropped packet has exactly one reason.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use crate::base::DropReason;
use crate::{base::named, config::InterfaceId, report};

named! {
    /// Something that happened, other than a packet's fate.
    Event {
        NeighborSolicitationsIn = "neighbor_solicitations_in": "Valid Neighbor Solicitations received.",
        NeighborSolicitationsOut = "neighbor_solicitations_out": "Neighbor Solicitations sent.",
        NeighborAdvertisementsIn = "neighbor_advertisements_in": "Valid Neighbor Advertisements received.",
        NeighborAdvertisementsOut = "neighbor_advertisements_out": "Neighbor Advertisements sent.",
        RouterSolicitationsIn = "router_solicitations_in": "Valid Router Solicitations received.",
        RouterSolicitationsOut = "router_solicitations_out": "Router Solicitations sent.",
        RouterAdvertisementsIn = "router_advertisements_in": "Valid Router Advertisements received.",
        RouterAdvertisementsOut = "router_advertisements_out": "Router Advertisements sent.",
        RedirectsIn = "redirects_in": "Valid Redirects received.",
        RedirectsOut = "redirects_out": "Redirects sent.",
        RedirectsLimited = "redirects_limited": "Redirects that the rate limit held back.",
        MldQueriesIn = "mld_queries_in": "Valid MLD queries received.",
        MldReportsOut = "mld_reports_out": "MLD reports sent.",
        EchoRequestsIn = "echo_requests_in": "Echo Requests received.",
        EchoRepliesIn = "echo_replies_in": "Echo Replies received.",
        IcmpErrorsIn = "icmp_errors_in": "ICMPv6 errors received about the node's packets.",
        IcmpErrorsOut = "icmp_errors_out": "ICMPv6 errors sent.",
        IcmpErrorsLimited = "icmp_errors_limited": "ICMPv6 errors that the rate limit held back.",
        DuplicateAddresses = "duplicate_addresses": "Addresses that another node turned out to have.",
        InconsistentAdvertisements = "inconsistent_advertisements": "Other routers' advertisements that contradict ours.",
        NeighborsUnreachable = "neighbors_unreachable": "Neighbours that did not answer.",
        NeighborsEvicted = "neighbors_evicted": "Unresolved or idle neighbours removed to make room.",
        NeighborsRefused = "neighbors_refused": "Neighbours for which there was no room, or that came too fast.",
        AnswersHurried = "answers_hurried": "Anycast or proxy answers sent without their delay, because too many waited.",
        LearnedRefused = "learned_refused": "Advertised routers, routes, prefixes, servers or addresses for which there was no room.",
        RoutersForgotten = "routers_forgotten": "Senders of advertisements that did not answer when a list overflowed.",
        DestinationsEvicted = "destinations_evicted": "Destinations, redirects or path MTUs removed to make room.",
        Reassembled = "reassembled": "Packets put together from fragments.",
        ReassembliesExpired = "reassemblies_expired": "Packets whose fragments did not all arrive in time.",
        ReassembliesEvicted = "reassemblies_evicted": "Incomplete packets removed to make room.",
        Fragmented = "fragmented": "Packets of the node's own that were sent as fragments.",
        ConnectionsOpened = "connections_opened": "TCP connections begun.",
        ConnectionsEvicted = "connections_evicted": "Half-open TCP connections removed to make room.",
        MirroredIn = "mirrored_in": "Packets for the node that were handed to the kernel on a mirror.",
        MirroredOut = "mirrored_out": "Packets that the kernel sent on a mirror, and that had a way out.",
        MirrorLost = "mirror_lost": "Packets for a mirror that the kernel did not take, as when that is set down.",
        MirrorWithheld = "mirror_withheld": "The kernel's ND and MLD messages, which are kept off the link.",
        TcpBuffersFull = "tcp_buffers_full": "TCP segments that were cut short, because all buffers together were at their limit.",
        SynCookiesOut = "syn_cookies_out": "SYNs answered with a cookie, because many handshakes were unfinished.",
        SynCookiesIn = "syn_cookies_in": "Handshakes completed with a cookie.",
        LogsLimited = "logs_limited": "Log lines that the rate limit held back.",
    }
}

/// Whose packet a frame carries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Another node's, received and being forwarded.
    Transit,
    /// This node's.
    Local,
}

/// A number with one writer at a time, so that adding needs no atomic read-modify-write.
#[derive(Debug, Default)]
struct Count(AtomicU64);

impl Count {
    fn add(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
#[repr(align(64))]
struct InterfaceCounts {
    received: Count,
    received_bytes: Count,
    forwarded: Count,
    originated: Count,
    sent_bytes: Count,
}

/// The frames and bytes of one interface.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Traffic {
    pub received: u64,
    pub received_bytes: u64,
    pub sent: u64,
    pub sent_bytes: u64,
}

/// One writer's counts: a worker's, or those made under one interface's lock. Anyone may read.
#[derive(Debug)]
#[repr(align(128))]
pub struct Counters {
    interfaces: Box<[InterfaceCounts]>,
    delivered: Count,
    dropped: [Count; DropReason::ALL.len()],
    unsent: [Count; DropReason::ALL.len()],
    events: [Count; Event::ALL.len()],
}

impl Counters {
    pub(crate) fn new(interfaces: usize) -> Self {
        Self {
            interfaces: (0..interfaces).map(|_| InterfaceCounts::default()).collect(),
            delivered: Count::default(),
            dropped: std::array::from_fn(|_| Count::default()),
            unsent: std::array::from_fn(|_| Count::default()),
            events: std::array::from_fn(|_| Count::default()),
        }
    }

    pub(crate) fn received(&self, interface: InterfaceId, frames: usize, bytes: usize) {
        let counts = &self.interfaces[interface.index()];
        counts.received.add(frames);
        counts.received_bytes.add(bytes);
    }

    pub(crate) fn delivered(&self) {
        self.delivered.add(1);
    }

    pub(crate) fn event(&self, event: Event) {
        self.events[event as usize].add(1);
    }

    /// Counts frames that a device took.
    pub fn sent(&self, interface: InterfaceId, origin: Origin, frames: usize, bytes: usize) {
        let counts = &self.interfaces[interface.index()];
        match origin {
            Origin::Transit => counts.forwarded.add(frames),
            Origin::Local => counts.originated.add(frames),
        }
        counts.sent_bytes.add(bytes);
    }

    /// Counts frames that went no further.
    pub fn dropped(&self, origin: Origin, reason: DropReason, frames: usize) {
        match origin {
            Origin::Transit => self.dropped[reason as usize].add(frames),
            Origin::Local => self.unsent[reason as usize].add(frames),
        }
    }

    /// The received frames that were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize].get()
    }

    /// Frames received on all interfaces.
    pub fn total_received(&self) -> u64 {
        self.interfaces.iter().map(|counts| counts.received.get()).sum()
    }

    pub(crate) fn add_traffic_to(&self, interface: InterfaceId, total: &mut Traffic) {
        let counts = &self.interfaces[interface.index()];
        total.received += counts.received.get();
        total.received_bytes += counts.received_bytes.get();
        total.sent += counts.forwarded.get() + counts.originated.get();
        total.sent_bytes += counts.sent_bytes.get();
    }

    pub(crate) fn add_to(&self, total: &mut report::Counters) {
        for counts in &self.interfaces {
            total.received += counts.received.get();
            total.forwarded += counts.forwarded.get();
            total.originated += counts.originated.get();
        }
        total.delivered += self.delivered.get();
        let reasons: Vec<_> = DropReason::ALL.iter().map(|reason| reason.name()).collect();
        let events: Vec<_> = Event::ALL.iter().map(|event| event.name()).collect();
        for (sums, names, counts) in [
            (&mut total.dropped, &reasons, &self.dropped[..]),
            (&mut total.unsent, &reasons, &self.unsent[..]),
            (&mut total.events, &events, &self.events[..]),
        ] {
            for (name, count) in names.iter().zip(counts).filter(|(_, count)| count.get() > 0) {
                *sums.entry((*name).to_owned()).or_default() += count.get();
            }
        }
    }
}
