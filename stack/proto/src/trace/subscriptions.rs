//! The subscribers to traces, captures and neighbor changes, each with a bounded queue.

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

use super::{CaptureFilter, Change, Direction, PacketTrace, Summary};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::DropReason,
    wire::{Prefix, ethernet},
};

/// The most records that can wait for one subscriber.
pub const CAPACITY: usize = 16_384;
/// The least size that is charged for a record. A longer frame is charged its length, so a queue
/// holds at most 16 MiB.
const LEAST_COST: usize = 1024;

/// What a subscriber wants to receive.
#[derive(Debug, Clone)]
pub enum Topic {
    /// Neighbor changes, optionally limited to one interface and to one prefix.
    Neighbors(Option<InterfaceId>, Option<Prefix>),
    /// Packet traces.
    Traces(CaptureFilter),
    /// Frames, truncated to this snap length.
    Frames(CaptureFilter, usize),
}

/// One item in a subscriber's queue.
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
    /// Its length before it was truncated.
    pub length: usize,
    pub bytes: Vec<u8>,
    pub dropped: Option<DropReason>,
    /// The 802.1Q tag that was removed from a received frame. `bytes` and `length` lack it.
    pub vlan_tag: Option<u16>,
}

impl Record {
    fn cost(&self) -> usize {
        match self {
            Self::Frame(frame) => frame.bytes.len().max(LEAST_COST),
            _ => LEAST_COST,
        }
    }
}

/// A frame at one of the points at which a capture can copy it.
pub(super) struct CapturePoint<'a> {
    pub at: Instant,
    pub interface: InterfaceId,
    pub direction: Direction,
    /// As much of the frame as any capture wants. `length` is its full length.
    pub bytes: &'a [u8],
    pub length: usize,
    /// Whether the frame is passing through the device now. If not, only a capture of drops copies
    /// it.
    pub crosses: bool,
}

/// The workers' end of one subscription.
struct Subscriber {
    subject: Topic,
    /// How many more records are wanted.
    wanted: AtomicU64,
    lost: AtomicU64,
    /// The size charged for the records that have not been read. It keeps the channel from ever
    /// being full, because a worker could then have to wait for the reader.
    held: AtomicUsize,
    records: Sender<Record>,
}

impl Subscriber {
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

/// The active subscriptions of one stack.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Subscriptions {
    on_packets: AtomicBool,
    on_neighbors: AtomicBool,
    list: ArcSwap<Vec<Arc<Subscriber>>>,
    /// Serializes changes to the list. Workers never take it.
    switching: Mutex<()>,
}

impl Subscriptions {
    #[inline]
    pub fn are_on_packets(&self) -> bool {
        self.on_packets.load(Relaxed)
    }

    /// Starts to collect records: `count` of them, or without a limit.
    pub fn subscribe(self: &Arc<Self>, subject: Topic, count: Option<u64>) -> Subscription {
        let (sender, records) = crossbeam_channel::bounded(CAPACITY);
        let subscriber = Arc::new(Subscriber {
            subject,
            wanted: count.unwrap_or(u64::MAX).into(),
            lost: 0.into(),
            held: 0.into(),
            records: sender,
        });
        let subscription = Subscription { all: self.clone(), subscriber, records };
        subscription.switch(true);
        subscription
    }

    /// Returns the number of subscriptions that are switched on.
    pub fn len(&self) -> usize {
        self.list.load().len()
    }

    /// Reports that `frame` was dropped while it waited for address resolution.
    pub fn dropped_pending(&self, at: Instant, trace: PacketTrace, frame: &[u8]) {
        let packet = trace.packet.or_else(|| Summary::of_packet(&frame[ethernet::HEADER..]));
        let (trace, subscribers) = (PacketTrace { packet, ..trace }, self.subscribers());
        subscribers.show_unsent(at, &trace, frame);
        subscribers.tell(&trace);
    }

    fn switch(&self, subscriber: &Arc<Subscriber>, on: bool) {
        let _turn = self.switching.lock();
        let mut list = Vec::clone(&self.list.load());
        list.retain(|other| !Arc::ptr_eq(other, subscriber));
        list.extend(on.then(|| subscriber.clone()));
        let neighbors = list.iter().filter(|it| matches!(it.subject, Topic::Neighbors(..)));
        let (neighbors, all) = (neighbors.count(), list.len());
        self.list.store(Arc::new(list));
        self.on_neighbors.store(neighbors > 0, Relaxed);
        self.on_packets.store(all > neighbors, Relaxed);
    }

    pub(super) fn subscribers(&self) -> Subscribers {
        Subscribers(self.list.load())
    }

