//! One worker's way for packets: the fast lane over a whole batch, then the slow lane for the rest.

mod fast_path;
mod gso;
mod icmp_input;
pub(crate) mod input;
mod local;

use std::{net::Ipv6Addr, ops::Deref, sync::Arc};

use fast_path::FastPath;

use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{Counters, DropReason, Origin},
    ip::{Egress, IpState, WorkerContext, WorkerState, forward, fragment, output},
    metadata::{Forward, RouteKey},
    transport::{Transport, TransportContext, jobs, tcp},
    wire::{checksum, ethernet},
};

/// The most frames in one batch.
pub const BATCH: usize = 64;

/// Told when each stage of a batch ends. Workers use `()`, which compiles to nothing.
pub trait Stopwatch {
    /// The stage called `stage` has just ended.
    fn lap(&mut self, stage: &'static str);
}

impl Stopwatch for () {
    #[inline]
    fn lap(&mut self, _: &'static str) {}
}

/// One worker's part of a [`Stack`].
pub struct Pipeline {
    fast: Box<FastPath>,
    slow: SlowPath,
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
    /// The pipeline of `worker`. Make one for each worker, and no more.
    pub(crate) fn new(transport: Arc<Transport>, worker: usize) -> Self {
        let (ip, state) = (transport.ip.clone(), WorkerState::new(&transport.ip, worker));
        Self { fast: Box::default(), slow: SlowPath { ip, transport, state, touched: Vec::new() } }
    }

    /// This worker's counters, in which its owner notes what the devices did with its frames.
    pub fn counters(&self) -> &Counters {
        &self.slow.ip.workers[self.slow.state.worker].counters
    }

    /// Takes up to [`BATCH`] frames from `ingress`, and says of each whether it is to be sent on.
    /// The others are done with.
    pub fn receive<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: InterfaceId,
        frames: &mut [F],
        egress: &mut dyn Egress,
    ) -> &[Option<Forward>] {
        self.receive_timed(now, ingress, frames, egress, &mut ())
    }

    /// [`Self::receive`], for a benchmark that times its stages.
    #[inline]
    pub fn receive_timed<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: InterfaceId,
        frames: &mut [F],
        egress: &mut dyn Egress,
        watch: &mut impl Stopwatch,
    ) -> &[Option<Forward>] {
        let (fast, mut cx) = (&mut self.fast, self.slow.context(now, egress));
        let (ip, interface) = (cx.ip, cx.ip.interface(ingress));
        let bytes = frames.iter_mut().map(|frame| frame.as_mut().len()).sum();
        cx.counters.received(ingress, frames.len(), bytes);
        cx.state.tracer.arrive(ingress, frames);
        if interface.has_offloaded_checksums() {
            let packets =
                frames.iter_mut().filter_map(|it| it.as_mut().get_mut(ethernet::HEADER..));
            packets.for_each(checksum::finish_offloaded);
        }

        let forwarded = fast.run(ip, &mut cx.state.routes, interface, frames, watch);

        for &(interface, neighbor) in &fast.to_probe {
            output::note_use(&mut cx, interface, neighbor);
        }
        for &(place, next_hop) in &fast.to_redirect {
            forward::redirect(&mut cx, ingress, frames[place].as_mut(), next_hop);
        }
        let verdicts = &mut fast.verdicts[..frames.len()];
        if forwarded < frames.len() {
            for (place, (frame, verdict)) in frames.iter_mut().zip(verdicts.iter_mut()).enumerate()
            {
                if verdict.is_none() {
                    cx.state.tracer.turn_to(place);
                    *verdict = input::receive(&mut cx, interface, frame.as_mut());
                }
            }
            tcp::flush(&mut cx);
        }
        cx.drain_mailbox();
        cx.state.tracer.finish(frames, verdicts);
        watch.lap("slow lane");
        verdicts
    }

