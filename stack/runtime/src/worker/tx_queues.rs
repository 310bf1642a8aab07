//! A worker's ports, each with the frames that wait to be transmitted on it.

use std::sync::Arc;

use sixhop_drivers::{BATCH, Frame, Pool, Port};
use sixhop_proto::{
    Egress, Forward, Pipeline,
    config::InterfaceId,
    counters::{DropReason, Origin},
};

use super::port_map::{PortId, PortMap, TxTarget};

/// A worker's buffer pool and its ports, by [`PortId`].
pub(super) struct TxQueues {
    pub pool: Pool,
    map: Arc<PortMap>,
    queues: Vec<TxQueue>,
    /// The ports that have frames waiting.
    waiting: Vec<PortId>,
}

/// One port and its waiting frames. The frames get their VLAN tags when they are transmitted.
struct TxQueue {
    port: Box<dyn Port>,
    supports_gso: bool,
    is_waiting: bool,
    /// The port's interface, if that is untagged and the only one.
    sole_interface: Option<InterfaceId>,
    local: FrameList,
    transit: FrameList,
}

struct FrameList {
    frames: Vec<Frame>,
    /// The target and the untagged length of each frame. Empty on a port with a sole interface.
    targets: Vec<(TxTarget, u32)>,
}

impl TxQueue {
    fn new() -> Self {
        let list = || FrameList {
            frames: Vec::with_capacity(4 * BATCH),
            targets: Vec::with_capacity(4 * BATCH),
        };
        Self {
            port: Box::new(NoPort),
            supports_gso: false,
            is_waiting: false,
            sole_interface: None,
            local: list(),
            transit: list(),
        }
    }

    #[inline]
    fn push(&mut self, target: TxTarget, origin: Origin, frame: Frame) -> &mut Vec<Frame> {
        let list = match origin {
            Origin::Local => &mut self.local,
            Origin::Transit => &mut self.transit,
        };
        if self.sole_interface.is_none() {
            list.targets.push((target, frame.len() as u32));
        }
        list.frames.push(frame);
        &mut list.frames
    }

    #[inline]
    fn mark_waiting(&mut self, port: PortId, waiting: &mut Vec<PortId>) {
        if !self.is_waiting {
            self.is_waiting = true;
            waiting.push(port);
        }
    }

    /// Transmits the waiting frames. Locally originated ones go first, as [`Egress`] requires.
    fn transmit(&mut self, pool: &mut Pool, pipeline: &mut Pipeline) {
        self.is_waiting = false;
        for (origin, list) in
            [(Origin::Local, &mut self.local), (Origin::Transit, &mut self.transit)]
        {
            if list.frames.is_empty() {
                continue;
            }
            let transmit = |frames: &mut _| self.port.transmit(pool, frames);
            let dropped = match self.sole_interface {
                Some(interface) => list.transmit_untagged(interface, origin, pipeline, transmit),
                None => list.transmit_with_tags(origin, pipeline, transmit),
            };
            if dropped > 0 {
                pipeline.counters().dropped(origin, DropReason::TransmitFull, dropped);
            }
        }
    }
}

/// Both methods count the frames that `transmit` accepts, and return the number that it drops.
impl FrameList {
    fn transmit_untagged(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        pipeline: &mut Pipeline,
        transmit: impl FnOnce(&mut Vec<Frame>) -> usize,
    ) -> usize {
        let (count, bytes) =
            (self.frames.len(), self.frames.iter().map(|it| it.len()).sum::<usize>());
        let dropped = pipeline.transmit_traced(|_| interface, origin, &mut self.frames, transmit);
        // A port does not report which frames it dropped, so their bytes are an estimate.
        let (count, bytes) = (count - dropped, bytes - bytes * dropped / count);
        pipeline.counters().traffic().sent(interface, origin, count, bytes);
        dropped
    }

    fn transmit_with_tags(
        &mut self,
        origin: Origin,
        pipeline: &mut Pipeline,
        transmit: impl FnOnce(&mut Vec<Frame>) -> usize,
    ) -> usize {
        let Self { frames, targets } = self;
        let interface_at = |position: usize| targets[position].0.interface;
        let dropped = pipeline.transmit_traced(interface_at, origin, frames, |frames| {
            for (frame, (target, _)) in frames.iter_mut().zip(&*targets) {
                if target.vlan != 0 {
                    frame.insert_vlan_tag(target.vlan);
                }
            }
            transmit(frames)
        });
        // A full ring drops the last frames.
        let traffic = pipeline.counters().traffic();
        for (target, length) in &targets[..targets.len() - dropped] {
            traffic.sent(target.interface, origin, 1, *length as usize);
        }
        targets.clear();
        dropped
    }
}

/// Stands in for the port of a device that is closed.
struct NoPort;

impl Port for NoPort {
    fn receive(&mut self, _: &mut Pool, _: &mut Vec<Frame>) -> usize {
        0
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        pool.give_all(frames)
    }
}

impl TxQueues {
    /// `ports` get the first ids of [`PortId::all`].
    pub fn new(pool: Pool, ports: Vec<Box<dyn Port>>, map: Arc<PortMap>) -> Self {
        let mut queues = Self { pool, map, queues: vec![TxQueue::new()], waiting: Vec::new() };
        PortId::all().zip(ports).for_each(|(id, port)| _ = queues.exchange(id, Some(port)));
        queues
    }

