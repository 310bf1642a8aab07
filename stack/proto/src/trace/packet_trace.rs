//! The trace of one packet. It is a plain value, so tracing allocates nothing.

use std::net::Ipv6Addr;

use super::Decisions;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{DropReason, Origin},
    metadata::{MatchedRoute, ResolvedRoute},
    wire::{
        Mac, ethernet, extension,
        icmp::{Error, kind},
        ipv6::{self, Packet, protocol},
    },
};

/// How many bytes of the upper-layer message are kept. It is enough for an ND message's target.
const HEAD: usize = 24;

/// What happened to one packet in the node.
#[derive(Debug, Clone, Copy)]
pub struct PacketTrace {
    /// When the packet was received or created.
    pub began: Instant,
    /// The worker that processed it.
    pub worker: usize,
    /// Whether it is forwarded or locally originated.
    pub origin: Origin,
    /// How it was received. `None` for a locally originated packet, and for one that arrived before
    /// tracing began.
    pub arrived: Option<Arrived>,
    /// Its headers before any rewriting. `None` if the frame has no IPv6 header.
    pub packet: Option<Summary>,
    /// Whether it took only the fast path.
    pub fast: bool,
    /// The route that it matched.
    pub route: Option<MatchedRoute>,
    /// The egress interface that was chosen for it.
    pub egress: Option<InterfaceId>,
    /// The next hop that was chosen for it.
    pub next_hop: Option<Ipv6Addr>,
    /// The router that would have been the next hop without a redirect.
    pub redirected_from: Option<Ipv6Addr>,
    /// When it left the resolution queue, if it waited there.
    pub waited_until: Option<Instant>,
    /// The destination MAC address and the length of the frame that was given to the device.
    pub frame: Option<(Mac, usize)>,
    /// The ICMPv6 error that it triggered immediately.
    pub error: Option<Error>,
    /// Whether it was delivered to the kernel through a kernel interface.
    pub mirrored: bool,
    /// The filter rules that decided about it.
    pub decisions: Decisions,
    /// Whether it was sent, delivered or dropped.
    pub verdict: Verdict,
}

/// How a frame was received.
#[derive(Debug, Clone, Copy)]
pub struct Arrived {
    /// The ingress interface.
    pub interface: InterfaceId,
    /// The control information of the 802.1Q tag that was removed from the frame.
    pub vlan_tag: Option<u16>,
    /// The frame's length, without that tag.
    pub length: usize,
    /// Its Ethernet header, padded with zeros if the frame is too short.
    header: [u8; ethernet::HEADER],
    /// The two bytes after that header, which hold any tag that was not removed.
    remaining_tag: [u8; 2],
}

/// What finally happened to a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// A device accepted it for transmission.
    Sent,
    /// It was delivered to the node itself.
    Delivered,
    /// It was dropped.
    Dropped(DropReason),
}

impl PacketTrace {
    pub(crate) fn new(now: Instant, worker: usize, origin: Origin) -> Self {
        Self {
            began: now,
            worker,
            origin,
            arrived: None,
            packet: None,
            fast: false,
            route: None,
            egress: None,
            next_hop: None,
            redirected_from: None,
            waited_until: None,
            frame: None,
            error: None,
            mirrored: false,
            decisions: Decisions::default(),
            verdict: Verdict::Delivered,
        }
    }

    /// Adds the `route` of a locally originated packet.
    pub(super) fn by(self, route: &ResolvedRoute) -> Self {
        Self {
            route: route.matched,
            egress: Some(route.interface),
            next_hop: Some(route.next_hop),
            redirected_from: Some(route.routed_hop).filter(|router| *router != route.next_hop),
            ..self
        }
    }

    /// Returns why the packet was dropped, if it was.
    pub fn drop_reason(&self) -> Option<DropReason> {
        match self.verdict {
            Verdict::Dropped(reason) => Some(reason),
            Verdict::Sent | Verdict::Delivered => None,
        }
    }

    /// Undoes the rewriting in a copy of the frame, so that it looks as it did on arrival.
    pub(super) fn restore(&self, frame: &mut [u8]) {
        let mut blank = [0; ethernet::HEADER];
        ethernet::write_header(&mut blank, Mac([0; 6]), Mac([0; 6]));
        let header = self.arrived.map_or(blank, |arrived| arrived.header);
        frame.iter_mut().zip(header).for_each(|(byte, old)| *byte = old);
        if let Some((packet, byte)) =
            self.packet.zip(frame.get_mut(ethernet::HEADER + ipv6::HOP_LIMIT))
        {
            *byte = packet.hop_limit;
        }
    }
}

