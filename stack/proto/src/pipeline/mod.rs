//! A worker's packet processing: the fast path over a whole batch, then the slow path for the frames
//! that the fast path has left.

mod fast_path;
mod fast_path_uplinks;
mod filter_batch;
mod filter_fragments;
mod filter_hooks;
mod filter_input;
mod gso;
mod icmp_input;
pub(crate) mod input;
mod local;
mod mask;
mod policing;

use std::{net::Ipv6Addr, ops::Deref, sync::Arc};

use fast_path::FastPath;
use filter_batch::{BatchFilter, Progress};
use policing::Policing;

use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{Counters, DropReason, Origin},
    ip::{Egress, IpState, WorkerContext, WorkerState, filter, forward, fragment, output},
    metadata::{Forward, Ingress, RouteKey},
    transport::{Transport, TransportContext, jobs, tcp},
    wire::{checksum, ethernet},
};

/// The most frames in one batch.
pub const BATCH: usize = 64;
/// The most interfaces whose timers run between two batches.
const INTERFACES_AT_ONCE: usize = 32;

/// Is called at the end of each stage of a batch. Workers use `()`, which compiles to nothing.
pub trait Stopwatch {
    /// The stage called `stage` has just ended.
    fn lap(&mut self, stage: &'static str);
}

impl Stopwatch for () {
    #[inline]
    fn lap(&mut self, _: &'static str) {}
}

/// One worker's access to a [`Stack`](crate::Stack). It processes received frames and runs timers.
pub struct Pipeline {
    fast: Box<FastPath>,
    /// The filter's state for one batch, once the filter has been on.
    filtered: Option<Box<Progress>>,
    policing: Box<Policing>,
    slow: SlowPath,
    /// The number of interface slots that [`Self::shut_down`] has handled.
    stopped_slots: usize,
}

/// The shared state and the worker's own state from which each batch's context is made.
struct SlowPath {
    ip: Arc<IpState>,
    transport: Arc<Transport>,
    state: WorkerState,
    touched: Vec<Arc<tcp::Shared>>,
}

impl SlowPath {
    #[inline]
    fn context<'a>(&'a mut self, now: Instant, egress: &'a mut dyn Egress) -> TransportContext<'a> {
        let worker = WorkerContext::new(&self.ip, &mut self.state, now, egress);
        TransportContext { worker, transport: &self.transport, touched: &mut self.touched }
    }
}

impl Pipeline {
    /// Returns the pipeline of `worker`. Each worker must have exactly one.
    pub(crate) fn new(transport: Arc<Transport>, worker: usize) -> Self {
        let (ip, state) = (transport.ip.clone(), WorkerState::new(&transport.ip, worker));
        Self {
            fast: Box::default(),
            filtered: None,
            policing: Box::default(),
            slow: SlowPath { ip, transport, state, touched: Vec::new() },
            stopped_slots: 0,
        }
    }

    /// Returns this worker's counters. The caller records transmitted frames in them.
    pub fn counters(&self) -> &Counters {
        &self.slow.ip.workers[self.slow.state.worker].counters
    }

    /// Processes up to [`BATCH`] received frames, whose VLAN tags have been removed. Returns a
    /// verdict for each: where to transmit it, or `None` if its buffer can be freed.
    pub fn receive<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: impl Ingress,
        frames: &mut [F],
        egress: &mut dyn Egress,
    ) -> &[Option<Forward>] {
        self.receive_timed(now, ingress, frames, egress, &mut ())
    }