    /// Installs or removes the port `id`, and returns the previous one.
    pub fn exchange(&mut self, id: PortId, port: Option<Box<dyn Port>>) -> Box<dyn Port> {
        self.queues.resize_with(self.queues.len().max(id.index() + 1), TxQueue::new);
        self.waiting.reserve(self.queues.len());
        let (queue, port) = (&mut self.queues[id.index()], port.unwrap_or(Box::new(NoPort)));
        queue.supports_gso = port.supports_gso();
        queue.sole_interface = self.map.interfaces(id).sole_interface();
        std::mem::replace(&mut queue.port, port)
    }

    /// Replaces the map, and returns the previous one. No frames may be waiting.
    pub fn set_map(&mut self, map: Arc<PortMap>) -> Arc<PortMap> {
        for (id, queue) in PortId::all().zip(&mut self.queues[1..]) {
            queue.sole_interface = map.interfaces(id).sole_interface();
        }
        std::mem::replace(&mut self.map, map)
    }

    pub fn map(&self) -> &PortMap {
        &self.map
    }

    pub fn port_ids(&self) -> impl Iterator<Item = PortId> + use<> {
        (1..self.queues.len() as u16).map(PortId)
    }

    pub fn ports(&self) -> impl Iterator<Item = &dyn Port> {
        self.queues.iter().map(|queue| &*queue.port)
    }

    #[inline]
    pub fn receive(&mut self, port: PortId, frames: &mut Vec<Frame>) -> usize {
        self.queues[port.index()].port.receive(&mut self.pool, frames)
    }

    #[inline]
    pub fn port_supports_gso(&self, port: PortId) -> bool {
        self.queues[port.index()].supports_gso
    }

    /// Takes a frame from the pool and queues it for `interface`.
    fn queue_new(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        length: usize,
    ) -> Option<&mut Frame> {
        let (frame, target) = (self.pool.take(length)?, self.map.target(interface));
        let queue = &mut self.queues[target.port.index()];
        queue.mark_waiting(target.port, &mut self.waiting);
        queue.push(target, origin, frame).last_mut()
    }

    /// Takes one frame for each verdict from `frames`, and queues it or returns it to the pool.
    #[inline]
    pub fn dispatch(&mut self, frames: &mut Vec<Frame>, verdicts: &[Option<Forward>]) {
        if frames.len() == verdicts.len() && self.dispatch_to_one_port(frames, verdicts) {
            return;
        }
        let (map, queues) = (&*self.map, &mut self.queues[..]);
        // Most frames leave through the same interface as the frame before.
        let mut target = TxTarget::NONE;
        for (mut frame, verdict) in frames.drain(..verdicts.len()).zip(verdicts) {
            let Some(Forward { interface, length }) = *verdict else {
                self.pool.give(frame);
                continue;
            };
            if interface != target.interface {
                target = map.target(interface);
                queues[target.port.index()].mark_waiting(target.port, &mut self.waiting);
            }
            frame.set_len(length as usize);
            queues[target.port.index()].push(target, Origin::Transit, frame);
        }
    }

    /// Queues a whole batch with one copy, if all of it leaves through one port. Otherwise returns
    /// false, and queues nothing.
    fn dispatch_to_one_port(
        &mut self,
        frames: &mut Vec<Frame>,
        verdicts: &[Option<Forward>],
    ) -> bool {
        let Some(Some(first)) = verdicts.first() else { return false };
        let (map, mut batch) = (&*self.map, frames.iter_mut().zip(verdicts));
        let port = map.target(first.interface).port;
        let queue = &mut self.queues[port.index()];
        let (targets, queued) = (&mut queue.transit.targets, queue.transit.frames.len());
        let is_one_port = match queue.sole_interface {
            Some(sole) => batch.all(|(frame, verdict)| {
                let verdict = verdict.filter(|it| it.interface == sole);
                verdict.map(|it| frame.set_len(it.length as usize)).is_some()
            }),
            None => batch.all(|(frame, verdict)| {
                let Some(Forward { interface, length }) = *verdict else { return false };
                let target = map.target(interface);
                frame.set_len(length as usize);
                targets.push((target, length));
                target.port == port
            }),
        };
        if is_one_port {
            queue.transit.frames.append(frames);
            queue.mark_waiting(port, &mut self.waiting);
        } else {
            targets.truncate(queued);
        }
        is_one_port
    }

    pub fn transmit(&mut self, pipeline: &mut Pipeline) {
        for port in self.waiting.drain(..) {
            self.queues[port.index()].transmit(&mut self.pool, pipeline);
        }
    }

    pub fn housekeeping(&mut self) {
        self.queues[1..].iter_mut().for_each(|queue| queue.port.housekeeping(&mut self.pool));
    }

    /// Discards the frames that arrive at a node that has stopped. `frames` is scratch space.
    pub fn discard_received(&mut self, frames: &mut Vec<Frame>) {
        for queue in &mut self.queues {
            queue.port.receive(&mut self.pool, frames);
            self.pool.give_all(frames);
        }
    }

    /// Closes the ports, and returns the number of frames that did not come back to the pool.
    pub fn close(mut self) -> usize {
        self.queues.drain(..).for_each(|queue| queue.port.close(&mut self.pool));
        self.pool.in_use()
    }
}

impl Egress for TxQueues {
    fn frame(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        length: usize,
    ) -> Option<&mut [u8]> {
        self.queue_new(interface, origin, length).map(|frame| &mut frame[..])
    }

    #[inline]
    fn supports_gso(&self, interface: InterfaceId) -> bool {
        self.port_supports_gso(self.map.target(interface).port)
    }

    fn gso(&mut self, interface: InterfaceId, length: usize, size: u16) -> Option<&mut [u8]> {
        if !self.supports_gso(interface) {
            return None;
        }
        let frame = self.queue_new(interface, Origin::Local, length)?;
        frame.set_segment_size(size);
        Some(frame)
    }
}
