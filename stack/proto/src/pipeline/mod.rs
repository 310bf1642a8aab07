//! One worker's way for packets: the fast lane over a whole batch, then the slow lane for the rest.

mod fast;
pub(crate) mod forward;
mod gso;
pub(crate) mod input;
mod lane;
mod local;
pub(crate) mod loopback;
pub(crate) mod output;

use std::{net::Ipv6Addr, ops::Deref, sync::Arc};

use fast::FastLane;
use lane::LaneState;
pub(crate) use lane::{Arrival, Lane};
pub(crate) use local::Delivery;

use crate::{
    Stack,
    config::InterfaceId,
    counters::{Counters, DropReason, Origin},
    fragment,
    nd::next_hop::Query,
    time::Instant,
    transport::{jobs, tcp},
    wire::{checksum, ethernet},
};

/// The most frames in one batch.
pub const BATCH: usize = 64;

/// Where the pipeline puts the frames that it makes or has held back.
///
/// They must leave before the frames of the current batch, so that flows keep their order.
pub trait Egress {
    /// Queues a frame of `length` bytes, and gives it to be filled. `None` if there is no buffer.
    fn frame(&mut self, interface: InterfaceId, origin: Origin, length: usize)
    -> Option<&mut [u8]>;

    /// Whether an interface's device cuts [bundles](crate::wire::tcp::GsoPacket) itself.
    fn supports_gso(&self, _interface: InterfaceId) -> bool {
        false
    }

    /// Like [`Self::frame`], for a bundle of the node's own. `None` also if the device takes none.
    fn gso(
        &mut self,
        _interface: InterfaceId,
        _length: usize,
        _segment_size: u16,
    ) -> Option<&mut [u8]> {
        None
    }
}

/// Says that a received frame has been rewritten in place, and is to be sent on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Forward {
    /// Where to send it.
    pub interface: InterfaceId,
    /// Its length without padding.
    pub length: u32,
}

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
    stack: Arc<Stack>,
    fast: Box<FastLane>,
    state: LaneState,
}

impl Pipeline {
    /// The pipeline of `worker`. Make one for each worker, and no more.
    pub fn new(stack: Arc<Stack>, worker: usize) -> Self {
        Self { fast: Box::default(), state: LaneState::new(&stack, worker), stack }
    }

    /// This worker's counters, in which its owner notes what the devices did with its frames.
    pub fn counters(&self) -> &Counters {
        &self.stack.workers[self.state.worker].counters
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
        let Self { stack, fast, state } = self;
        let interface = stack.interface(ingress);
        let mut lane = Lane::new(stack, state, now, egress);
        let bytes = frames.iter_mut().map(|frame| frame.as_mut().len()).sum();
        lane.counters.received(ingress, frames.len(), bytes);
        lane.state.witness.arrive(ingress, frames);
        if interface.has_offloaded_checksums() {
            let packets =
                frames.iter_mut().filter_map(|it| it.as_mut().get_mut(ethernet::HEADER..));
            packets.for_each(checksum::finish_offloaded);
        }

        let forwarded = fast.run(stack, &mut lane.state.routes, interface, frames, watch);

        for &(interface, neighbor) in &fast.to_probe {
            output::note_use(&mut lane, interface, neighbor);
        }
        for &(place, next_hop) in &fast.to_redirect {
            forward::redirect(&mut lane, ingress, frames[place].as_mut(), next_hop);
        }
        let verdicts = &mut fast.verdicts[..frames.len()];
        if forwarded < frames.len() {
            for (place, (frame, verdict)) in frames.iter_mut().zip(verdicts.iter_mut()).enumerate()
            {
                if verdict.is_none() {
                    lane.state.witness.turn_to(place);
                    *verdict = input::receive(&mut lane, interface, frame.as_mut());
                }
            }
            tcp::flush(&mut lane);
        }
        lane.collect_mail();
        lane.state.witness.finish(frames, verdicts);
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
        let Self { stack, fast, state } = self;
        let mut lane = Lane::new(stack, state, now, egress);
        let verdicts = &mut fast.verdicts[..frames.len()];
        lane.state.witness.arrive(ingress, frames);
        for (place, (frame, verdict)) in frames.iter_mut().zip(verdicts.iter_mut()).enumerate() {
            lane.state.witness.turn_to(place);
            let (size, frame) = (segment_size(frame), frame.as_mut());
            lane.counters.received(ingress, 1, frame.len());
            *verdict = gso::receive(&mut lane, stack.interface(ingress), frame, size);
        }
        tcp::flush(&mut lane);
        lane.collect_mail();
        lane.state.witness.finish(frames, verdicts);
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
        let Self { stack, state: LaneState { witness, routes, .. }, .. } = self;
        if !witness.is_on() {
            return transmit(frames);
        }
        witness.leave(interface, origin, frames, |ingress, packet| {
            forward::routing(stack, ingress, packet, routes.lookup_one(packet.destination()))
        });
        let refused = transmit(frames);
        witness.left(interface, refused);
        refused
    }

    /// When [`Self::poll`] is next needed.
    pub fn deadline(&self) -> Instant {
        let (stack, worker) = (&*self.stack, self.state.worker);
        if stack.signals.mailboxes[worker].has_mail()
            || stack.transport.jobs[worker].are_waiting()
            || !self.state.loopback.is_empty()
        {
            return Instant::START;
        }
        let links = stack.interfaces.with_removed().map(|interface| interface.deadline());
        links.fold(
            stack.reassembler.deadline().min(stack.transport.connections.deadline()),
            Instant::min,
        )
    }

    /// Does a bounded share of the work that is due.
    pub fn poll(&mut self, now: Instant, egress: &mut dyn Egress) {
        let mut lane = Lane::new(&self.stack, &mut self.state, now, egress);
        for interface in self.stack.interfaces.with_removed().filter(|it| it.deadline() <= now) {
            lane.with_link(interface.id, |link| link.expire());
        }
        fragment::expire(&mut lane);
        tcp::expire(&mut lane);
        jobs::work(&mut lane);
        loopback::deliver(&mut lane);
        lane.collect_mail();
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
        let mut lane = Lane::new(&self.stack, &mut self.state, now, egress);
        output::send(&mut lane, Query { source, destination, zone }, protocol, message)
    }

    /// Says goodbye: resets the connections and sends the final Router Advertisements. Every
    /// worker may call it; the first does the work. While it returns true, transmit and call again.
    pub fn shut_down(&mut self, now: Instant, egress: &mut dyn Egress) -> bool {
        let mut lane = Lane::new(&self.stack, &mut self.state, now, egress);
        if tcp::abort_some(&mut lane) {
            return true;
        }
        for interface in self.stack.interfaces.iter() {
            lane.with_link(interface.id, |link| link.advertiser.stop(&mut link.cx));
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