    /// Like [`Self::receive`], for a benchmark that times each stage.
    #[inline]
    pub fn receive_timed<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: impl Ingress,
        frames: &mut [F],
        egress: &mut dyn Egress,
        watch: &mut impl Stopwatch,
    ) -> &[Option<Forward>] {
        let (fast, mut cx) = (&mut self.fast, self.slow.context(now, egress));
        let ip = cx.ip;
        count_received(cx.counters, ingress, frames);
        cx.state.tracer.arrive(ingress, frames);
        let mut interfaces = (0..frames.len()).map(|position| ingress.at(position).interface);
        let on_this_device = interfaces.find(|id| *id != InterfaceId::NONE);
        if on_this_device.is_some_and(|id| ip.interface(id).has_offloaded_checksums()) {
            let packets =
                frames.iter_mut().filter_map(|it| it.as_mut().get_mut(ethernet::HEADER..));
            packets.for_each(checksum::finish_offloaded);
        }

        let (counters, WorkerState { routes, filter, tracer, .. }) =
            (cx.counters, &mut *cx.worker.state);
        let mut progress = filter.is_on().then(|| &mut **self.filtered.get_or_insert_default());
        let filter = filter.hooks(ip, now).zip(progress.as_deref_mut());
        let filter = filter.map(|(hooks, it)| BatchFilter::new(hooks, it, tracer, counters));
        let forwarded = fast.run(ip, routes, ingress, frames, filter, watch);
        cx.state.policer.note_batch(now, frames.len() == BATCH, forwarded > 0);

        for &(interface, neighbor) in &fast.to_probe {
            output::note_use(&mut cx, interface, neighbor);
        }
        for &(position, next_hop) in &fast.to_redirect {
            forward::redirect(
                &mut cx,
                ingress.at(position).interface,
                frames[position].as_mut(),
                next_hop,
            );
        }
        let verdicts = &mut fast.verdicts[..frames.len()];
        if let Some(progress) = progress.filter(|_| forwarded < frames.len()) {
            progress.finish(&mut cx, ingress, frames, verdicts);
        } else if forwarded < frames.len() {
            let pending =
                verdicts.iter().rev().fold(0, |bits, it| bits << 1 | u64::from(it.is_none()));
            let policed = self.policing.check_batch(&mut cx, ingress, frames, pending);
            for position in mask::indexes(pending) {
                cx.state.tracer.select_frame(position);
                if let Some(reason) = policed[position] {
                    cx.drop_received(reason);
                    continue;
                }
                let interface = ip.interface(ingress.at(position).interface);
                verdicts[position] = input::receive(&mut cx, interface, frames[position].as_mut());
            }
            tcp::flush(&mut cx);
        }
        cx.drain_mailbox();
        cx.state.tracer.finish(frames, verdicts);
        watch.lap("slow path");
        verdicts
    }

