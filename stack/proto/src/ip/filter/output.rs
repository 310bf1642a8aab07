//! Filters locally originated packets: those of sockets, of kernel interfaces and of the node's own
//! protocols. A packet is filtered whole, before it is fragmented or segmented.

use sixhop_conntrack::Ct;

use super::{FilterDrop, HookState, Hooks, reject};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::DropReason,
    ip::{IpState, WorkerContext},
    metadata::ResolvedRoute,
    wire::{
        extension,
        icmp::kind,
        ipv6::{Packet, protocol},
    },
};

/// Returns whether a packet that takes `route` must be passed to [`to_link`]. One for the node itself
/// is filtered when it enters the loopback queue.
#[inline]
pub(crate) fn applies(cx: &WorkerContext<'_>, route: &ResolvedRoute) -> bool {
    !route.loopback
        && cx
            .state
            .filter
            .snapshot()
            .is_some_and(|it| it.tracker.is_some() || it.has_output_rules())
}

/// Runs output and postrouting for a packet that leaves through `egress`. A packet that does not pass
/// is counted, and answered if a rule has rejected it.
pub(crate) fn to_link(
    cx: &mut WorkerContext<'_>,
    egress: InterfaceId,
    packet: &mut [u8],
    is_checksum_complete: bool,
) -> Result<(), DropReason> {
    if !cx.state.filter.is_on() {
        return Ok(());
    }
    let hook_state = run(cx, egress, Some(egress), packet)?;
    hook_state.clamp(packet, is_checksum_complete);
    Ok(())
}

/// Like [`to_link`], for a packet to the node itself in `zone`. Returns the hook state with which the
/// packet arrives, unless the filter is off.
pub(crate) fn to_loopback(
    cx: &mut WorkerContext<'_>,
    zone: InterfaceId,
    packet: &mut [u8],
) -> Result<Option<Box<HookState>>, DropReason> {
    if !cx.state.filter.is_on() {
        return Ok(None);
    }
    let (ip, now, Ok(view)) = (cx.ip, cx.now, Packet::new(packet)) else { return Ok(None) };
    // The original of a multicast packet has already passed the hooks on its way to the link.
    if view.destination().is_multicast() {
        let mut hook_state = HookState::default();
        if let Some(mut hooks) = cx.state.filter.hooks(ip, now) {
            hooks.track(view, true, &mut hook_state);
        }
        return Ok(Some(Box::new(hook_state)));
    }
    let hook_state = run(cx, zone, None, packet)?;
    hook_state.clamp(packet, true);
    Ok(Some(Box::new(hook_state)))
}

/// Runs prerouting and input for a packet from the loopback queue, and counts it if it does not pass.
pub(crate) fn from_loopback(
    cx: &mut WorkerContext<'_>,
    zone: InterfaceId,
    bytes: &mut [u8],
    hook_state: Option<Box<HookState>>,
) -> Result<(), DropReason> {
    let (ip, now) = (cx.ip, cx.now);
    let Some(mut hooks) = cx.state.filter.hooks(ip, now) else { return Ok(()) };
    let (packet, mut hook_state) = (Packet::new(bytes)?, hook_state.unwrap_or_default());
    let result = hooks.looped_back(zone, packet, &mut hook_state);
    conclude(cx, zone, packet, &hook_state, result)?;
    hook_state.clamp(bytes, true);
    Ok(())
}

fn run(
    cx: &mut WorkerContext<'_>,
    zone: InterfaceId,
    egress: Option<InterfaceId>,
    bytes: &[u8],
) -> Result<HookState, DropReason> {
    let (ip, now, packet) = (cx.ip, cx.now, Packet::new(bytes)?);
    let invoking_ct = cx.state.filter.invoking_ct.filter(|_| may_be_an_answer(packet));
    let mut hook_state =
        invoking_ct.and_then(Ct::related_reply).map(HookState::tracked_as).unwrap_or_default();
    let Some(mut hooks) = cx.state.filter.hooks(ip, now) else { return Ok(hook_state) };
    let result = hooks.output(egress, packet, &mut hook_state);
    let result = result.and_then(|()| hooks.confirm(&mut hook_state));
    conclude(cx, zone, packet, &hook_state, result).map(|()| hook_state)
}

/// Traces the hooks' decisions, and counts and answers a packet that has not passed.
fn conclude(
    cx: &mut WorkerContext<'_>,
    zone: InterfaceId,
    packet: Packet<'_>,
    hook_state: &HookState,
    result: Result<(), FilterDrop>,
) -> Result<(), DropReason> {
    cx.state.tracer.filtered_own(hook_state.decisions);
    let Err(FilterDrop { reason, reject }) = result else { return Ok(()) };
    cx.drop_local(packet.bytes(), reason);
    if let Some(with) = reject {
        reject::answering(cx, hook_state.ct, |cx| reject::originated(cx, zone, packet, with));
    }
    Err(reason)
}

/// Returns false for the solicitations that sending an answer may cause on the way.
fn may_be_an_answer(packet: Packet<'_>) -> bool {
    match extension::upper_layer(packet) {
        Some((protocol::ICMP, at)) => packet.bytes().get(at).is_some_and(|it| kind::is_error(*it)),
        Some((protocol, _)) => protocol == protocol::TCP,
        None => false,
    }
}

/// Returns whether the rules would drop the packet that `build` returns, if it took `route`. It
/// changes nothing, so that a socket can ask on its program's thread.
pub(crate) fn would_drop(
    ip: &IpState,
    now: Instant,
    route: &ResolvedRoute,
    build: impl FnOnce() -> Vec<u8>,
) -> bool {
    let Some(snapshot) = ip.filter.snapshot().filter(|it| it.has_output_rules()) else {
        return false;
    };
    let (mut hooks, egress) = (Hooks::dry_run(&snapshot, ip, now), route.interface);
    Packet::new(&build()).is_ok_and(|packet| {
        hooks
            .output((!route.loopback).then_some(egress), packet, &mut HookState::default())
            .is_err()
    })
}
