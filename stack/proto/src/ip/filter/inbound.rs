//! `inbound = "established"`: the simple security of RFC 6092 for what is forwarded from an exterior
//! interface, with the ICMPv6 exceptions of RFC 4890 §4.3.

use std::{collections::VecDeque, net::Ipv6Addr, time::Duration};

use sixhop_conntrack::{Ct, State};

use super::{FilterDrop, Hooks, Snapshot};
use crate::{
    base::{time::Instant, timer_queue::EXPIRIES_AT_ONCE},
    config::InterfaceId,
    counters::DropReason,
    ip::{WorkerContext, icmp_error},
    metadata::RxMeta,
    route::{NextHop, NextHopGroup},
    wire::{
        extension,
        icmp::{Error, kind},
        ipv6::{self, Packet, protocol},
        tcp,
    },
};

const ESP: u8 = 50;
const SCTP: u8 = 132;
const HIP: u8 = 139;
const IKE_PORT: [u8; 2] = 500u16.to_be_bytes();
/// The offset of the first chunk's type in an SCTP packet, and the type of INIT.
const SCTP_CHUNK: usize = 12;
const SCTP_INIT: u8 = 1;
/// The ICMPv6 types of Mobile IPv6's home agent and prefix discovery.
const MOBILE_IPV6: std::ops::RangeInclusive<u8> = 144..=147;

/// A shorter on-link route, such as a default route over a point-to-point link, leads to other sites.
const MIN_INTERIOR_LENGTH: u8 = 32;

/// How long an unsolicited SYN waits for the interior host's own SYN (REC-34, REC-39).
const SIMULTANEOUS_OPEN_TIME: Duration = Duration::from_secs(6);
/// The most SYNs for which one worker holds an error. Further ones get no answer.
const MAX_DELAYED: usize = 256;

/// Returns whether a packet belongs to a flow that has been let through before.
#[inline]
pub(crate) fn is_solicited(ct: Ct) -> bool {
    matches!(ct.state, State::Established | State::Related)
}

/// How much of a packet's flow the preset lets through.
pub(crate) enum Admission {
    /// The packet, and with it the connection that it may begin.
    Flow,
    /// Only this packet. Its connection must not enter the table, because that would also let in
    /// packets for which no exception is made.
    PacketOnly,
}

/// Returns whether `group`, the longest match for a source address, has a route through an exterior
/// interface. Such a source is not an interior address.
#[inline]
pub(crate) fn is_exterior(snapshot: &Snapshot, group: &NextHopGroup) -> bool {
    let is_outside =
        |next_hop: &NextHop| next_hop.egress().is_some_and(|it| snapshot.is_exterior(it));
    match group {
        NextHopGroup::Single(next_hop) => is_outside(next_hop),
        _ => group.next_hops().any(|(_, next_hop)| is_outside(next_hop)),
    }
}

/// Returns whether `source` is the node's own, on an interior link, or in a prefix that has been
/// delegated to the node.
fn is_interior(hooks: &mut Hooks<'_>, source: Ipv6Addr) -> bool {
    let (snapshot, ip) = (hooks.snapshot, hooks.env.ip);
    hooks.env.with_route(source, |length, group| {
        let is_attached = |(_, it)| matches!(it, &NextHop::OnLink(_) | &NextHop::Local(_));
        let is_delegated = || {
            let uplinks = ip.uplinks.policy();
            uplinks.is_some_and(|it| it.delegated.iter().any(|(prefix, _)| prefix.contains(source)))
        };
        !is_exterior(snapshot, group)
            && ((length >= MIN_INTERIOR_LENGTH && group.next_hops().all(is_attached))
                || is_delegated())
    })
}