    pub fn neighbor_changed(&self, interface: InterfaceId, address: Ipv6Addr, change: Change) {
        if !self.on_neighbors.load(Relaxed) {
            return;
        }
        for subscriber in self.list.load().iter() {
            if let Topic::Neighbors(only, within) = subscriber.subject
                && only.is_none_or(|only| only == interface)
                && within.is_none_or(|prefix| prefix.contains(address))
            {
                subscriber.offer(0, || Record::Neighbor(interface, address, change));
            }
        }
    }
}

/// A snapshot of the subscribers.
pub(super) struct Subscribers(Guard<Arc<Vec<Arc<Subscriber>>>>);

impl Subscribers {
    fn tracing(&self, trace: &PacketTrace) -> impl Iterator<Item = &Arc<Subscriber>> {
        let admits = |subscriber: &&Arc<Subscriber>| matches!(&subscriber.subject, Topic::Traces(it) if it.admits(trace));
        self.0.iter().filter(admits)
    }

    /// Returns the captures whose filters match the frame of `trace` on one device, not counting
    /// their condition on the verdict.
    fn capturing(
        &self,
        trace: &PacketTrace,
        direction: Direction,
        interface: InterfaceId,
    ) -> impl Iterator<Item = (&Subscriber, &CaptureFilter, usize)> {
        self.0.iter().filter_map(move |subscriber| match &subscriber.subject {
            Topic::Frames(filter, snap)
                if filter.lies_on(direction, interface) && filter.covers(trace) =>
            {
                Some((&**subscriber, filter, *snap))
            }
            _ => None,
        })
    }

    /// Returns whether [`Self::tell`] would deliver `trace` to any subscriber.
    pub fn would_receive(&self, trace: &PacketTrace) -> bool {
        let mut subscriptions = self.tracing(trace);
        subscriptions
            .any(|it| it.wanted.load(Relaxed) > 0 && it.held.load(Relaxed) < CAPACITY * LEAST_COST)
    }

    /// Delivers a finished trace.
    pub fn tell(&self, trace: &PacketTrace) {
        self.tracing(trace)
            .for_each(|subscriber| subscriber.offer(0, || Record::PacketTrace(*trace)));
    }

    /// Returns the most bytes that any capture needs of a frame that is about to be transmitted.
    pub fn longest_snap(&self, trace: &PacketTrace, egress: InterfaceId) -> usize {
        self.capturing(trace, Direction::Out, egress).map(|(.., snap)| snap).max().unwrap_or(0)
    }

    /// Delivers a copy of a frame to each matching capture.
    pub fn show(&self, trace: &PacketTrace, point: CapturePoint<'_>) {
        let CapturePoint { at, interface, direction, bytes, length, crosses } = point;
        for (subscriber, filter, snap) in self.capturing(trace, direction, interface) {
            if !(filter.ends_like(trace) && (crosses || filter.dropped.is_some())) {
                continue;
            }
            let bytes = &bytes[..bytes.len().min(snap)];
            subscriber.offer(bytes.len(), || {
                let (mut bytes, dropped) = (bytes.to_vec(), trace.drop_reason());
                if direction == Direction::In || trace.frame.is_none() {
                    trace.restore(&mut bytes);
                }
                let vlan_tag =
                    trace.arrived.filter(|_| direction == Direction::In).and_then(|it| it.vlan_tag);
                Record::Frame(Captured {
                    at,
                    interface,
                    direction,
                    length,
                    bytes,
                    dropped,
                    vlan_tag,
                })
            });
        }
    }

    /// Like [`Self::show`], for a frame that was dropped before it reached a device.
    pub fn show_unsent(&self, at: Instant, trace: &PacketTrace, bytes: &[u8]) {
        let inward = trace.arrived.map(|it| (Direction::In, it.interface));
        if let Some((direction, interface)) = inward.or(trace.egress.map(|it| (Direction::Out, it)))
        {
            let length = bytes.len();
            self.show(
                trace,
                CapturePoint { at, interface, direction, bytes, length, crosses: false },
            );
        }
    }
}

/// The reader's end of a subscription. Dropping it ends the subscription.
pub struct Subscription {
    all: Arc<Subscriptions>,
    subscriber: Arc<Subscriber>,
    records: Receiver<Record>,
}

impl Subscription {
    /// Returns the next record, if there is one. The reader polls, so that no worker has to wake
    /// it.
    pub fn take(&mut self) -> Option<Record> {
        let record = self.records.try_recv().ok()?;
        self.subscriber.held.fetch_sub(record.cost(), Release);
        Some(record)
    }

    /// Returns how many records were lost because the queue was full.
    pub fn lost(&self) -> u64 {
        self.subscriber.lost.load(Relaxed)
    }

    /// Pauses or resumes the subscription. While it is paused, records are neither collected nor
    /// counted as lost.
    pub fn switch(&self, on: bool) {
        self.all.switch(&self.subscriber, on);
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.switch(false);
    }
}