impl Arrived {
    pub(super) fn new(ingress: crate::metadata::RxInterface, frame: &[u8]) -> Self {
        let (interface, vlan_tag) = (ingress.interface, ingress.vlan_tag);
        let remaining_tag = frame.get(ethernet::HEADER..).map_or([0; 2], padded);
        Self { interface, vlan_tag, length: frame.len(), header: padded(frame), remaining_tag }
    }

    /// Returns the VLAN ID in the frame's outer 802.1Q tag, even if no interface has that VLAN.
    pub fn vlan(&self) -> Option<u16> {
        let remaining =
            (self.ether_type() == 0x8100).then(|| u16::from_be_bytes(self.remaining_tag));
        self.vlan_tag.or(remaining).map(|tag| tag & 0xfff)
    }

    /// Returns the source MAC address.
    pub fn from(&self) -> Mac {
        Mac(padded(&self.header[6..]))
    }

    /// Returns the destination MAC address.
    pub fn to(&self) -> Mac {
        Mac(padded(&self.header))
    }

    /// Returns the EtherType.
    pub fn ether_type(&self) -> u16 {
        u16::from_be_bytes(padded(&self.header[12..]))
    }
}

/// The main fields of a packet's headers.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs)]
pub struct Summary {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub hop_limit: u8,
    pub flow_label: u32,
    /// The length that the IPv6 header states, plus that header.
    pub length: usize,
    /// Whether it has a Fragment header.
    pub fragment: bool,
    /// The upper-layer protocol, if the packet shows it.
    pub protocol: Option<u8>,
    head: [u8; HEAD],
    head_length: u8,
}

impl Summary {
    pub(super) fn of_frame(frame: &[u8]) -> Option<Self> {
        Self::of_packet(ethernet::parse(frame).ok()?.1)
    }

    /// Summarizes a packet, which may be truncated.
    pub(super) fn of_packet(bytes: &[u8]) -> Option<Self> {
        let packet = Packet::quoted(bytes).ok()?;
        let upper = extension::upper_layer(packet);
        let message = upper.and_then(|(_, at)| packet.bytes().get(at..)).unwrap_or_default();
        Some(Self {
            source: packet.source(),
            destination: packet.destination(),
            hop_limit: packet.hop_limit(),
            flow_label: packet.flow_label(),
            length: ipv6::stated_length(bytes),
            fragment: upper.is_none_or(|(_, at)| at > ipv6::HEADER)
                && extension::is_fragment(packet),
            protocol: upper.map(|(protocol, _)| protocol),
            head: padded(message),
            head_length: message.len().min(HEAD) as u8,
        })
    }

    /// Summarizes a message that was dropped before it got its IPv6 header.
    pub(super) fn of_message(header: ipv6::Header, message: &[u8]) -> Option<Self> {
        let summary = Self::of_packet(&header.packet(&message[..message.len().min(HEAD)]))?;
        Some(Self { length: ipv6::HEADER + message.len(), ..summary })
    }

    /// The first bytes of the upper-layer message.
    pub fn head(&self) -> &[u8] {
        &self.head[..self.head_length.into()]
    }

    /// The source and destination ports of TCP or UDP.
    pub fn ports(&self) -> Option<(u16, u16)> {
        let (protocol::TCP | protocol::UDP, &[a, b, c, d, ..]) = (self.protocol?, self.head())
        else {
            return None;
        };
        Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
    }

    /// The type and the code of ICMPv6.
    pub fn icmp(&self) -> Option<(u8, u8)> {
        let (protocol::ICMP, &[kind, code, ..]) = (self.protocol?, self.head()) else {
            return None;
        };
        Some((kind, code))
    }

    /// The target of a Neighbor Solicitation, a Neighbor Advertisement or a Redirect.
    pub fn target(&self) -> Option<Ipv6Addr> {
        let (kind::NEIGHBOR_SOLICITATION..=kind::REDIRECT, _) = self.icmp()? else { return None };
        <[u8; 16]>::try_from(self.head().get(8..)?).ok().map(Ipv6Addr::from)
    }
}

/// Returns the first `N` bytes of `bytes`, padded with zeros if there are fewer.
pub(super) fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; N];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    })
}
