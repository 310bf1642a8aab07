//! Who is watching, and the bounded queue by which each is told.

use std::{
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*},
    },
};

use arc_swap::{ArcSwap, Guard};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

use super::{CaptureFilter, Change, Direction, PacketTrace, Summary, Verdict};
use crate::{
    Stack, config::InterfaceId, counters::DropReason, nd::neighbor::Waiting, signals::Signals,
    time::Instant, wire::Prefix,
};

/// How many records can wait for one reader.
pub const CAPACITY: usize = 16_384;
/// What a record counts for, unless it is a longer frame. So frames wait in 16 MiB at most.
const LEAST_COST: usize = 1024;

/// What a reader wants.
#[derive(Debug, Clone)]
pub enum Topic {
    /// The changes of neighbours: on one interface or on all, within one prefix or all.
    Neighbors(Option<InterfaceId>, Option<Prefix>),
    /// The journeys of packets.
    Traces(CaptureFilter),
    /// Frames, cut to at most so many bytes.
    Frames(CaptureFilter, usize),
}

/// One thing that happened.
#[derive(Debug, Clone)]
#[allow(missing_docs, clippy::large_enum_variant, reason = "a box would make workers allocate")]
pub enum Record {
    Neighbor(InterfaceId, Ipv6Addr, Change),
    PacketTrace(PacketTrace),
    Frame(Captured),
}

/// A copy of a frame.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Captured {
    pub at: Instant,
    pub interface: InterfaceId,
    pub direction: Direction,
    /// Its length before it was cut.
    pub length: usize,
    pub bytes: Vec<u8>,
    pub dropped: Option<DropReason>,
}

impl Record {
    fn cost(&self) -> usize {
        match self {
            Self::Frame(frame) => frame.bytes.len().max(LEAST_COST),
            _ => LEAST_COST,
        }
    }
}

/// A frame at one of the moments at which a capture can take it.
pub(super) struct Sighting<'a> {
    pub at: Instant,
    pub interface: InterfaceId,
    pub direction: Direction,
    /// As much of it as any capture wants, and its whole length.
    pub bytes: &'a [u8],
    pub length: usize,
    /// Whether it crosses the device now. If not, only a capture of drops takes it.
    pub crosses: bool,
}

/// The writers' end of one subscription.
struct Tap {
    subject: Topic,
    /// How many more records are wanted.
    wanted: AtomicU64,
    lost: AtomicU64,
    /// The cost of the records that have not been read. It keeps the channel from filling up, when
    /// a writer could have to wait for the reader to leave a slot.
    held: AtomicUsize,
    records: Sender<Record>,
}

impl Tap {
    fn offer(&self, bytes: usize, make: impl FnOnce() -> Record) {
        let cost = bytes.max(LEAST_COST);
        let add = |held: usize| Some(held + cost).filter(|it| *it <= CAPACITY * LEAST_COST);
        if self.wanted.load(Relaxed) == 0 {
            return;
        }
        let has_room = self.held.fetch_update(Acquire, Relaxed, add).is_ok();
        if !has_room {
            self.lost.fetch_add(1, Relaxed);
        } else if self.wanted.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(1)).is_ok() {
            _ = self.records.try_send(make());
        }
    }
}

/// The subscriptions of one stack that are switched on.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Taps {
    on_packets: AtomicBool,
    on_neighbors: AtomicBool,
    list: ArcSwap<Vec<Arc<Tap>>>,
    /// Taken by readers only.
    switching: Mutex<()>,
}

impl Taps {
    #[inline]
    pub fn are_on_packets(&self) -> bool {
        self.on_packets.load(Relaxed)
    }

    fn switch(&self, tap: &Arc<Tap>, on: bool) {
        let _turn = self.switching.lock();
        let mut list = Vec::clone(&self.list.load());
        list.retain(|other| !Arc::ptr_eq(other, tap));
        list.extend(on.then(|| tap.clone()));
        let neighbors = list.iter().filter(|it| matches!(it.subject, Topic::Neighbors(..)));
        let (neighbors, all) = (neighbors.count(), list.len());
        self.list.store(Arc::new(list));
        self.on_neighbors.store(neighbors > 0, Relaxed);
        self.on_packets.store(all > neighbors, Relaxed);
    }

    pub(super) fn audience(&self) -> Audience {
        Audience(self.list.load())
    }

    pub fn neighbor_changed(&self, interface: InterfaceId, address: Ipv6Addr, change: Change) {
        if !self.on_neighbors.load(Relaxed) {
            return;
        }
        for tap in self.list.load().iter() {
            if let Topic::Neighbors(only, within) = tap.subject
                && only.is_none_or(|only| only == interface)
                && within.is_none_or(|prefix| prefix.contains(address))
            {
                tap.offer(0, || Record::Neighbor(interface, address, change));
            }
        }
    }

