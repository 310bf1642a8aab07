//! The slow path for fragments while connections are tracked. The filter sees their reassembled packet.

use super::{
    filter_hooks::{self, DropCause},
    input, local, policing,
};
use crate::{
    counters::{DropReason, Origin},
    interface::Interface,
    ip::{
        WorkerContext,
        filter::HookState,
        forward::{self, TransitRoute},
        fragment::{
            Arrival,
            defrag::{self, Reassembled},
        },
        icmp_error,
        policer::Class,
    },
    metadata::{Forward, RxMeta},
    trace::{PacketTrace, Verdict},
    transport::TransportContext,
    wire::{Mac, ethernet, extension, icmp::Reject, ipv6::Packet},
};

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
        if !policing::admits(cx, Class::Fragment, packet.source(), packet.source()) {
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
    whole: &mut Reassembled,
) {
    let mut hook_state = HookState::default();
    let verdict = match process(cx, ingress, rx, whole, &mut hook_state) {
        Ok(Some(next)) => return forward_fragments(cx, rx, whole, next),
        Ok(None) => Verdict::Delivered,
        Err(cause) => {
            let reason = cause.reason();
            if let Ok(packet) = Packet::new(&whole.packet) {
                filter_hooks::answer(cx, rx, packet, &hook_state, cause);
            }
            Verdict::Dropped(reason)
        }
    };
    for range in whole.ranges() {
        let trace = cx.state.tracer.resume_fragment(range.trace);
        conclude(cx, trace, verdict);
    }
}

/// Runs the hooks, and delivers a packet for the node. Returns the route of any other packet.
fn process(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    whole: &mut Reassembled,
    hook_state: &mut HookState,
) -> Result<Option<(TransitRoute, Mac)>, DropCause> {
    let (packet, largest) = (Packet::new(&whole.packet)?, whole.largest_frame());
    // A packet in transit is routed like its largest fragment, which is what must fit the MTU.
    let routed = match input::is_local(cx.ip, ingress, packet)? {
        true => packet,
        false => Packet::new(&largest[ethernet::HEADER..])?,
    };
    let next = filter_hooks::decide(cx, ingress, rx, routed, packet, hook_state)?;
    hook_state.clamp(&mut whole.packet, true);
    if next.is_none() {
        local::deliver_reassembled(cx, rx, Packet::new(&whole.packet)?)?;
    }
    Ok(next)
}

fn forward_fragments(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    whole: &Reassembled,
    (route, from): (TransitRoute, Mac),
) {
    for range in whole.ranges() {
        let (mut frame, trace) =
            (whole.frame(&range), cx.state.tracer.resume_fragment(range.trace));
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
    let is_tracking = cx.state.filter.snapshot().is_some_and(|snapshot| snapshot.tracker.is_some());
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