    /// Like [`Self::receive`], for frames that hold [GSO packets](crate::wire::tcp::GsoPacket). A GSO
    /// packet is forwarded whole only if the egress device supports GSO.
    pub fn receive_gso<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: impl Ingress,
        frames: &mut [F],
        segment_size: impl Fn(&F) -> u16,
        egress: &mut dyn Egress,
    ) -> &[Option<Forward>] {
        let (fast, mut cx) = (&mut self.fast, self.slow.context(now, egress));
        let ip = cx.ip;
        let verdicts = &mut fast.verdicts[..frames.len()];
        cx.state.tracer.arrive(ingress, frames);
        for (position, (frame, verdict)) in frames.iter_mut().zip(verdicts.iter_mut()).enumerate() {
            cx.state.tracer.select_frame(position);
            let (size, frame) = (segment_size(frame), frame.as_mut());
            let ingress = ingress.at(position).interface;
            cx.counters.traffic().received(ingress, 1, frame.len());
            *verdict = gso::receive(&mut cx, ip.interface(ingress), frame, size);
        }
        tcp::flush(&mut cx);
        cx.drain_mailbox();
        cx.state.tracer.finish(frames, verdicts);
        verdicts
    }

    /// Calls `transmit` and records the frames for trace and capture. `egress_at` returns the
    /// interface of the frame at a position. `transmit` returns the number of frames that the device
    /// rejected, and so does this method.
    #[inline]
    pub fn transmit_traced<F: Deref<Target = [u8]>>(
        &mut self,
        egress_at: impl Fn(usize) -> InterfaceId,
        origin: Origin,
        frames: &mut Vec<F>,
        transmit: impl FnOnce(&mut Vec<F>) -> usize,
    ) -> usize {
        let SlowPath { ip, state: WorkerState { tracer, routes, .. }, .. } = &mut self.slow;
        if !tracer.is_on() {
            return transmit(frames);
        }
        tracer.leave(egress_at, origin, frames, |ingress, packet| {
            forward::routing(ip, ingress, packet, routes)
        });
        let refused = transmit(frames);
        tracer.left(refused);
        refused
    }

    /// Returns when [`Self::poll`] must next be called.
    pub fn deadline(&self) -> Instant {
        let SlowPath { ip, transport, state, .. } = &self.slow;
        let worker = state.worker;
        if ip.shared.mailboxes[worker].has_frames()
            || transport.jobs[worker].are_waiting()
            || !state.loopback.is_empty()
        {
            return Instant::START;
        }
        let timers = ip
            .interfaces
            .deadline()
            .min(ip.reassembler.deadline())
            .min(ip.held_fragments.deadline());
        timers.min(transport.connections.deadline()).min(state.filter.deadline(ip))
    }

    /// Does a bounded amount of the work that is due.
    pub fn poll(&mut self, now: Instant, egress: &mut dyn Egress) {
        let mut cx = self.slow.context(now, egress);
        for interface in cx.ip.interfaces.due(now, INTERFACES_AT_ONCE) {
            cx.with_link(interface, |link| link.expire());
        }
        fragment::expire(&mut cx);
        fragment::defrag::expire(&mut cx);
        filter::expire(&mut cx);
        tcp::expire(&mut cx);
        jobs::work(&mut cx);
        local::deliver_loopback(&mut cx);
        cx.drain_mailbox();
    }

    /// Sets the checksum of a locally originated upper-layer `message` and sends it.
    pub fn send(
        &mut self,
        now: Instant,
        envelope: Envelope,
        message: &mut [u8],
        egress: &mut dyn Egress,
    ) -> Result<(), DropReason> {
        let Envelope { source, destination, zone, protocol } = envelope;
        let mut cx = self.slow.context(now, egress);
        output::send(&mut cx, RouteKey { source, destination, zone }, protocol, message)
    }

    /// Resets the TCP connections and sends the final Router Advertisements (RFC 4861 §6.2.5). Every
    /// worker may call it. While it returns true, transmit the queued frames and call it again.
    pub fn shut_down(&mut self, now: Instant, egress: &mut dyn Egress) -> bool {
        let mut cx = self.slow.context(now, egress);
        if tcp::abort_some(&mut cx) {
            return true;
        }
        let (interfaces, first) = (&cx.ip.interfaces, self.stopped_slots);
        self.stopped_slots = interfaces.occupied().min(first + INTERFACES_AT_ONCE);
        for interface in (first..self.stopped_slots).filter_map(|slot| interfaces.in_slot(slot)) {
            cx.with_link(interface.id(), |link| link.nd.advertiser.stop(&mut link.cx));
        }
        self.stopped_slots < interfaces.occupied()
    }
}

#[inline]
fn count_received<F: AsMut<[u8]>>(counters: &Counters, ingress: impl Ingress, frames: &mut [F]) {
    let (traffic, count) = (counters.traffic(), frames.len());
    let lengths = frames.iter_mut().map(|frame| frame.as_mut().len());
    match ingress.uniform() {
        Some(interface) => traffic.received(interface, count, lengths.sum()),
        None => lengths.enumerate().for_each(|(position, length)| {
            traffic.received(ingress.at(position).interface, 1, length);
        }),
    }
}

/// The addressing of a message for [`Pipeline::send`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Envelope {
    /// Without a source, source address selection chooses one.
    pub source: Option<Ipv6Addr>,
    pub destination: Ipv6Addr,
    /// The interface for a link-local or multicast destination.
    pub zone: Option<InterfaceId>,
    pub protocol: u8,
}
