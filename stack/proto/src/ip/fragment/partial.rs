//! One packet under reassembly, and the checks of its fragments.

use std::collections::BTreeMap;

use crate::{
    counters::DropReason,
    metadata::RxMeta,
    trace::PacketTrace,
    wire::{
        extension::{self, FRAGMENT_HEADER, Fragment, Step},
        icmp::{Problem, Reject},
        ipv6::{self, Packet, protocol},
    },
};

const MAX_FRAGMENTS: usize = 256;
/// The memory that holding a fragment takes, besides its data.
const FRAGMENT_OVERHEAD: usize = 96;

/// The ECN field's place in the second byte of the header, and its value for congestion.
const ECN: u8 = 0x30;

/// A received fragment.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub rx: RxMeta,
    pub packet: Packet<'a>,
    /// The position of its Fragment header.
    pub step: Step,
    pub fragment: Fragment,
}

impl Arrival<'_> {
    fn data(&self) -> &[u8] {
        &self.packet.bytes()[self.step.offset + FRAGMENT_HEADER..]
    }

    /// Returns the most memory that holding the fragment takes.
    pub(super) fn cost(&self) -> usize {
        let copies = if self.fragment.offset == 0 { 2 } else { 1 };
        FRAGMENT_OVERHEAD + copies * self.packet.bytes().len()
    }

    /// Checks what can be checked without the other fragments.
    pub(super) fn check(&self) -> Result<(), Reject> {
        let (&Self { packet, step, fragment, .. }, data) = (self, self.data());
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

/// A packet of which some fragments have arrived.
#[derive(Default)]
pub(super) struct Partial {
    pub first: Option<First>,
    /// The fragments by offset. No two overlap.
    pub fragments: BTreeMap<usize, Held>,
    /// The length of the largest fragment, with its headers.
    pub largest: usize,
    /// The sum of the fragments' [costs](Arrival::cost).
    pub cost: usize,
    received: usize,
    /// The length of the fragmentable part, which is known once the last fragment has arrived.
    total: Option<usize>,
    /// One bit for each value of the ECN field that a fragment has had.
    ecn_values: u8,
}

/// The fragment with offset zero, which supplies the packet's headers.
pub(super) struct First {
    pub rx: RxMeta,
    pub packet: Vec<u8>,
    pub step: Step,
    pub fragment: Fragment,
}

/// The data of one fragment, and its trace if that ends only with the whole packet.
pub(super) struct Held {
    pub data: Vec<u8>,
    pub trace: Option<Box<PacketTrace>>,
}

impl Partial {
    /// Adds a fragment. `trace` is called only if the fragment is kept.
    pub fn add(
        &mut self,
        arrival: &Arrival<'_>,
        trace: impl FnOnce() -> Option<PacketTrace>,
    ) -> Result<(), DropReason> {
        let (&Arrival { rx, packet, step, fragment }, data) = (arrival, arrival.data());
        let (start, end) = (fragment.offset, fragment.offset + data.len());
        let end_of = |(offset, held): (&usize, &Held)| offset + held.data.len();
        let is_last = self.total == Some(end);
        if self.fragments.get(&start).is_some_and(|it| it.data == data) && is_last != fragment.more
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
        self.fragments.insert(start, Held { data: data.to_vec(), trace: trace().map(Box::new) });
        if start == 0 {
            self.first = Some(First { rx, packet: packet.bytes().to_vec(), step, fragment });
        }
        self.largest = self.largest.max(packet.bytes().len());
        self.cost += arrival.cost();
        self.received += data.len();
        self.total = self.total.or((!fragment.more).then_some(end));
        self.ecn_values |= 1 << (packet.traffic_class() & 3);
        Ok(())
    }

    pub fn is_complete(&self) -> bool {
        self.first.is_some() && self.total == Some(self.received)
    }

    /// Returns the reassembled packet. All fragments must have arrived.
    pub fn whole(&self) -> Result<Vec<u8>, DropReason> {
        let first = self.first.as_ref().ok_or(DropReason::BadFragment)?;
        let mut packet = Vec::with_capacity(first.step.offset + self.received);
        packet.extend(&first.packet[..first.step.offset]);
        packet[first.step.named_at] = first.fragment.protocol;
        self.fragments.values().for_each(|held| packet.extend(&held.data));
        // RFC 3168 §5.3: a congestion mark on any fragment is kept, unless another is without ECN.
        let (has_mark, lacks_ecn) = (self.ecn_values & 1 << 3 != 0, self.ecn_values & 1 != 0);
        // The first fragment may have more headers than the one that was checked for length.
        if packet.len() > ipv6::HEADER + ipv6::MAX_PAYLOAD || (has_mark && lacks_ecn) {
            return Err(DropReason::BadFragment);
        }
        packet[1] |= if has_mark { ECN } else { 0 };
        ipv6::set_length(&mut packet);
        Ok(packet)
    }
}
