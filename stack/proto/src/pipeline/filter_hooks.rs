//! Runs the filter's hooks for one received packet in the slow path, and answers a packet that is dropped.
//!
//! The hooks run before the policer, so packets that the filter drops take no tokens from those that
//! it passes.

use super::{input, policing};
use crate::{
    counters::DropReason,
    interface::Interface,
    ip::{
        WorkerContext,
        filter::{FilterDrop, HookState, Hooks, reject},
        forward::{self, TransitRoute},
        icmp_error,
    },
    metadata::RxMeta,
    wire::{Mac, icmp::Reject, ipv6::Packet},
};

/// Why a packet is dropped, and how its sender is answered.
pub(super) enum DropCause {
    Filter(FilterDrop),
    Protocol(Reject),
}

impl DropCause {
    pub fn reason(&self) -> DropReason {
        let (Self::Filter(FilterDrop { reason, .. }) | Self::Protocol(Reject { reason, .. })) =
            self;
        *reason
    }
}

impl From<FilterDrop> for DropCause {
    fn from(filter_drop: FilterDrop) -> Self {
        Self::Filter(filter_drop)
    }
}

impl From<Reject> for DropCause {
    fn from(reject: Reject) -> Self {
        Self::Protocol(reject)
    }
}

impl From<DropReason> for DropCause {
    fn from(reason: DropReason) -> Self {
        Self::Protocol(reason.into())
    }
}

/// Routes `packet` and runs the hooks, which see `seen` in its place. Returns the route and the egress
/// MAC address, or `None` if the packet is for the node.
pub(super) fn decide(
    cx: &mut WorkerContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    packet: Packet<'_>,
    seen: Packet<'_>,
    hook_state: &mut HookState,
) -> Result<Option<(TransitRoute, Mac)>, DropCause> {
    // The rules have already passed this packet, so a flood is shed before any more work.
    if matches!(hook_state.forward, Some((_, Ok(())))) {
        policing::check_new_connection(cx, seen, hook_state)?;
    }
    run_hooks(cx, hook_state, |hooks, hook_state| hooks.prerouting(rx, seen, hook_state))?;
    let route = if input::is_local(cx.ip, ingress, packet)? {
        run_hooks(cx, hook_state, |hooks, hook_state| hooks.input(rx, seen, hook_state))?;
        None
    } else {
        let (route, from) = forward::prepare(cx, rx, packet).map_err(|reject| {
            policing::check(cx, ingress, rx, packet).map_or_else(Reject::from, |()| reject)
        })?;
        let egress = route.interface;
        run_hooks(cx, hook_state, |hooks, it| hooks.forward(rx.interface, egress, seen, it))?;
        Some((route, from))
    };
    policing::check(cx, ingress, rx, packet)?;
    policing::check_new_connection(cx, seen, hook_state)?;
    run_hooks(cx, hook_state, |hooks, hook_state| hooks.confirm(hook_state))?;
    Ok(route)
}

/// Runs the hooks that need no route for a GSO packet: prerouting, and input if it `is_local`. Returns
/// false if the packet has been dropped.
pub(super) fn admit_gso(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    is_local: bool,
    hook_state: &mut HookState,
) -> bool {
    let result = run_hooks(cx, hook_state, |hooks, hook_state| {
        hooks.prerouting(rx, packet, hook_state)?;
        if is_local {
            hooks.input(rx, packet, hook_state)?;
            hooks.confirm(hook_state)?;
        }
        Ok(())
    });
    result.map_err(|filter_drop| refuse(cx, rx, packet, hook_state, filter_drop.into())).is_ok()
}

/// Calls `run` if the filter is on, and adds the decisions to the trace of the received frame.
fn run_hooks(
    cx: &mut WorkerContext<'_>,
    hook_state: &mut HookState,
    run: impl FnOnce(&mut Hooks<'_>, &mut HookState) -> Result<(), FilterDrop>,
) -> Result<(), FilterDrop> {
    let Some(mut hooks) = cx.state.filter.hooks(cx.ip, cx.now) else { return Ok(()) };
    let result = run(&mut hooks, hook_state);
    cx.state.tracer.filtered(&hook_state.decisions);
    result
}

/// Counts a received packet as dropped, and answers it if `cause` asks for that.
pub(super) fn refuse(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    hook_state: &HookState,
    cause: DropCause,
) {
    cx.drop_received(cause.reason());
    answer(cx, rx, packet, hook_state, cause);
}

/// Sends the error or the reset that `cause` asks for, if any.
pub(super) fn answer(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    hook_state: &HookState,
    cause: DropCause,
) {
    let is_answered = matches!(
        cause,
        DropCause::Filter(FilterDrop { reject: Some(_), .. })
            | DropCause::Protocol(Reject { error: Some(_), .. })
    );
    let changed = is_answered.then(|| hook_state.changed(packet)).flatten();
    let packet = changed.as_deref().and_then(|it| Packet::new(it).ok()).unwrap_or(packet);
    reject::answering(cx, hook_state.ct, |cx| match cause {
        DropCause::Filter(FilterDrop { reject: Some(with), .. }) => {
            reject::received(cx, rx, packet, with)
        }
        DropCause::Protocol(Reject { error: Some(error), .. }) => {
            icmp_error::send_error(cx, rx, packet, error)
        }
        _ => {}
    });
}
