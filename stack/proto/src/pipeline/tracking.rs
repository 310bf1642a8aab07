//! The slow path's work for connection tracking: fragments, and the policing of new connections.

use std::net::Ipv6Addr;

use super::{
    filter_input::{self, Refusal},
    input, local,
};
use crate::{
    counters::{DropReason, Origin},
    interface::Interface,
    ip::{
        WorkerContext,
        filter::Passage,
        forward::{self, TransitRoute},
        fragment::{
            Arrival,
            defrag::{self, Whole},
        },
        icmp_error,
        policer::Class,
    },
    metadata::{Forward, RxMeta},
    trace::{PacketTrace, Verdict},
    transport::TransportContext,
    wire::{Mac, ethernet, extension, icmp::Reject, ipv6::Packet},
};

/// Returns an error if the packet begins a connection, and those exceed the policer's rate. Only the
/// first call for a passage takes a token.
#[inline]
pub(super) fn police_new_connection(
    cx: &mut WorkerContext<'_>,
    packet: Packet<'_>,
    passage: &mut Passage,
) -> Result<(), DropReason> {
    if passage.unconfirmed.is_none() || std::mem::replace(&mut passage.is_policed, true) {
        return Ok(());
    }
    // A retransmission repeats the addresses and the ports.
    let ports = packet.payload().first_chunk().map_or(0, |it| u32::from_ne_bytes(*it));
    let flow = packet.source().to_bits().rotate_left(32)
        ^ packet.destination().to_bits().rotate_left(64)
        ^ u128::from(ports);
    let is_admitted = admits(cx, Class::NewConnection, packet.source(), flow.into());
    is_admitted.then_some(()).ok_or(DropReason::PolicedConnection)
}

fn admits(cx: &mut WorkerContext<'_>, class: Class, sender: Ipv6Addr, subject: Ipv6Addr) -> bool {
    !cx.state.policer.is_active(cx.now)
        || cx.state.policer.take_token(cx.now, class)
        || cx.state.policer.makes_exception(cx.now, &mut cx.state.rng, sender, subject)
}

/// Holds a received fragment. If it completes its packet, filters and delivers or forwards that.
pub(super) fn receive_fragment(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    arrival: &Arrival<'_>,
) {
    let (rx, packet) = (arrival.rx, arrival.packet);
    let is_local = input::is_local(cx.ip, ingress, packet);
    let held = is_local.map_err(Reject::from).and_then(|is_local| {
        if !is_local {
            forward::admit(ingress, rx, packet)?;
        }
        if !admits(cx, Class::Fragment, packet.source(), packet.source()) {
            return Err(DropReason::PolicedFragment.into());
        }
        defrag::hold(cx, arrival, Origin::Transit)
    });
    match held {
        Ok(Some(mut whole)) => receive_whole(cx, ingress, rx, &mut whole),
        Ok(None) => {}
        Err(Reject { reason, error }) => {
            cx.drop_received(reason);
            // Only the destination reports a malformed fragment (RFC 8200 §4.5).
            if let (Some(error), Ok(true)) = (error, is_local) {
                icmp_error::send_error(cx, rx, packet, error);
            }
        }
    }
}

/// Filters a reassembled packet, and counts each of its fragments with the result.
fn receive_whole(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    whole: &mut Whole,
) {
    let mut passage = Passage::default();
    let verdict = match process(cx, ingress, rx, whole, &mut passage) {
        Ok(Some(next)) => return forward_fragments(cx, rx, whole, next),
        Ok(None) => Verdict::Delivered,
        Err(refusal) => {
            let reason = refusal.reason();
            if let Ok(packet) = Packet::new(&whole.packet) {
                filter_input::answer(cx, rx, packet, &passage, refusal);
            }
            Verdict::Dropped(reason)
        }
    };
    for piece in whole.pieces() {
        let trace = cx.state.tracer.resume_fragment(piece.trace);
        conclude(cx, trace, verdict);
    }
}

/// Runs the hooks, and delivers a packet for the node. Returns the route of any other packet.
fn process(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    whole: &mut Whole,
    passage: &mut Passage,
) -> Result<Option<(TransitRoute, Mac)>, Refusal> {
    let (packet, largest) = (Packet::new(&whole.packet)?, whole.largest_frame());
    // A packet in transit is routed like its largest fragment, which is what must fit the MTU.
    let routed = match input::is_local(cx.ip, ingress, packet)? {
        true => packet,
        false => Packet::new(&largest[ethernet::HEADER..])?,
    };
    let next = filter_input::decide(cx, ingress, rx, routed, packet, passage)?;
    passage.clamp(&mut whole.packet, true);
    if next.is_none() {
        local::deliver_reassembled(cx, rx, Packet::new(&whole.packet)?)?;
    }
    Ok(next)
}

fn forward_fragments(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    whole: &Whole,
    (route, from): (TransitRoute, Mac),
) {
    for piece in whole.pieces() {
        let (mut frame, trace) =
            (whole.frame(&piece), cx.state.tracer.resume_fragment(piece.trace));
        let packet = Packet::new(&frame[ethernet::HEADER..]);
        match packet.and_then(|packet| forward::send(cx, rx, packet, route, from)) {
            Ok(Some(next)) => {
                next.rewrite(&mut frame);
                cx.drain_mailbox();
                cx.continuing(trace, |cx| cx.transmit(route.interface, Origin::Transit, &frame));
            }
            Ok(None) => {}
            Err(reason) => conclude(cx, trace, Verdict::Dropped(reason)),
        }
    }
}

/// Counts and traces a held fragment that is not forwarded.
fn conclude(cx: &mut WorkerContext<'_>, trace: Option<PacketTrace>, verdict: Verdict) {
    match verdict {
        Verdict::Dropped(reason) => cx.counters.dropped(Origin::Transit, reason, 1),
        _ => cx.counters.delivered(),
    }
    if let Some(trace) = trace {
        cx.state.tracer.finish_copy(PacketTrace { verdict, ..trace });
    }
}

/// Keeps a flow in order if the last of `frames` is a fragment that will be held. Held fragments
/// leave as copies, and copies are transmitted before the batch's own frames. So the earlier frames
/// between the same addresses must leave as copies too.
pub(super) fn send_earlier_frames<F: AsMut<[u8]>>(
    cx: &mut WorkerContext<'_>,
    frames: &mut [F],
    verdicts: &mut [Option<Forward>],
) {
    let is_tracking = cx.state.filter.policy().is_some_and(|policy| policy.tracker.is_some());
    let Some((last, earlier)) = frames.split_last_mut().filter(|_| is_tracking) else { return };
    let Some(fragment) = packet_of(last.as_mut()).filter(|it| extension::is_fragment(*it)) else {
        return;
    };
    let ends = |packet: Packet<'_>| (packet.source(), packet.destination());
    for (position, (frame, verdict)) in earlier.iter_mut().zip(verdicts).enumerate() {
        let frame = &*frame.as_mut();
        let is_same_flow = |_: &mut Forward| packet_of(frame).map(ends) == Some(ends(fragment));
        if let Some(Forward { interface, length }) = verdict.take_if(is_same_flow) {
            cx.state.tracer.select_frame(position);
            cx.drain_mailbox();
            cx.transmit(interface, Origin::Transit, &frame[..length as usize]);
        }
    }
}

fn packet_of(frame: &[u8]) -> Option<Packet<'_>> {
    Packet::new(ethernet::parse(frame).ok()?.1).ok()
}
