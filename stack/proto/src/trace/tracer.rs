//! One worker's notes on the packets that it has in hand.
//!
//! While anybody watches, every packet has a [`PacketTrace`], and the filters see it when it ends. The
//! fast lane knows nothing of this: its frames are looked at before and after it.

use std::{net::Ipv6Addr, ops::Deref, sync::Arc};

use super::{
    Arrived, Direction, PacketTrace, Subscriptions, Summary, Verdict,
    packet_trace::padded,
    subscriptions::{CapturePoint, Subscribers},
};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{DropReason, Origin},
    metadata::{Forward, Ingress, MatchedRoute, ResolvedRoute, RxInterface},
    wire::{
        Mac, ethernet,
        icmp::Error,
        ipv6::{self, Packet},
    },
};

pub(crate) struct Tracer {
    subscriptions: Arc<Subscriptions>,
    worker: usize,
    /// Whether anybody watched when this batch began.
    on: bool,
    now: Instant,
    /// The received frames of this batch, and for each whether a copy goes on in its stead.
    arrivals: Vec<(PacketTrace, bool)>,
    /// Which of them the slow lane is dealing with.
    current: Option<usize>,
    /// The node's own packets that ended during this batch. They are told after their causes.
    unsent: Vec<PacketTrace>,
    /// The journey of the frame that is being built.
    outgoing: Option<PacketTrace>,
    /// The frames that wait for the devices, in order.
    departures: Vec<PacketTrace>,
    /// Those that are being handed over, each with the length of its part of `copies`.
    leaving: Vec<(PacketTrace, usize)>,
    copies: Vec<u8>,
}

impl Tracer {
    pub fn new(subscriptions: Arc<Subscriptions>, worker: usize) -> Self {
        Self {
            subscriptions,
            worker,
            on: false,
            now: Instant::START,
            arrivals: Vec::new(),
            current: None,
            unsent: Vec::new(),
            outgoing: None,
            departures: Vec::new(),
            leaving: Vec::new(),
            copies: Vec::new(),
        }
    }

    /// Begins a batch, or a run of timers.
    #[inline]
    pub fn begin(&mut self, now: Instant) {
        self.on = self.subscriptions.are_on_packets();
        if self.on {
            self.now = now;
            self.departures.clear();
        }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.on
    }

    fn subscribers(&self) -> Subscribers {
        self.subscriptions.subscribers()
    }

    fn blank(&self, origin: Origin) -> PacketTrace {
        PacketTrace::new(self.now, self.worker, origin)
    }

    /// Notes a batch before anything has touched it.
    #[inline]
    pub fn arrive<F: AsMut<[u8]>>(&mut self, ingress: impl Ingress, frames: &mut [F]) {
        if self.on {
            for (position, frame) in frames.iter_mut().enumerate() {
                self.arrive_one(ingress.at(position), frame.as_mut());
            }
        }
    }

    #[cold]
    fn arrive_one(&mut self, ingress: RxInterface, frame: &[u8]) {
        let (arrived, packet) = (Some(Arrived::new(ingress, frame)), Summary::of_frame(frame));
        let trace = PacketTrace { arrived, packet, fast: true, ..self.blank(Origin::Transit) };
        self.arrivals.push((trace, false));
    }

    /// The slow lane turns to the frame at `place` in the batch.
    #[inline]
    pub fn turn_to(&mut self, place: usize) {
        if self.on {
            self.current = Some(place);
            self.note(|trace| trace.fast = false);
        }
    }

    /// Changes the journey of the received frame that is in hand.
    #[inline]
    fn note(&mut self, change: impl FnOnce(&mut PacketTrace)) {
        if let Some((trace, _)) = self.current.and_then(|place| self.arrivals.get_mut(place)) {
            change(trace);
        }
    }

    /// Notes what the routes say of the received frame.
    #[inline]
    pub fn routed(&mut self, how: impl FnOnce() -> Routing) {
        self.note(|trace| how().apply(trace));
    }

    /// Notes that the received frame goes no further.
    #[inline]
    pub fn dropped(&mut self, reason: DropReason) {
        self.note(|trace| trace.verdict = Verdict::Dropped(reason));
    }

    /// Notes that the kernel has taken the received frame.
    #[inline]
    pub fn mirrored(&mut self) {
        self.note(|trace| trace.mirrored = true);
    }