    /// Tells of a packet that was dropped on its way to a neighbour on `egress`, or in its queue.
    pub fn dropped_waiting(
        &self,
        at: Instant,
        (egress, neighbor): (InterfaceId, Ipv6Addr),
        waiting: &Waiting,
        reason: DropReason,
    ) {
        if !self.are_on_packets() {
            return;
        }
        let blank = PacketTrace::new(at, waiting.worker, waiting.origin());
        let trace = waiting.trace.as_ref().map(|it| PacketTrace { waited_until: Some(at), ..**it });
        let trace = trace.unwrap_or(blank);
        let trace = PacketTrace {
            packet: trace.packet.or_else(|| Summary::of_packet(waiting.packet())),
            egress: Some(egress),
            next_hop: Some(neighbor),
            verdict: Verdict::Dropped(reason),
            ..trace
        };
        let audience = self.audience();
        audience.show_unsent(at, &trace, &waiting.frame);
        audience.tell(&trace);
    }
}

/// Those who are watching at one moment.
pub(super) struct Audience(Guard<Arc<Vec<Arc<Tap>>>>);

impl Audience {
    fn tracing(&self, trace: &PacketTrace) -> impl Iterator<Item = &Arc<Tap>> {
        let admits =
            |tap: &&Arc<Tap>| matches!(&tap.subject, Topic::Traces(it) if it.admits(trace));
        self.0.iter().filter(admits)
    }

    /// The captures that take the frame of `trace` at one device, if it ends as they wish.
    fn capturing(
        &self,
        trace: &PacketTrace,
        direction: Direction,
        interface: InterfaceId,
    ) -> impl Iterator<Item = (&Tap, &CaptureFilter, usize)> {
        self.0.iter().filter_map(move |tap| match &tap.subject {
            Topic::Frames(filter, snap)
                if filter.lies_on(direction, interface) && filter.covers(trace) =>
            {
                Some((&**tap, filter, *snap))
            }
            _ => None,
        })
    }

    /// Whether [`Self::tell`] would reach anybody.
    pub fn would_hear(&self, trace: &PacketTrace) -> bool {
        let mut taps = self.tracing(trace);
        taps.any(|it| it.wanted.load(Relaxed) > 0 && it.held.load(Relaxed) < CAPACITY * LEAST_COST)
    }

    /// Tells of a journey that has ended.
    pub fn tell(&self, trace: &PacketTrace) {
        self.tracing(trace).for_each(|tap| tap.offer(0, || Record::PacketTrace(*trace)));
    }

    /// How many bytes [`Self::show`] could need of a frame that is about to leave.
    pub fn longest_snap(&self, trace: &PacketTrace, egress: InterfaceId) -> usize {
        self.capturing(trace, Direction::Out, egress).map(|(.., snap)| snap).max().unwrap_or(0)
    }

    /// Lets the captures copy a frame.
    pub fn show(&self, trace: &PacketTrace, sighting: Sighting<'_>) {
        let Sighting { at, interface, direction, bytes, length, crosses } = sighting;
        for (tap, filter, snap) in self.capturing(trace, direction, interface) {
            if !(filter.ends_like(trace) && (crosses || filter.dropped.is_some())) {
                continue;
            }
            let bytes = &bytes[..bytes.len().min(snap)];
            tap.offer(bytes.len(), || {
                let (mut bytes, dropped) = (bytes.to_vec(), trace.drop_reason());
                if direction == Direction::In || trace.frame.is_none() {
                    trace.restore(&mut bytes);
                }
                Record::Frame(Captured { at, interface, direction, length, bytes, dropped })
            });
        }
    }

    /// The same for a frame that was dropped on its way to a device.
    pub fn show_unsent(&self, at: Instant, trace: &PacketTrace, bytes: &[u8]) {
        let inward = trace.arrived.map(|it| (Direction::In, it.interface));
        if let Some((direction, interface)) = inward.or(trace.egress.map(|it| (Direction::Out, it)))
        {
            let length = bytes.len();
            self.show(trace, Sighting { at, interface, direction, bytes, length, crosses: false });
        }
    }
}

/// A reader's end. Dropping it switches it off.
pub struct Subscription {
    signals: Arc<Signals>,
    tap: Arc<Tap>,
    records: Receiver<Record>,
}

impl Stack {
    /// Begins to collect records: `count` of them, or without end.
    pub fn subscribe(&self, subject: Topic, count: Option<u64>) -> Subscription {
        let (sender, records) = crossbeam_channel::bounded(CAPACITY);
        let tap = Arc::new(Tap {
            subject,
            wanted: count.unwrap_or(u64::MAX).into(),
            lost: 0.into(),
            held: 0.into(),
            records: sender,
        });
        let subscription = Subscription { signals: self.signals.clone(), tap, records };
        subscription.switch(true);
        subscription
    }

    /// How many subscriptions are switched on.
    pub fn subscriptions(&self) -> usize {
        self.signals.taps.list.load().len()
    }
}

impl Subscription {
    /// The next record, if one waits. The reader polls, so that no worker has to wake it.
    pub fn take(&mut self) -> Option<Record> {
        let record = self.records.try_recv().ok()?;
        self.tap.held.fetch_sub(record.cost(), Release);
        Some(record)
    }

    /// How many records have found no room.
    pub fn lost(&self) -> u64 {
        self.tap.lost.load(Relaxed)
    }

    /// Switches it off, or on again. While it is off nothing is collected, nor counted as lost.
    pub fn switch(&self, on: bool) {
        self.signals.taps.switch(&self.tap, on);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.switch(false);
    }
}
