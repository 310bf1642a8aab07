//! The node's counters. Every dropped packet has exactly one reason.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

pub use crate::base::DropReason;
use crate::{
    base::{memory::Table, named},
    config::InterfaceId,
    report,
};

named! {
    /// An event that is counted, other than the forwarding, delivery or drop of a packet.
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
        RedirectsLimited = "redirects_limited": "Redirects suppressed by the rate limit.",
        MldQueriesIn = "mld_queries_in": "Valid MLD queries received.",
        MldReportsOut = "mld_reports_out": "MLD reports sent.",
        DhcpSolicitsOut = "dhcp_solicits_out": "DHCPv6 Solicit messages sent.",
        DhcpRequestsOut = "dhcp_requests_out": "DHCPv6 Request messages sent.",
        DhcpConfirmsOut = "dhcp_confirms_out": "DHCPv6 Confirm messages sent.",
        DhcpRenewsOut = "dhcp_renews_out": "DHCPv6 Renew messages sent.",
        DhcpRebindsOut = "dhcp_rebinds_out": "DHCPv6 Rebind messages sent.",
        DhcpReleasesOut = "dhcp_releases_out": "DHCPv6 Release messages sent.",
        DhcpDeclinesOut = "dhcp_declines_out": "DHCPv6 Decline messages sent.",
        DhcpInformationRequestsOut = "dhcp_information_requests_out": "DHCPv6 Information-request messages sent.",
        DhcpAdvertisesIn = "dhcp_advertises_in": "Valid DHCPv6 Advertise messages received.",
        DhcpRepliesIn = "dhcp_replies_in": "Valid DHCPv6 Reply messages received.",
        DhcpReconfiguresIn = "dhcp_reconfigures_in": "Valid DHCPv6 Reconfigure messages received.",
        DhcpLeasesAcquired = "dhcp_leases_acquired": "Addresses and prefixes that were newly leased by DHCPv6.",
        DhcpLeasesLost = "dhcp_leases_lost": "DHCPv6 leases that expired, or that the server withdrew.",
        DhcpRepliesOut = "dhcp_replies_out": "DHCPv6 Reply messages sent by the stateless server.",
        EchoRequestsIn = "echo_requests_in": "Echo Requests received.",
        EchoRepliesIn = "echo_replies_in": "Echo Replies received.",
        IcmpErrorsIn = "icmp_errors_in": "ICMPv6 errors received about the node's packets.",
        IcmpErrorsOut = "icmp_errors_out": "ICMPv6 errors sent.",
        IcmpErrorsLimited = "icmp_errors_limited": "ICMPv6 errors suppressed by the rate limit.",
        DuplicateAddresses = "duplicate_addresses": "Addresses that failed Duplicate Address Detection.",
        InconsistentAdvertisements = "inconsistent_advertisements": "Other routers' advertisements that contradict ours.",
        NeighborsUnreachable = "neighbors_unreachable": "Neighbors that did not answer.",
        NeighborsEvicted = "neighbors_evicted": "Unresolved or idle neighbors evicted to make room.",
        NeighborsRefused = "neighbors_refused": "Neighbor entries that were not created, because the cache was full or they came too fast.",
        AnswersHurried = "answers_hurried": "Anycast or proxy answers sent without their delay, because too many waited.",
        LearnedRefused = "learned_refused": "Advertised routers, routes, prefixes, servers or addresses for which there was no room.",
        RoutersForgotten = "routers_forgotten": "Senders of advertisements that did not answer when a list overflowed.",
        DestinationsEvicted = "destinations_evicted": "Destinations, redirects or path MTUs evicted to make room.",
        Reassembled = "reassembled": "Packets reassembled from fragments.",
        ReassembliesExpired = "reassemblies_expired": "Packets whose fragments did not all arrive in time.",
        ReassembliesEvicted = "reassemblies_evicted": "Incomplete packets evicted to make room.",
        Fragmented = "fragmented": "Locally originated packets that were fragmented.",
        ConnectionsOpened = "connections_opened": "TCP connections opened.",
        ConnectionsEvicted = "connections_evicted": "Half-open TCP connections evicted to make room.",
        ConntrackCreated = "conntrack_created": "Connections that entered the table of tracked connections.",
        ConntrackExpired = "conntrack_expired": "Tracked connections that were removed when their timeout had passed.",
        ConntrackEvicted = "conntrack_evicted": "Tracked connections that were not established, and were evicted to make room.",
        MirroredIn = "mirrored_in": "Packets for the node that were passed to Linux through a kernel interface.",
        MirroredOut = "mirrored_out": "Packets that Linux sent through a kernel interface, and that had a route.",
        MirrorLost = "mirror_lost": "Packets that Linux did not accept, for example because the kernel interface is down.",
        MirrorWithheld = "mirror_withheld": "ND and MLD messages from Linux on a kernel interface, which are not sent on the link.",
        TcpBuffersFull = "tcp_buffers_full": "TCP segments that were cut short, because all buffers together were at their limit.",
        TcpRetransmits = "tcp_retransmits": "TCP segments that were retransmitted.",
        TcpFastRecoveries = "tcp_fast_recoveries": "Times that a TCP connection began fast recovery.",
        TcpTimeouts = "tcp_timeouts": "Retransmission timeouts of open TCP connections.",
        TcpLossProbes = "tcp_loss_probes": "Tail loss probes that were sent.",
        TcpUndos = "tcp_undos": "Reductions of a congestion window that proved needless and were undone.",
        TcpEcnReductions = "tcp_ecn_reductions": "Reductions of a congestion window in response to ECN.",
        TcpBlackHoles = "tcp_black_holes": "Times that a TCP connection fell back to the minimum MTU after repeated timeouts.",
        TcpChallengeAcks = "tcp_challenge_acks": "Challenge ACKs for resets, SYNs and acknowledgments that may be forged.",
        TcpPawsRejections = "tcp_paws_rejections": "TCP segments that were discarded for an old timestamp.",
        SynCookiesOut = "syn_cookies_out": "SYNs answered with a cookie, because many handshakes were unfinished.",
        SynCookiesIn = "syn_cookies_in": "Handshakes completed with a cookie.",
        LogsLimited = "logs_limited": "Log lines suppressed by the rate limit.",
    }
}

