//! Reassembles the packets for this node. Each fragment counts as delivered when it arrives.

use super::{
    partial::{Arrival, Partial},
    table::{Capacity, Key},
};
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE,
    counters::{Event, Origin},
    ip::{WorkerContext, icmp_error},
    metadata::RxMeta,
    wire::{
        address,
        extension::{Fragment, Step},
        icmp::{Error, Reject},
        ipv6::Packet,
    },
};

/// Adds `packet`, which is a fragment with its Fragment header at `step`. Returns the reassembled
/// packet if it is now complete.
pub(crate) fn reassemble(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    step: Step,
    fragment: Fragment,
) -> Result<Option<Vec<u8>>, Reject> {
    let arrival = Arrival { rx, packet, step, fragment };
    arrival.check()?;
    let scoped = address::needs_zone(packet.source()) || address::needs_zone(packet.destination());
    let key = Key::new(&arrival, scoped.then_some(rx.interface), Origin::Transit);
    let capacity = Capacity { packets: cx.ip.limits.reassemblies, bytes: usize::MAX };
    let added = cx.ip.reassembler.lock().add(cx.now, capacity, key, &arrival, || None);
    cx.counters.events(Event::ReassembliesEvicted, added.evicted.len());
    let Some(partial) = added.complete? else { return Ok(None) };
    let whole = partial.whole()?;
    cx.counters.event(Event::Reassembled);
    Ok(Some(whole))
}

/// Abandons the packets whose reassembly has timed out.
pub(crate) fn expire(cx: &mut WorkerContext<'_>) {
    let reassembler = &cx.ip.reassembler;
    for _ in 0..EXPIRIES_AT_ONCE {
        if reassembler.deadline() > cx.now {
            return;
        }
        let Some((_, partial)) = reassembler.lock().pop_due(cx.now) else { continue };
        report_timeout(cx, &partial);
    }
}

/// Counts a packet that has timed out, and sends Time Exceeded if its first fragment has arrived.
pub(super) fn report_timeout(cx: &mut WorkerContext<'_>, partial: &Partial) {
    cx.counters.event(Event::ReassembliesExpired);
    if let Some(first) = &partial.first
        && let Ok(packet) = Packet::new(&first.packet)
    {
        icmp_error::send_error(cx, first.rx, packet, Error::REASSEMBLY_TIME_EXCEEDED);
    }
}
