//! The slow path for a received packet while the filter is on.
//!
//! The hooks run before the policer, so packets that the filter drops take no tokens from those that
//! it passes.

use super::{input, local, policing, tracking};
use crate::{
    counters::DropReason,
    interface::Interface,
    ip::{
        WorkerContext,
        filter::{Denial, Hooks, Passage, reject},
        forward::{self, Forwardable, TransitRoute},
        fragment::defrag,
        icmp_error,
    },
    metadata::{Forward, RxMeta},
    transport::TransportContext,
    wire::{Mac, ethernet, icmp::Reject, ipv6::Packet},
};

/// Why a packet is dropped, and how its sender is answered.
pub(super) enum Refusal {
    Filter(Denial),
    Protocol(Reject),
}

impl Refusal {
    pub fn reason(&self) -> DropReason {
        let (Self::Filter(Denial { reason, .. }) | Self::Protocol(Reject { reason, .. })) = self;
        *reason
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        Self::Filter(denial)
    }
}

impl From<Reject> for Refusal {
    fn from(reject: Reject) -> Self {
        Self::Protocol(reject)
    }
}

impl From<DropReason> for Refusal {
    fn from(reason: DropReason) -> Self {
        Self::Protocol(reason.into())
    }
}

/// Like [`input::receive`], with the hooks that `passage` has not seen yet. If the frame is a segment
/// of a GSO packet, the hooks see that `whole` packet in its place.
pub(super) fn receive(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &mut [u8],
    whole: Option<Packet<'_>>,
    passage: &mut Passage,
) -> Option<Forward> {
    let (rx, length) = match input::validate(ingress, frame) {
        Ok((rx, packet)) => {
            if let Some(fragment) = defrag::applies(cx, rx, packet) {
                tracking::receive_fragment(cx, ingress, &fragment);
                return None;
            }
            (rx, packet.bytes().len())
        }
        Err(reason) => {
            cx.drop_received(reason);
            return None;
        }
    };
    passage.is_broadcast = frame.starts_with(&[0xff; 6]);
    let bytes = &mut frame[ethernet::HEADER..][..length];
    match process(cx, ingress, rx, bytes, whole, passage) {
        Ok(next) => next.map(|next| next.rewrite(frame)),
        Err(refusal) => {
            refuse(cx, rx, Packet::new(bytes).ok()?, passage, refusal);
            None
        }
    }
}

/// Delivers or forwards the packet in `bytes`. Returns its next hop, if it can be transmitted now.
fn process(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    bytes: &mut [u8],
    whole: Option<Packet<'_>>,
    passage: &mut Passage,
) -> Result<Option<Forwardable>, Refusal> {
    let packet = Packet::new(bytes)?;
    let route = decide(cx, ingress, rx, packet, whole.unwrap_or(packet), passage)?;
    passage.clamp(bytes, true);
    let packet = Packet::new(bytes)?;
    let Some((route, from)) = route else {
        local::deliver(cx, rx, packet)?;
        cx.counters.delivered();
        return Ok(None);
    };
    Ok(forward::send(cx, rx, packet, route, from)?)
}

/// Routes `packet` and runs the hooks, which see `seen` in its place. Returns the route and the egress
/// MAC address, or `None` if the packet is for the node.
pub(super) fn decide(
    cx: &mut WorkerContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
    seen: Packet<'_>,
    passage: &mut Passage,
) -> Result<Option<(TransitRoute, Mac)>, Refusal> {
    // The rules have already passed this packet, so a flood is shed before any more work.
    if matches!(passage.forward, Some((_, Ok(())))) {
        tracking::police_new_connection(cx, seen, passage)?;
    }
    run_hooks(cx, passage, |hooks, passage| hooks.prerouting(rx, seen, passage))?;
    let route = if input::is_local(cx.ip, ingress, packet)? {
        run_hooks(cx, passage, |hooks, passage| hooks.input(rx, seen, passage))?;
        None
    } else {
        let (route, from) = forward::prepare(cx, rx, packet).map_err(|reject| {
            policing::check(cx, ingress, rx, packet).map_or_else(Reject::from, |()| reject)
        })?;
        let egress = route.interface;
        run_hooks(cx, passage, |hooks, it| hooks.forward(rx.interface, egress, seen, it))?;
        Some((route, from))
    };
    policing::check(cx, ingress, rx, packet)?;
    tracking::police_new_connection(cx, seen, passage)?;
    run_hooks(cx, passage, |hooks, passage| hooks.confirm(passage))?;
    Ok(route)
}

/// Runs the hooks that need no route for a GSO packet: prerouting, and input if it `is_local`. Returns
/// false if the packet has been dropped.
pub(super) fn admit_gso(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    is_local: bool,
    passage: &mut Passage,
) -> bool {
    let result = run_hooks(cx, passage, |hooks, passage| {
        hooks.prerouting(rx, packet, passage)?;
        if is_local {
            hooks.input(rx, packet, passage)?;
            hooks.confirm(passage)?;
        }
        Ok(())
    });
    result.map_err(|denial| refuse(cx, rx, packet, passage, denial.into())).is_ok()
}

/// Calls `run` if the filter is on, and adds the decisions to the trace of the received frame.
fn run_hooks(
    cx: &mut WorkerContext<'_>,
    passage: &mut Passage,
    run: impl FnOnce(&mut Hooks<'_>, &mut Passage) -> Result<(), Denial>,
) -> Result<(), Denial> {
    let Some(mut hooks) = cx.state.filter.hooks(cx.ip, cx.now) else { return Ok(()) };
    let result = run(&mut hooks, passage);
    cx.state.tracer.filtered(&passage.decisions);
    result
}

/// Counts a received packet as dropped, and answers it if `refusal` asks for that.
fn refuse(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    passage: &Passage,
    refusal: Refusal,
) {
    cx.drop_received(refusal.reason());
    answer(cx, rx, packet, passage, refusal);
}

/// Sends the error or the reset that `refusal` asks for, if any.
pub(super) fn answer(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    passage: &Passage,
    refusal: Refusal,
) {
    let is_answered = matches!(
        refusal,
        Refusal::Filter(Denial { reject: Some(_), .. })
            | Refusal::Protocol(Reject { error: Some(_), .. })
    );
    let changed = is_answered.then(|| passage.changed(packet)).flatten();
    let packet = changed.as_deref().and_then(|it| Packet::new(it).ok()).unwrap_or(packet);
    reject::answering(cx, passage.ct, |cx| match refusal {
        Refusal::Filter(Denial { reject: Some(with), .. }) => {
            reject::received(cx, rx, packet, with)
        }
        Refusal::Protocol(Reject { error: Some(error), .. }) => {
            icmp_error::send_error(cx, rx, packet, error)
        }
        _ => {}
    });
}