    /// Notes the error that the received frame has been answered with.
    #[inline]
    pub fn answered(&mut self, error: Error) {
        self.note(|trace| trace.error = Some(error));
    }

    /// The journey of the received frame, for a copy that goes on in its stead.
    #[inline]
    pub fn for_copy(&mut self) -> Option<PacketTrace> {
        let (trace, copied) = self.arrivals.get_mut(self.current?)?;
        *copied = true;
        Some(*trace)
    }

    /// The journey of a packet of the node's own that takes `route`.
    #[inline]
    pub fn own(&self, route: &ResolvedRoute) -> Option<PacketTrace> {
        self.on.then(|| self.blank(Origin::Local).by(route))
    }

    /// The journey of a frame that has waited for its neighbour.
    #[inline]
    pub fn released(&self, origin: Origin, trace: Option<Box<PacketTrace>>) -> Option<PacketTrace> {
        let waited = |it: Box<PacketTrace>| PacketTrace { waited_until: Some(self.now), ..*it };
        self.on.then(|| trace.map_or(self.blank(origin), waited))
    }

    /// Says whose journey the frames continue that are built from now on.
    #[inline]
    pub fn building(&mut self, trace: Option<PacketTrace>) {
        if self.on {
            self.outgoing = trace;
        }
    }

    fn built(&mut self, egress: InterfaceId, origin: Origin) -> PacketTrace {
        // The only frames in transit that are built on the spot are the segments of a bundle.
        let trace = self.outgoing.or_else(|| match origin {
            Origin::Transit => self.for_copy(),
            Origin::Local => None,
        });
        PacketTrace { egress: Some(egress), origin, ..trace.unwrap_or(self.blank(origin)) }
    }

    /// Notes that a frame has been built, and waits for its device.
    #[inline]
    pub fn queued(&mut self, egress: InterfaceId, origin: Origin) {
        if self.on {
            let trace = self.built(egress, origin);
            self.departures.push(trace);
        }
    }

    /// The same for a bundle of the node's own.
    #[inline]
    pub fn queued_gso(&mut self, route: &ResolvedRoute) {
        self.departures.extend(self.own(route));
    }

    /// Notes that there was no buffer for the frame of `length` bytes that `write` makes.
    #[cold]
    pub fn had_no_buffer(
        &mut self,
        egress: InterfaceId,
        origin: Origin,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        if self.on {
            let (trace, mut frame) = (self.built(egress, origin), vec![0; length]);
            write(&mut frame);
            self.unsent_frame(Some(trace), &frame, DropReason::NoBuffer);
        }
    }

    /// Ends the journey of a frame that reached neither a queue nor a device.
    #[cold]
    pub fn unsent_frame(&mut self, trace: Option<PacketTrace>, frame: &[u8], reason: DropReason) {
        let Some(mut trace) = trace else { return };
        trace.packet = trace.packet.or_else(|| Summary::of_frame(frame));
        trace.verdict = Verdict::Dropped(reason);
        self.subscribers().show_unsent(self.now, &trace, frame);
        self.end(trace);
    }

    /// Ends the journey of a message of the node's own that never became a packet.
    #[inline]
    pub fn unsent_message(&mut self, header: ipv6::Header, message: &[u8], reason: DropReason) {
        if self.on {
            let (packet, verdict) =
                (Summary::of_message(header, message), Verdict::Dropped(reason));
            self.end(PacketTrace { packet, verdict, ..self.blank(Origin::Local) });
        }
    }

    /// Ends the journey of a packet of the node's own that has not left the node.
    #[inline]
    pub fn stayed(&mut self, packet: &[u8], dropped: Option<DropReason>) {
        if self.on {
            let verdict = dropped.map_or(Verdict::Delivered, Verdict::Dropped);
            self.end(PacketTrace {
                packet: Summary::of_packet(packet),
                verdict,
                ..self.blank(Origin::Local)
            });
        }
    }

    fn end(&mut self, trace: PacketTrace) {
        match self.arrivals.is_empty() {
            true => self.subscribers().tell(&trace),
            false => self.unsent.push(trace),
        }
    }

