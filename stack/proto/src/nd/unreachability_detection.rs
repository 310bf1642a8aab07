//! Neighbor Unreachability Detection (RFC 4861 §7.3 and appendix C): the transitions that traffic,
//! upper-layer hints and timers cause in a Neighbor Cache entry.
//!
//! The transitions that received ND messages cause are in [`address_resolution`].

use std::net::Ipv6Addr;

use super::{
    address_resolution::{self, Prompt},
    neighbor_cache::{NeighborCache, Reachability::*},
};
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE,
    counters::{DropReason, Event},
    link::Context,
    trace::Cause,
};

/// Handles an adjacency that needs a probe: the fast path sent a packet to `address`, or avoided it
/// as a dead gateway. A STALE entry moves to DELAY (§7.3.3). A dead gateway is sent a single
/// solicitation (RFC 4191 §3.5).
pub(crate) fn note_use(cache: &mut NeighborCache, cx: &mut Context, address: Ipv6Addr) {
    if !cx.up || cache.failed_at(address).is_none() {
        _ = address_resolution::resolve(cache, cx, address, Prompt::None);
        return;
    }
    let nd = &cx.config.nd;
    let last_try = match cache.state(address) {
        None => Incomplete { solicitations: nd.multicast_solicits, source: None },
        Some(Stale { mac }) => Probe { mac, probes: nd.unicast_solicits },
        Some(_) => return,
    };
    cache.enter(cx, address, last_try, Cause::Retry);
}

/// Applies a reachability confirmation from an upper layer (§7.3.1). It has no effect on an
/// INCOMPLETE entry.
pub(crate) fn confirm(cache: &mut NeighborCache, cx: &mut Context, address: Ipv6Addr) {
    if let Some(Reachable { mac } | Stale { mac } | Delay { mac } | Probe { mac, .. }) =
        cache.state(address)
    {
        cache.enter(cx, address, Reachable { mac }, Cause::UpperLayer);
    }
}

/// Runs the timers that are due, and returns the neighbors that have been found unreachable.
pub(crate) fn expire(cache: &mut NeighborCache, cx: &mut Context) -> Vec<Ipv6Addr> {
    let mut unreachable = Vec::new();
    for _ in 0..EXPIRIES_AT_ONCE {
        let Some((address, state)) = cache.pop_due(cx.now) else { break };
        match state {
            Incomplete { solicitations, source }
                if solicitations < cx.config.nd.multicast_solicits =>
            {
                cache.enter(
                    cx,
                    address,
                    Incomplete { solicitations: solicitations + 1, source },
                    Cause::NoAnswer,
                );
            }
            Probe { mac, probes } if probes < cx.config.nd.unicast_solicits => {
                cache.enter(cx, address, Probe { mac, probes: probes + 1 }, Cause::NoAnswer);
            }
            // The last solicitation was not answered, so the entry is deleted (§7.2.2, §7.3.3).
            Incomplete { .. } | Probe { .. } => {
                cx.count(Event::NeighborsUnreachable);
                // Without a source address no solicitation was sent, so the gateway has not failed.
                if cx.source.is_some() {
                    cache.mark_dead(cx, address);
                }
                cache.discard(cx, address, DropReason::NeighborUnreachable, Cause::NoAnswer);
                unreachable.push(address);
            }
            Reachable { mac } => cache.enter(cx, address, Stale { mac }, Cause::ReachableTimeOver),
            Delay { mac } => cache.enter(cx, address, Probe { mac, probes: 1 }, Cause::DelayOver),
            Stale { .. } => {
                _ = cache.discard(cx, address, DropReason::NeighborRemoved, Cause::Unused)
            }
            Static { .. } => {}
        }
    }
    cache.end_hold_downs(cx);
    unreachable
}
