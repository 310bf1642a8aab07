//! A worker's ports and frames, and the frames that wait to be transmitted on each port.

use sixhop_drivers::{BATCH, Frame, Pool, Port};
use sixhop_proto::{
    Egress, Forward, Pipeline,
    config::{InterfaceId, MAX_INTERFACES},
    counters::{DropReason, Origin},
};

pub(super) struct TxQueues {
    pub pool: Pool,
    queues: Vec<TxQueue>,
    /// The interfaces that have frames waiting.
    waiting: Vec<InterfaceId>,
}

struct TxQueue {
    port: Box<dyn Port>,
    supports_gso: bool,
    local: Vec<Frame>,
    transit: Vec<Frame>,
}

impl TxQueue {
    fn new(port: Box<dyn Port>) -> Self {
        let list = || Vec::with_capacity(4 * BATCH);
        Self { supports_gso: port.supports_gso(), port, local: list(), transit: list() }
    }
}

/// The port of an interface that has no device.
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
    pub fn new(pool: Pool, ports: Vec<Box<dyn Port>>) -> Self {
        let queues = ports.into_iter().map(TxQueue::new).collect();
        Self { pool, waiting: Vec::with_capacity(MAX_INTERFACES), queues }
    }

    /// Makes room for interfaces with ids below `count`.
    pub fn reserve(&mut self, count: usize) {
        self.queues.extend((self.len()..count).map(|_| TxQueue::new(Box::new(NoPort))));
    }

    /// Gives an interface another port, or none, and returns the one that it had.
    pub fn exchange(&mut self, id: InterfaceId, port: Option<Box<dyn Port>>) -> Box<dyn Port> {
        let (queue, port) = (&mut self.queues[id.index()], port.unwrap_or(Box::new(NoPort)));
        queue.supports_gso = port.supports_gso();
        std::mem::replace(&mut queue.port, port)
    }

    pub fn len(&self) -> usize {
        self.queues.len()
    }

    pub fn ports(&self) -> impl Iterator<Item = &dyn Port> {
        self.queues.iter().map(|queue| &*queue.port)
    }

    #[inline]
    pub fn receive(&mut self, interface: InterfaceId, frames: &mut Vec<Frame>) -> usize {
        self.queues[interface.index()].port.receive(&mut self.pool, frames)
    }

    #[inline]
    fn list(&mut self, interface: InterfaceId, origin: Origin) -> &mut Vec<Frame> {
        let queue = &mut self.queues[interface.index()];
        if queue.local.is_empty() && queue.transit.is_empty() {
            self.waiting.push(interface);
        }
        match origin {
            Origin::Local => &mut queue.local,
            Origin::Transit => &mut queue.transit,
        }
    }

    /// Puts a new frame before a port.
    fn queue(&mut self, to: InterfaceId, origin: Origin, length: usize) -> Option<&mut Frame> {
        let frame = self.pool.take(length)?;
        let list = self.list(to, origin);
        list.push(frame);
        list.last_mut()
    }

    /// Puts each frame that has a verdict before its port, or back in the pool.
    #[inline]
    pub fn dispatch(&mut self, frames: &mut Vec<Frame>, verdicts: &[Option<Forward>]) {
        for (mut frame, verdict) in frames.drain(..verdicts.len()).zip(verdicts) {
            match verdict {
                Some(Forward { interface, length }) => {
                    frame.set_len(*length as usize);
                    self.list(*interface, Origin::Transit).push(frame);
                }
                None => self.pool.give(frame),
            }
        }
    }

    pub fn transmit(&mut self, pipeline: &mut Pipeline) {
        for interface in self.waiting.drain(..) {
            let TxQueue { port, local, transit, .. } = &mut self.queues[interface.index()];
            for (origin, frames) in [(Origin::Local, local), (Origin::Transit, transit)] {
                if frames.is_empty() {
                    continue;
                }
                let (count, bytes) =
                    (frames.len(), frames.iter().map(|it| it.len()).sum::<usize>());
                let transmit = |frames: &mut _| port.transmit(&mut self.pool, frames);
                let dropped = pipeline.transmit_traced(|_| interface, origin, frames, transmit);
                let counters = pipeline.counters();
                // A port says how many it dropped but not which, so their bytes are an estimate.
                counters.traffic().sent(
                    interface,
                    origin,
                    count - dropped,
                    bytes - bytes * dropped / count,
                );
                if dropped > 0 {
                    counters.dropped(origin, DropReason::TransmitFull, dropped);
                }
            }
        }
    }

    pub fn housekeeping(&mut self) {
        self.queues.iter_mut().for_each(|queue| queue.port.housekeeping(&mut self.pool));
    }

    /// Empties the receive side of a node that has stopped. `frames` is scratch space.
    pub fn discard_received(&mut self, frames: &mut Vec<Frame>) {
        for queue in &mut self.queues {
            queue.port.receive(&mut self.pool, frames);
            self.pool.give_all(frames);
        }
    }

    /// Closes the ports, and says how many frames did not come back to the pool.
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
        self.queue(interface, origin, length).map(|frame| &mut frame[..])
    }

    #[inline]
    fn supports_gso(&self, interface: InterfaceId) -> bool {
        self.queues[interface.index()].supports_gso
    }

    fn gso(&mut self, interface: InterfaceId, length: usize, size: u16) -> Option<&mut [u8]> {
        if !self.supports_gso(interface) {
            return None;
        }
        let frame = self.queue(interface, Origin::Local, length)?;
        frame.set_segment_size(size);
        Some(frame)
    }
}