/// Applies the preset to a packet in transit, if either of its interfaces has it.
pub(crate) fn check(
    hooks: &mut Hooks<'_>,
    ingress: InterfaceId,
    egress: InterfaceId,
    packet: Packet<'_>,
    ct: Ct,
) -> Result<Admission, FilterDrop> {
    let (snapshot, source) = (hooks.snapshot, packet.source());
    let is_inbound = snapshot.is_exterior(ingress);
    if !is_inbound && !snapshot.is_exterior(egress) {
        return Ok(Admission::Flow);
    }
    // REC-3, REC-4 and REC-6.
    if [source, packet.destination()].into_iter().any(is_deprecated)
        || extension::headers(packet, protocol::ROUTING).any(|it| it.get(2) == Some(&0))
        || (is_inbound && is_interior(hooks, source))
    {
        return Err(DropReason::InboundForbidden.into());
    }
    if !is_inbound || is_solicited(ct) {
        return Ok(Admission::Flow);
    }
    // REC-21. Connection tracking looks behind an Authentication Header, so the connection would be
    // that of the same ports without one.
    if extension::headers(packet, protocol::AUTHENTICATION).next().is_some() {
        return Ok(Admission::PacketOnly);
    }
    if is_exempt(packet) {
        // The replies to a packet that leaves through the exterior again would count as solicited.
        let is_hairpin = snapshot.is_exterior(egress);
        return Ok(if is_hairpin { Admission::PacketOnly } else { Admission::Flow });
    }
    if let Some(resources) = &mut hooks.env.resources
        && ct.state == State::New
    {
        resources.delayed.offer(hooks.env.now, ingress, packet);
    }
    Err(DropReason::InboundUnsolicited.into())
}

/// Returns whether `address` is site-local or IPv4-compatible.
fn is_deprecated(address: Ipv6Addr) -> bool {
    (0xfec0..=0xfeff).contains(&address.segments()[0]) || address.to_bits() >> 32 == 0
}

/// Returns whether a packet may come in without having been solicited.
fn is_exempt(packet: Packet<'_>) -> bool {
    let Some((protocol, at)) = extension::upper_layer(packet) else { return false };
    match (protocol, packet.bytes().get(at..).unwrap_or_default()) {
        // REC-22, REC-24 and REC-26.
        (ESP | HIP, _) => true,
        (protocol::UDP, &[_, _, high, low, ..]) => [high, low] == IKE_PORT,
        // RFC 4890 §4.3.1 and §4.3.2. Destination Unreachable and Packet Too Big must be about a
        // known flow (REC-10).
        (protocol::ICMP, &[kind, code, ..]) => match kind {
            kind::TIME_EXCEEDED => code <= 1,
            kind::PARAMETER_PROBLEM => code <= 2,
            kind::ECHO_REQUEST | kind::ECHO_REPLY => true,
            _ => MOBILE_IPV6.contains(&kind),
        },
        _ => false,
    }
}

/// The unsolicited TCP SYNs and SCTP INITs that are yet to be answered with an error, oldest first.
#[derive(Default)]
pub(super) struct DelayedErrors(VecDeque<(Instant, InterfaceId, Vec<u8>)>);

impl DelayedErrors {
    /// Keeps `packet` if it opens a connection and there is room.
    fn offer(&mut self, now: Instant, ingress: InterfaceId, packet: Packet<'_>) {
        let bytes = packet.bytes();
        let opens = || match extension::upper_layer(packet) {
            Some((protocol::TCP, at)) => {
                bytes.get(at + tcp::FLAGS).is_some_and(|it| it & (tcp::SYN | tcp::ACK) == tcp::SYN)
            }
            Some((SCTP, at)) => bytes.get(at + SCTP_CHUNK) == Some(&SCTP_INIT),
            _ => false,
        };
        if self.0.len() < MAX_DELAYED && bytes.len() <= ipv6::MIN_MTU.into() && opens() {
            self.0.push_back((now + SIMULTANEOUS_OPEN_TIME, ingress, bytes.to_vec()));
        }
    }

    pub fn deadline(&self) -> Instant {
        self.0.front().map_or(Instant::NEVER, |(due, ..)| *due)
    }
}

/// Answers the SYNs that have waited long enough, unless the interior host has opened the same
/// connection in the meantime.
pub(super) fn send_due_errors(cx: &mut WorkerContext<'_>) {
    for _ in 0..EXPIRIES_AT_ONCE {
        let (filter, now) = (&mut cx.state.filter, cx.now);
        if filter.resources.delayed.deadline() > now {
            return;
        }
        let Some((_, interface, bytes)) = filter.resources.delayed.0.pop_front() else { return };
        let snapshot = filter.snapshot().filter(|snapshot| snapshot.is_exterior(interface));
        let ct =
            snapshot.and_then(|it| it.tracker.as_ref()).map(|it| it.peek(now.as_nanos(), &bytes));
        if let Some(ct) = ct.filter(|ct| ct.state == State::New)
            && let Ok(packet) = Packet::new(&bytes)
        {
            let rx =
                RxMeta { interface, sender: None, link_multicast: false, checksum_trusted: false };
            super::reject::answering(cx, ct, |cx| {
                icmp_error::send_error(cx, rx, packet, Error::PROHIBITED)
            });
        }
    }
}
