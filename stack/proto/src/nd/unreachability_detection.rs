//! Neighbor Unreachability Detection (RFC 4861 §7.3 and appendix C): the transitions that traffic,
//! upper-layer hints and timers cause in a Neighbor Cache entry.
//!
//! The transitions that received ND messages cause are in [`address_resolution`].

use std::net::Ipv6Addr;

use super::{
    address_resolution,
    neighbor_cache::{NeighborCache, Reachability::*},
};
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE,
    counters::{DropReason, Event},
    link::Context,
    trace::Cause,
};

/// Acts on a word that said "needs a probe": a packet went to `address`, or would have if that
/// gateway were alive. A dead one is sent a single solicitation (RFC 4191 §3.5).
pub(crate) fn note_use(cache: &mut NeighborCache, cx: &mut Context, address: Ipv6Addr) {
    if !cx.up || cache.failed_at(address).is_none() {
        _ = address_resolution::resolve(cache, cx, address, None);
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

/// Takes an upper layer's word that packets reach `address` (§7.3.1).
pub(crate) fn confirm(cache: &mut NeighborCache, cx: &mut Context, address: Ipv6Addr) {
    if let Some(Reachable { mac } | Stale { mac } | Delay { mac } | Probe { mac, .. }) =
        cache.state(address)
    {
        cache.enter(cx, address, Reachable { mac }, Cause::UpperLayer);
    }
}

/// Runs the timers that are due, and says which neighbours turned out to be unreachable.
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
            Incomplete { .. } | Probe { .. } => {
                cx.count(Event::NeighborsUnreachable);
                // Without an address to solicit from, it was never asked.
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