/// Where the packet in a frame comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The packet was received and is being forwarded.
    Transit,
    /// The packet is locally originated.
    Local,
}

/// A counter with one writer at a time, so that adding needs no atomic read-modify-write.
#[derive(Debug, Default)]
struct Count(AtomicU64);

impl Count {
    fn add(&self, amount: usize) {
        add(&self.0, amount);
    }

    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[inline]
fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount as u64), Relaxed);
}

/// The counters of one interface slot, which fill one cache line. The constants below index it.
type SlotCounts = [AtomicU64; 8];
const RECEIVED: usize = 0;
const RECEIVED_BYTES: usize = 1;
const FORWARDED: usize = 2;
const ORIGINATED: usize = 3;
const SENT_BYTES: usize = 4;

/// A worker's frame and byte counters for every interface.
#[derive(Clone, Copy)]
pub struct TrafficCounters<'a>(&'a [SlotCounts; InterfaceId::SLOTS]);

impl TrafficCounters<'_> {
    #[inline]
    pub(crate) fn received(self, interface: InterfaceId, frames: usize, bytes: usize) {
        let counts = &self.0[interface.index()];
        add(&counts[RECEIVED], frames);
        add(&counts[RECEIVED_BYTES], bytes);
    }

    /// Counts frames that a device has accepted.
    #[inline]
    pub fn sent(self, interface: InterfaceId, origin: Origin, frames: usize, bytes: usize) {
        let counts = &self.0[interface.index()];
        add(&counts[if origin == Origin::Transit { FORWARDED } else { ORIGINATED }], frames);
        add(&counts[SENT_BYTES], bytes);
    }

    /// Returns the counts of all the interfaces that the slot of `interface` has held.
    pub(crate) fn of_slot(self, interface: InterfaceId) -> Traffic {
        let counts = &self.0[interface.index()];
        let [received, received_bytes, forwarded, originated, sent_bytes] =
            [RECEIVED, RECEIVED_BYTES, FORWARDED, ORIGINATED, SENT_BYTES]
                .map(|index| counts[index].load(Relaxed));
        Traffic { received, received_bytes, sent: forwarded + originated, sent_bytes, forwarded }
    }
}