    /// Like [`Self::receive`], for frames that hold [bundles](crate::wire::tcp::GsoPacket). One is
    /// sent on only to an interface that takes bundles.
    pub fn receive_gso<F: AsMut<[u8]>>(
        &mut self,
        now: Instant,
        ingress: InterfaceId,
        frames: &mut [F],
        segment_size: impl Fn(&F) -> u16,
        egress: &mut dyn Egress,
    ) -> &[Option<Forward>] {
        let (fast, mut cx) = (&mut self.fast, self.slow.context(now, egress));
        let ip = cx.ip;
        let verdicts = &mut fast.verdicts[..frames.len()];
        cx.state.tracer.arrive(ingress, frames);
        for (place, (frame, verdict)) in frames.iter_mut().zip(verdicts.iter_mut()).enumerate() {
            cx.state.tracer.turn_to(place);
            let (size, frame) = (segment_size(frame), frame.as_mut());
            cx.counters.received(ingress, 1, frame.len());
            *verdict = gso::receive(&mut cx, ip.interface(ingress), frame, size);
        }
        tcp::flush(&mut cx);
        cx.drain_mailbox();
        cx.state.tracer.finish(frames, verdicts);
        verdicts
    }

    /// Has `transmit` give `frames` to an interface's device, and tells those who watch. It says
    /// how many the device did not take, and so does this.
    #[inline]
    pub fn transmit_traced<F: Deref<Target = [u8]>>(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        frames: &mut Vec<F>,
        transmit: impl FnOnce(&mut Vec<F>) -> usize,
    ) -> usize {
        let SlowPath { ip, state: WorkerState { tracer, routes, .. }, .. } = &mut self.slow;
        if !tracer.is_on() {
            return transmit(frames);
        }
        tracer.leave(interface, origin, frames, |ingress, packet| {
            forward::routing(ip, ingress, packet, routes.lookup_one(packet.destination()))
        });
        let refused = transmit(frames);
        tracer.left(interface, refused);
        refused
    }

    /// When [`Self::poll`] is next needed.
    pub fn deadline(&self) -> Instant {
        let SlowPath { ip, transport, state, .. } = &self.slow;
        let worker = state.worker;
        if ip.shared.mailboxes[worker].has_frames()
            || transport.jobs[worker].are_waiting()
            || !state.loopback.is_empty()
        {
            return Instant::START;
        }
        let links = ip.interfaces.with_removed().map(|interface| interface.deadline());
        links.fold(ip.reassembler.deadline().min(transport.connections.deadline()), Instant::min)
    }

    /// Does a bounded share of the work that is due.
    pub fn poll(&mut self, now: Instant, egress: &mut dyn Egress) {
        let mut cx = self.slow.context(now, egress);
        for interface in cx.ip.interfaces.with_removed().filter(|it| it.deadline() <= now) {
            cx.with_link(interface.id, |link| link.expire());
        }
        fragment::expire(&mut cx);
        tcp::expire(&mut cx);
        jobs::work(&mut cx);
        local::deliver_loopback(&mut cx);
        cx.drain_mailbox();
    }

    /// Sends an upper-layer `message` of the node's own, and sets its checksum. Without a `source`,
    /// one is chosen. `zone` is the interface for a link-local or multicast address.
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

    /// Says goodbye: resets the connections and sends the final Router Advertisements. Every
    /// worker may call it; the first does the work. While it returns true, transmit and call again.
    pub fn shut_down(&mut self, now: Instant, egress: &mut dyn Egress) -> bool {
        let mut cx = self.slow.context(now, egress);
        if tcp::abort_some(&mut cx) {
            return true;
        }
        for interface in cx.ip.interfaces.iter() {
            cx.with_link(interface.id, |link| link.nd.advertiser.stop(&mut link.cx));
        }
        false
    }
}

/// The addressing of a message for [`Pipeline::send`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Envelope {
    pub source: Option<Ipv6Addr>,
    pub destination: Ipv6Addr,
    pub zone: Option<InterfaceId>,
    pub protocol: u8,
}