    /// Ends a batch. The frames that have a verdict follow all that were built during it.
    #[inline]
    pub fn finish<F: AsMut<[u8]>>(&mut self, frames: &mut [F], verdicts: &[Option<Forward>]) {
        if self.on {
            self.finish_watched(&mut frames.iter_mut().map(|it| &*it.as_mut()), verdicts);
        }
    }

    #[cold]
    fn finish_watched(
        &mut self,
        frames: &mut dyn Iterator<Item = &[u8]>,
        verdicts: &[Option<Forward>],
    ) {
        let (subscribers, at) = (self.subscribers(), self.now);
        for (((trace, copied), bytes), verdict) in self.arrivals.iter().zip(frames).zip(verdicts) {
            let Some(Arrived { interface, length, .. }) = trace.arrived else { continue };
            let direction = Direction::In;
            subscribers.show(
                trace,
                CapturePoint { at, interface, direction, bytes, length, crosses: true },
            );
            match verdict {
                Some(it) => {
                    self.departures.push(PacketTrace { egress: Some(it.interface), ..*trace })
                }
                None if *copied && trace.drop_reason().is_none() => {}
                None => subscribers.tell(trace),
            }
        }
        self.unsent.drain(..).for_each(|trace| subscribers.tell(&trace));
        self.arrivals.clear();
        self.current = None;
    }

    /// Notes the frames that a device is about to be given. `route` says again how the fast lane
    /// routed one, and is asked only about those that a trace wants.
    #[cold]
    pub fn leave<F: Deref<Target = [u8]>>(
        &mut self,
        egress_at: impl Fn(usize) -> InterfaceId,
        origin: Origin,
        frames: &[F],
        mut route: impl FnMut(InterfaceId, Packet<'_>) -> Routing,
    ) {
        let (subscribers, blank) = (self.subscribers(), self.blank(origin));
        let wanted = std::cell::Cell::new(None);
        let is_next = |it: &mut PacketTrace| (it.egress, it.origin) == (wanted.get(), origin);
        let mut traces = self.departures.extract_if(.., is_next);
        for (position, frame) in frames.iter().enumerate() {
            let egress = egress_at(position);
            wanted.set(Some(egress));
            let mut trace = traces.next().unwrap_or(PacketTrace { egress: Some(egress), ..blank });
            trace.packet = trace.packet.or_else(|| Summary::of_frame(frame));
            trace.frame = Some((Mac(padded(frame)), frame.len()));
            trace.verdict = Verdict::Sent;
            if let Some(arrived) = trace.arrived
                && trace.fast
                && subscribers.would_hear(&trace)
                && let Ok(packet) = ethernet::parse(frame).and_then(|(_, it)| Packet::new(it))
            {
                route(arrived.interface, packet).apply(&mut trace);
                trace.egress = Some(egress);
            }
            let copy = &frame[..frame.len().min(subscribers.longest_snap(&trace, egress))];
            self.copies.extend_from_slice(copy);
            self.leaving.push((trace, copy.len()));
        }
    }

    /// Ends the journeys of those frames, the last `refused` of which the device did not take.
    #[cold]
    pub fn left(&mut self, refused: usize) {
        let (subscribers, at, direction) = (self.subscribers(), self.now, Direction::Out);
        let (taken, mut copies) = (self.leaving.len().saturating_sub(refused), &self.copies[..]);
        for (place, (trace, copied)) in self.leaving.iter_mut().enumerate() {
            let (bytes, crosses) = (copies.split_off(..*copied).unwrap_or_default(), place < taken);
            if !crosses {
                trace.verdict = Verdict::Dropped(DropReason::TransmitFull);
            }
            if let Some(((_, length), interface)) =
                trace.frame.zip(trace.egress).filter(|_| !bytes.is_empty())
            {
                subscribers
                    .show(trace, CapturePoint { at, interface, direction, bytes, length, crosses });
            }
            subscribers.tell(trace);
        }
        self.leaving.clear();
        self.copies.clear();
    }
}

/// What the routes say of a packet in transit.
#[derive(Default)]
pub(crate) struct Routing {
    pub route: Option<MatchedRoute>,
    pub next_hop: Option<(InterfaceId, Ipv6Addr)>,
}

impl Routing {
    fn apply(self, trace: &mut PacketTrace) {
        trace.route = self.route;
        (trace.egress, trace.next_hop) = self.next_hop.unzip();
    }
}
