//! Reassembly for connection tracking, which Linux calls defragmentation.
//!
//! Only a packet's first fragment shows its connection, so the fragments are held until the filter can
//! see the whole packet. Each then shares the packet's verdict, and leaves with the data that it came
//! with. A held fragment counts as queued.

use super::{
    partial::{Arrival, Partial},
    reassembly::report_timeout,
    table::{Capacity, Key},
};
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE,
    counters::{DropReason, Event, Origin},
    ip::WorkerContext,
    metadata::RxMeta,
    trace::{PacketTrace, Verdict},
    wire::{
        Mac, ethernet,
        extension::{self, FRAGMENT_HEADER, Fragment, Step},
        icmp::Reject,
        ipv6::{self, Packet, protocol},
    },
};

/// The most memory that held fragments take. It is Linux's default.
const MAX_HELD_BYTES: usize = 4 << 20;

/// A reassembled packet, and the fragments that it consists of.
pub(crate) struct Reassembled {
    pub packet: Vec<u8>,
    partial: Partial,
    /// The Fragment header of the first fragment, and its position.
    header: (Step, Fragment),
}

/// One of the fragments of a [`Reassembled`].
pub(crate) struct FragmentRange {
    offset: usize,
    length: usize,
    pub trace: Option<PacketTrace>,
}

impl Reassembled {
    fn new(partial: Partial) -> Result<Self, (Box<Partial>, DropReason)> {
        let checked = partial.whole().and_then(|packet| {
            let first = partial.first.as_ref().ok_or(DropReason::BadFragment)?;
            // Every fragment leaves with the first one's headers, because the rules saw only those.
            let longest = partial.fragments.values().map(|it| it.data.len()).max().unwrap_or(0);
            let would_grow = first.step.offset + FRAGMENT_HEADER + longest > partial.largest;
            // The fragments of a fragment would hide their packet from the rules.
            match would_grow || extension::is_fragment(Packet::new(&packet)?) {
                true => Err(DropReason::BadFragment),
                false => Ok((packet, (first.step, first.fragment))),
            }
        });
        match checked {
            Ok((packet, header)) => Ok(Self { packet, partial, header }),
            Err(reason) => Err((Box::new(partial), reason)),
        }
    }

    /// Returns the fragments in the order of their offsets.
    pub fn ranges(&self) -> impl Iterator<Item = FragmentRange> {
        self.partial.fragments.iter().map(|(&offset, held)| FragmentRange {
            offset,
            length: held.data.len(),
            trace: held.trace.as_deref().copied(),
        })
    }

    /// Returns the largest fragment, in a frame without MAC addresses.
    pub fn largest_frame(&self) -> Vec<u8> {
        self.ranges().max_by_key(|it| it.length).map(|it| self.frame(&it)).unwrap_or_default()
    }

    /// Returns a fragment, in a frame without MAC addresses.
    pub fn frame(&self, &FragmentRange { offset, length, .. }: &FragmentRange) -> Vec<u8> {
        let (step, first) = self.header;
        let (headers, data) = self.packet.split_at(step.offset);
        let fragment = Fragment { offset, more: offset + length < data.len(), ..first };
        let mut frame = ethernet::blank_frame(headers);
        ethernet::write_header(&mut frame, Mac([0; 6]), Mac([0; 6]));
        frame.extend(fragment.emit());
        frame.extend(&data[offset..][..length]);
        frame[ethernet::HEADER + step.named_at] = protocol::FRAGMENT;
        ipv6::set_length(&mut frame[ethernet::HEADER..]);
        frame
    }
}

/// Returns `packet` as a fragment, if it is one and connections are being tracked.
#[inline]
pub(crate) fn applies<'a>(
    cx: &WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'a>,
) -> Option<Arrival<'a>> {
    cx.state.filter.snapshot()?.tracker.as_ref()?;
    let (step, fragment) = extension::fragment(packet)?;
    Some(Arrival { rx, packet, step, fragment })
}

/// Holds a fragment, and returns its packet if that is now complete. After an error, the caller
/// counts this fragment as dropped.
pub(crate) fn hold(
    cx: &mut WorkerContext<'_>,
    arrival: &Arrival<'_>,
    origin: Origin,
) -> Result<Option<Reassembled>, Reject> {
    arrival.check()?;
    let tracer = &mut cx.state.tracer;
    let trace = || tracer.for_copy().filter(|_| origin == Origin::Transit);
    let partial = if arrival.fragment.offset == 0 && !arrival.fragment.more {
        // An atomic fragment bypasses the table (RFC 6946 §4).
        let mut partial = Partial::default();
        partial.add(arrival, trace)?;
        partial
    } else {
        // A fragment from one interface must not become part of a packet that came from another.
        let key = Key::new(arrival, Some(arrival.rx.interface), origin);
        let capacity = Capacity { packets: usize::MAX, bytes: MAX_HELD_BYTES };
        let added = cx.ip.held_fragments.lock().add(cx.now, capacity, key, arrival, trace);
        cx.counters.events(Event::ReassembliesEvicted, added.evicted.len());
        for (key, partial) in &added.evicted {
            discard(cx, key.origin(), partial, DropReason::FragmentEvicted);
        }
        if let (Some(partial), Err(reason)) = (&added.abandoned, &added.complete) {
            discard(cx, origin, partial, *reason);
        }
        let Some(partial) = added.complete? else { return Ok(None) };
        partial
    };
    let whole = Reassembled::new(partial).map_err(|(it, reason)| discard(cx, origin, &it, reason));
    Ok(whole.ok().inspect(|_| cx.counters.event(Event::Reassembled)))
}

fn discard(cx: &mut WorkerContext<'_>, origin: Origin, partial: &Partial, reason: DropReason) {
    cx.counters.dropped(origin, reason, partial.fragments.len());
    for trace in partial.fragments.values().filter_map(|held| held.trace.as_deref()) {
        cx.state.tracer.finish_copy(PacketTrace { verdict: Verdict::Dropped(reason), ..*trace });
    }
}

/// Drops the fragments of the packets that have timed out.
pub(crate) fn expire(cx: &mut WorkerContext<'_>) {
    let (table, now) = (&cx.ip.held_fragments, cx.now);
    for _ in (0..EXPIRIES_AT_ONCE).take_while(|_| table.deadline() <= now) {
        let Some((key, partial)) = table.lock().pop_due(cx.now) else { continue };
        discard(cx, key.origin(), &partial, DropReason::FragmentTimeout);
        report_timeout(cx, &partial);
    }
}
