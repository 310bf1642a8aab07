//! What is counted. Every dropped packet has exactly one reason.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::{config::InterfaceId, report};

/// An enum whose variants have the names under which users see them.
#[macro_export]
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal: $meaning:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $type { $(#[doc = $meaning] $variant,)* }

        impl $type {
            /// Every variant, in order.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name that users see. It never changes.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What it means, as a sentence.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}
pub(crate) use named;

named! {
    /// Why a packet went no further.
    DropReason {
        Truncated = "truncated": "The frame is shorter than its headers say.",
        NotIpv6 = "not_ipv6": "The frame carries another protocol.",
        VlanTagged = "vlan_tagged": "The frame has a VLAN tag.",
        OtherStation = "other_station": "The frame is addressed to another MAC.",
        BadVersion = "bad_version": "The version field is not 6.",
        BadSource = "bad_source": "The source address cannot be a sender's.",
        BadDestination = "bad_destination": "The destination address cannot appear on a link.",
        BadChecksum = "bad_checksum": "The ICMPv6, TCP or UDP checksum is wrong.",
        BadExtension = "bad_extension": "An extension header is malformed or out of place.",
        UnknownOption = "unknown_option": "An unknown IPv6 option asks that the packet be dropped.",
        RoutingHeader = "routing_header": "A Routing header has segments left.",
        UnknownProtocol = "unknown_protocol": "The node does not speak the packet's protocol.",
        LinkDown = "link_down": "The interface is down or disabled.",
        NotForUs = "not_for_us": "The packet is for another node, and is not to be forwarded.",
        NotListening = "not_listening": "The node is not in the multicast group.",
        HopLimit = "hop_limit": "The hop limit ran out.",
        NoRoute = "no_route": "No route covers the destination.",
        Blackhole = "blackhole": "A blackhole route covers the destination.",
        UnreachableRoute = "unreachable_route": "An unreachable route covers the destination.",
        Prohibited = "prohibited": "A prohibit route or a host interface is in the way.",
        BeyondScope = "beyond_scope": "A link-local source would leave its link.",
        PingPong = "ping_pong": "The packet would go back into its point-to-point link.",
        TooBig = "too_big": "The packet exceeds the outgoing MTU.",
        NoSource = "no_source": "The node has no usable source address.",
        NeighborUnreachable = "neighbor_unreachable": "The next hop did not answer.",
        NeighborQueueFull = "neighbor_queue_full": "Too many packets wait for address resolution.",
        NeighborCacheFull = "neighbor_cache_full": "The Neighbor Cache has no room for the next hop.",
        NeighborRemoved = "neighbor_removed": "The next hop was removed while the packet waited.",
        NoBuffer = "no_buffer": "The worker has no free frame.",
        TransmitFull = "transmit_full": "The device did not take the frame.",
        BadFragment = "bad_fragment": "A fragment's length, offset or headers are wrong.",
        FragmentOverlap = "fragment_overlap": "A fragment overlaps another of its packet.",
        FragmentDuplicate = "fragment_duplicate": "The same fragment has arrived before.",
        TooManyFragments = "too_many_fragments": "The packet comes in more than 256 fragments.",
        UnknownIcmp = "unknown_icmp": "The ICMPv6 type is not one that the node acts on.",
        BadIcmpError = "bad_icmp_error": "The ICMPv6 error is not about a packet of this node, or gives an MTU below 1280.",
        NoListener = "no_listener": "No socket or service has the TCP or UDP port.",
        ServiceLoop = "service_loop": "A UDP service was addressed from a system port or by multicast.",
        BadSegment = "bad_segment": "The TCP or UDP header is malformed.",
        ConnectionsFull = "connections_full": "The connection table is full.",
        BacklogFull = "backlog_full": "Too many connections wait to be accepted.",
        SocketFull = "socket_full": "Too many datagrams wait to be read.",
        MirrorFull = "mirror_full": "Too many packets wait to cross a mirror interface.",
        BadMld = "bad_mld": "The MLD query has a wrong source, hop limit or length, or no Router Alert.",
        UnknownKey = "unknown_key": "No key has the Authentication Header's index.",
        BadAuthentication = "bad_authentication": "The Authentication Header does not match the packet.",
        NdUnauthenticated = "nd_unauthenticated": "The ND message lacks the required authentication.",
        NdFragmented = "nd_fragmented": "The ND message has a Fragment header (RFC 6980).",
        NdHopLimit = "nd_hop_limit": "The ND message's hop limit is not 255.",
        NdCode = "nd_code": "The ND message's code is not 0.",
        NdTooShort = "nd_too_short": "The ND message is shorter than its fixed part.",
        NdOptionLength = "nd_option_length": "An ND option has length 0 or runs past the message.",
        NdLinkAddress = "nd_link_address": "An ND link-layer option is not one unicast MAC.",
        NdBadTarget = "nd_bad_target": "The ND message's target is multicast or unspecified.",
        NdUnspecifiedDestination = "nd_unspecified_destination": "A solicitation from :: is not sent to a solicited-node group.",
        NdUnspecifiedLinkAddress = "nd_unspecified_link_address": "A solicitation from :: has a link-layer option.",
        NdSolicitedMulticast = "nd_solicited_multicast": "A multicast Neighbor Advertisement has the Solicited flag.",
        NdSourceNotLinkLocal = "nd_source_not_link_local": "A Router Advertisement or Redirect is not from a link-local address.",
        NdRedirectDestination = "nd_redirect_destination": "The Redirect is about a multicast destination.",
        NdRedirectTarget = "nd_redirect_target": "The Redirect's target is neither link-local nor its destination.",
        NdRedirectNotFirstHop = "nd_redirect_not_first_hop": "The Redirect is not from the destination's first hop.",
        NdNotOurTarget = "nd_not_our_target": "The solicitation is for an address that the node does not answer for.",
        NdUnknownNeighbor = "nd_unknown_neighbor": "The Neighbor Advertisement is about no known neighbour.",
        NdUnprovenRouter = "nd_unproven_router": "In a flood of Router Advertisements, the sender could not be asked to prove itself.",
        NdLoopedBack = "nd_looped_back": "The link sent the node's own message back.",
        NdIgnored = "nd_ignored": "The interface's role or settings have no use for the ND message.",
    }
}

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