/// The frames and bytes of one interface. The bytes do not include VLAN tags.
#[derive(Debug, Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Traffic {
    pub received: u64,
    pub received_bytes: u64,
    pub sent: u64,
    pub sent_bytes: u64,
    /// The part of `sent` that is transit traffic.
    pub forwarded: u64,
}

impl Traffic {
    /// Applies `operation` to each pair of counts.
    pub(crate) fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        Self {
            received: operation(self.received, other.received),
            received_bytes: operation(self.received_bytes, other.received_bytes),
            sent: operation(self.sent, other.sent),
            sent_bytes: operation(self.sent_bytes, other.sent_bytes),
            forwarded: operation(self.forwarded, other.forwarded),
        }
    }
}

impl std::iter::Sum for Traffic {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| sum.combine(part, u64::wrapping_add))
    }
}

/// The counters of one writer: a worker, or the holder of one interface's lock. Any thread may read
/// them.
#[repr(align(128))]
pub struct Counters {
    /// Only a worker has these. The pages of unused slots take no memory.
    traffic: Option<Table<AtomicU64>>,
    delivered: Count,
    dropped: [Count; DropReason::ALL.len()],
    unsent: [Count; DropReason::ALL.len()],
    events: [Count; Event::ALL.len()],
}

impl Counters {
    pub(crate) fn for_interface() -> Self {
        Self {
            traffic: None,
            delivered: Count::default(),
            dropped: std::array::from_fn(|_| Count::default()),
            unsent: std::array::from_fn(|_| Count::default()),
            events: std::array::from_fn(|_| Count::default()),
        }
    }

    pub(crate) fn for_worker() -> Self {
        let words = InterfaceId::SLOTS * size_of::<SlotCounts>() / size_of::<AtomicU64>();
        Self { traffic: Some(Table::zeroed(words)), ..Self::for_interface() }
    }

    /// Returns a worker's counters for each interface.
    #[inline]
    pub fn traffic(&self) -> TrafficCounters<'_> {
        let slots = self.traffic.as_ref().and_then(|it| it.all().as_chunks().0.first_chunk());
        TrafficCounters(slots.expect("only a worker counts traffic"))
    }

    pub(crate) fn delivered(&self) {
        self.delivered.add(1);
    }

    pub(crate) fn event(&self, event: Event) {
        self.events(event, 1);
    }

    pub(crate) fn events(&self, event: Event, count: usize) {
        self.events[event as usize].add(count);
    }

    /// Counts dropped frames.
    pub fn dropped(&self, origin: Origin, reason: DropReason, frames: usize) {
        match origin {
            Origin::Transit => self.dropped[reason as usize].add(frames),
            Origin::Local => self.unsent[reason as usize].add(frames),
        }
    }

    /// Returns the number of received frames that were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize].get()
    }

    /// Adds all counters except the [traffic](Self::traffic) to `total`.
    pub(crate) fn add_to(&self, total: &mut report::Counters) {
        total.delivered += self.delivered.get();
        let add = |sums: &mut BTreeMap<String, u64>, name: &str, count: &Count| {
            if count.get() > 0 {
                *sums.entry(name.to_owned()).or_default() += count.get();
            }
        };
        for &reason in DropReason::ALL {
            add(&mut total.dropped, reason.name(), &self.dropped[reason as usize]);
            add(&mut total.unsent, reason.name(), &self.unsent[reason as usize]);
        }
        for &event in Event::ALL {
            add(&mut total.events, event.name(), &self.events[event as usize]);
        }
    }
}
