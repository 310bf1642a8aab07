//! Reassembles packets from their fragments, in bounded memory.

use std::collections::BTreeMap;

use super::table::Key;
use crate::{
    base::timer_queue::EXPIRIES_AT_ONCE,
    counters::{DropReason, Event},
    ip::{WorkerContext, icmp_error},
    metadata::RxMeta,
    wire::{
        address,
        extension::{self, FRAGMENT_HEADER, Fragment, Step},
        icmp::{Error, Problem, Reject},
        ipv6::{self, Packet, protocol},
    },
};

const MAX_FRAGMENTS: usize = 256;

/// A packet of which some fragments have arrived.
#[derive(Default)]
pub(super) struct Partial {
    first: Option<First>,
    /// The data of each fragment, by offset. No two overlap.
    fragments: BTreeMap<usize, Vec<u8>>,
    received: usize,
    /// The length of the fragmentable part, which is known once the last fragment has arrived.
    total: Option<usize>,
}

/// The fragment with offset zero, which supplies the packet's headers.
struct First {
    rx: RxMeta,
    packet: Vec<u8>,
    /// The position of its Fragment header.
    step: Step,
    protocol: u8,
}

impl Partial {
    fn add(&mut self, fragment: Fragment, data: &[u8]) -> Result<(), DropReason> {
        let (start, end) = (fragment.offset, fragment.offset + data.len());
        let end_of = |(offset, bytes): (&usize, &Vec<u8>)| offset + bytes.len();
        let is_last = self.total == Some(end);
        if self.fragments.get(&start).is_some_and(|bytes| bytes == data) && is_last != fragment.more
        {
            return Err(DropReason::FragmentDuplicate);
        }
        let overlaps = self.fragments.range(..end).next_back().is_some_and(|it| end_of(it) > start);
        let contradicts_length = match (self.total, fragment.more) {
            (Some(total), true) => end > total,
            (Some(_), false) => true,
            (None, true) => false,
            (None, false) => self.fragments.last_key_value().is_some_and(|it| end_of(it) > end),
        };
        if overlaps || contradicts_length {
            return Err(DropReason::FragmentOverlap);
        }
        if self.fragments.len() >= MAX_FRAGMENTS {
            return Err(DropReason::TooManyFragments);
        }
        self.fragments.insert(start, data.to_vec());
        self.received += data.len();
        self.total = self.total.or((!fragment.more).then_some(end));
        Ok(())
    }

    /// Returns the reassembled packet, if all its fragments have arrived.
    fn whole(&self) -> Option<Vec<u8>> {
        let first = self.first.as_ref().filter(|_| self.total == Some(self.received))?;
        let mut packet = first.packet[..first.step.offset].to_vec();
        packet[first.step.named_at] = first.protocol;
        self.fragments.values().for_each(|bytes| packet.extend(bytes));
        Some(packet)
    }
}

/// Adds `packet`, which is a fragment with its Fragment header at `step`. Returns the reassembled
/// packet if it is now complete.
pub(crate) fn reassemble(
    cx: &mut WorkerContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    step: Step,
    fragment: Fragment,
) -> Result<Option<Vec<u8>>, Reject> {
    let data = &packet.bytes()[step.offset + FRAGMENT_HEADER..];
    check(packet, step, fragment, data)?;
    let (source, destination) = (packet.source(), packet.destination());
    let scoped = address::needs_zone(source) || address::needs_zone(destination);
    let zone = scoped.then_some(rx.interface);
    let key = Key { identification: fragment.identification, source, destination, zone };

    let mut table = cx.ip.reassembler.lock();
    if table.make_room(cx.ip.limits.reassemblies, key) {
        cx.counters.event(Event::ReassembliesEvicted);
    }
    let Some(slot) = table.touch(cx.now, key) else { return Ok(None) };
    let partial = slot.as_mut().ok_or(DropReason::FragmentOverlap)?;
    if let Err(reason) = partial.add(fragment, data) {
        if reason != DropReason::FragmentDuplicate {
            *slot = None;
        }
        return Err(reason.into());
    }
    if fragment.offset == 0 {
        let packet = packet.bytes().to_vec();
        partial.first = Some(First { rx, packet, step, protocol: fragment.protocol });
    }
    let Some(mut whole) = partial.whole() else { return Ok(None) };
    table.remove(key);
    // The first fragment may have more headers than the one that was checked for length.
    if whole.len() > ipv6::HEADER + ipv6::MAX_PAYLOAD {
        return Err(DropReason::BadFragment.into());
    }
    ipv6::set_length(&mut whole);
    cx.counters.event(Event::Reassembled);
    Ok(Some(whole))
}

fn check(packet: Packet<'_>, step: Step, fragment: Fragment, data: &[u8]) -> Result<(), Reject> {
    let error = if data.is_empty() || (fragment.more && !data.len().is_multiple_of(8)) {
        Problem::Field.at(ipv6::PAYLOAD_LENGTH)
    } else if step.offset + fragment.offset + data.len() > ipv6::HEADER + ipv6::MAX_PAYLOAD {
        Problem::Field.at(step.offset + 2)
    } else if fragment.offset == 0 && !has_whole_chain(packet) {
        Problem::IncompleteChain.at(0)
    } else {
        return Ok(());
    };
    Err(error.reject(DropReason::BadFragment))
}

/// Returns whether a first fragment holds all headers, including the upper-layer header (RFC 7112
/// §5).
fn has_whole_chain(packet: Packet<'_>) -> bool {
    extension::upper_layer(packet).is_some_and(|(protocol, at)| {
        let header = match protocol {
            protocol::TCP => 20,
            protocol::UDP | protocol::ICMP => 8,
            _ => 0,
        };
        at + header <= packet.bytes().len()
    })
}

/// Abandons the packets whose reassembly has timed out, and sends Time Exceeded to their sources.
pub(crate) fn expire(cx: &mut WorkerContext<'_>) {
    let reassembler = &cx.ip.reassembler;
    for _ in 0..EXPIRIES_AT_ONCE {
        if reassembler.deadline() > cx.now {
            return;
        }
        let Some(Some(partial)) = reassembler.lock().pop_due(cx.now) else { continue };
        cx.counters.event(Event::ReassembliesExpired);
        if let Some(first) = partial.first
            && let Ok(packet) = Packet::new(&first.packet)
        {
            icmp_error::send_error(cx, first.rx, packet, Error::REASSEMBLY_TIME_EXCEEDED);
        }
    }
}
