//! One worker's traces of the packets that it is processing.
//!
//! While there is a subscriber, every packet has a [`PacketTrace`], and the filters are applied
//! when it is finished. The fast path contains no tracing code: its frames are examined before and
//! after it runs.

use std::{net::Ipv6Addr, ops::Deref, sync::Arc};

use sixhop_filter::{Decision, model::Hook};

use super::{
    Arrived, Decisions, Direction, PacketTrace, Subscriptions, Summary, Verdict,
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

/// One worker's recorder for trace and capture. It does nothing while there is no subscriber.
pub(crate) struct Tracer {
    subscriptions: Arc<Subscriptions>,
    worker: usize,
    /// Whether there was a subscriber when this batch began.
    on: bool,
    now: Instant,
    /// The traces of this batch's received frames. The flag is set if a copy of the frame continues
    /// the trace.
    arrivals: Vec<(PacketTrace, bool)>,
    /// The index of the frame that the slow path is processing.
    current: Option<usize>,
    /// The traces of locally originated packets that finished during this batch. They are delivered
    /// after those of the packets that caused them.
    unsent: Vec<PacketTrace>,
    /// The filter's decisions about the latest locally originated packet.
    own_decisions: Decisions,
    /// The trace of the frame that is being built.
    outgoing: Option<PacketTrace>,
    /// The traces of the frames that are queued for transmission, in order.
    departures: Vec<PacketTrace>,
    /// The traces of the frames that are being given to a device, each with the length of its part
    /// of `copies`.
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
            own_decisions: Decisions::default(),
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
            (self.now, self.own_decisions) = (now, Decisions::default());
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
        let decisions =
            if origin == Origin::Local { self.own_decisions } else { Decisions::default() };
        PacketTrace { decisions, ..PacketTrace::new(self.now, self.worker, origin) }
    }

    /// Starts the traces of a batch before any frame is changed.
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

    /// Records that the slow path now processes the frame at this index in the batch.
    #[inline]
    pub fn select_frame(&mut self, position: usize) {
        if self.on {
            self.current = Some(position);
            self.note(|trace| trace.fast = false);
        }
    }

    /// Changes the trace of the received frame that is being processed.
    #[inline]
    fn note(&mut self, change: impl FnOnce(&mut PacketTrace)) {
        if let Some((trace, _)) = self.current.and_then(|position| self.arrivals.get_mut(position))
        {
            change(trace);
        }
    }

    /// Records the route of the received frame.
    #[inline]
    pub fn routed(&mut self, how: impl FnOnce() -> Routing) {
        self.note(|trace| how().apply(trace));
    }

    /// Records that the received frame is dropped.
    #[inline]
    pub fn dropped(&mut self, reason: DropReason) {
        self.note(|trace| trace.verdict = Verdict::Dropped(reason));
    }

    /// Records that the filter has dropped the frame at `position` on the fast path.
    #[inline]
    pub fn dropped_at(&mut self, position: usize, reason: DropReason) {
        if let Some((trace, _)) = self.arrivals.get_mut(position) {
            trace.verdict = Verdict::Dropped(reason);
        }
    }

    /// Records a decision of the filter about the frame at `position` on the fast path.
    #[inline]
    pub fn filtered_at(
        &mut self,
        position: usize,
        generation: u32,
        hook: Hook,
        decision: Decision,
    ) {
        if let Some((trace, _)) = self.arrivals.get_mut(position) {
            trace.decisions.record(generation, hook, decision);
        }
    }

    /// Records decisions of the filter about the received frame.
    #[inline]
    pub fn filtered(&mut self, decisions: &Decisions) {
        self.note(|trace| trace.decisions.extend(*decisions));
    }

    /// Records the filter's decisions about the locally originated packet that is traced next.
    #[inline]
    pub fn filtered_own(&mut self, decisions: Decisions) {
        self.own_decisions = decisions;
    }

    /// Records that the received frame was delivered to a kernel interface.
    #[inline]
    pub fn passed_to_kernel(&mut self) {
        self.note(|trace| trace.mirrored = true);
    }

    /// Records the ICMPv6 error that the received frame triggered.
    #[inline]
    pub fn answered(&mut self, error: Error) {
        self.note(|trace| trace.error = Some(error));
    }

    /// Returns the trace of the received frame, for a copy of the frame to continue.
    #[inline]
    pub fn for_copy(&mut self) -> Option<PacketTrace> {
        let (trace, copied) = self.arrivals.get_mut(self.current?)?;
        *copied = true;
        Some(*trace)
    }

    /// Resumes the trace of a `held` fragment, which shares the route and the decisions of the
    /// received frame that has completed its packet.
    pub fn resume_fragment(&mut self, held: Option<PacketTrace>) -> Option<PacketTrace> {
        let (PacketTrace { began, arrived, packet, .. }, last) = (held?, self.for_copy()?);
        Some(PacketTrace { began, arrived, packet, ..last })
    }

    /// Finishes a trace from [`Self::for_copy`] whose packet is not transmitted.
    #[cold]
    pub fn finish_copy(&mut self, trace: PacketTrace) {
        if self.on {
            self.end(trace);
        }
    }

    /// Starts the trace of a locally originated packet that takes `route`.
    #[inline]
    pub fn own(&self, route: &ResolvedRoute) -> Option<PacketTrace> {
        self.on.then(|| self.blank(Origin::Local).by(route))
    }

    /// Resumes the trace of a frame that has waited for address resolution.
    #[inline]
    pub fn released(&self, origin: Origin, trace: Option<Box<PacketTrace>>) -> Option<PacketTrace> {
        let waited = |it: Box<PacketTrace>| PacketTrace { waited_until: Some(self.now), ..*it };
        self.on.then(|| trace.map_or(self.blank(origin), waited))
    }

    /// Sets the trace that the frames built from now on continue.
    #[inline]
    pub fn building(&mut self, trace: Option<PacketTrace>) {
        if self.on {
            self.outgoing = trace;
        }
    }

    fn built(&mut self, egress: InterfaceId, origin: Origin) -> PacketTrace {
        // The only forwarded frames that are built here are the segments of a GSO packet.
        let trace = self.outgoing.or_else(|| match origin {
            Origin::Transit => self.for_copy(),
            Origin::Local => None,
        });
        PacketTrace { egress: Some(egress), origin, ..trace.unwrap_or(self.blank(origin)) }
    }

    /// Records that a frame has been built and queued for transmission.
    #[inline]
    pub fn queued(&mut self, egress: InterfaceId, origin: Origin) {
        if self.on {
            let trace = self.built(egress, origin);
            self.departures.push(trace);
        }
    }

    /// Like [`Self::queued`], for a locally originated GSO packet.
    #[inline]
    pub fn queued_gso(&mut self, route: &ResolvedRoute) {
        self.departures.extend(self.own(route));
    }

    /// Records that there was no buffer for the frame of `length` bytes that `write` would have
    /// filled.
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

    /// Finishes the trace of a frame that was dropped before it reached a queue or a device.
    #[cold]
    pub fn unsent_frame(&mut self, trace: Option<PacketTrace>, frame: &[u8], reason: DropReason) {
        let Some(mut trace) = trace else { return };
        trace.packet = trace.packet.or_else(|| Summary::of_frame(frame));
        trace.verdict = Verdict::Dropped(reason);
        self.subscribers().show_unsent(self.now, &trace, frame);
        self.end(trace);
    }

    /// Finishes the trace of a local message that was dropped before it became a packet.
    #[inline]
    pub fn unsent_message(&mut self, header: ipv6::Header, message: &[u8], reason: DropReason) {
        if self.on {
            let (packet, verdict) =
                (Summary::of_message(header, message), Verdict::Dropped(reason));
            self.own_decisions = Decisions::default();
            self.end(PacketTrace { packet, verdict, ..self.blank(Origin::Local) });
        }
    }

    /// Finishes the trace of a locally originated packet that was looped back or dropped.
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

    /// Ends a batch. The forwarded frames are queued after all frames that were built during the
    /// batch.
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

    /// Records the frames that are about to be given to a device. `route` repeats the fast path's
    /// route lookup, and is called only for frames that a subscriber wants.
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
                && subscribers.would_receive(&trace)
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

    /// Finishes the traces of those frames. The device rejected the last `refused` of them.
    #[cold]
    pub fn left(&mut self, refused: usize) {
        let (subscribers, at, direction) = (self.subscribers(), self.now, Direction::Out);
        let (taken, mut copies) = (self.leaving.len().saturating_sub(refused), &self.copies[..]);
        for (position, (trace, copied)) in self.leaving.iter_mut().enumerate() {
            let (bytes, crosses) =
                (copies.split_off(..*copied).unwrap_or_default(), position < taken);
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

/// The route and the next hop of a forwarded packet.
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
