//! A worker's ports and frames, and the frames that wait to be transmitted on each port.

use sixhop_drivers::{BATCH, Frame, Pool, Port};
use sixhop_proto::{
    Egress, Forward, Pipeline,
    config::{InterfaceId, MAX_INTERFACES},
    counters::{DropReason, Origin},
};

pub(super) struct Outlets {
    pub pool: Pool,
    outlets: Vec<Outlet>,
    /// The interfaces that have frames waiting.
    waiting: Vec<InterfaceId>,
}

struct Outlet {
    port: Box<dyn Port>,
    supports_gso: bool,
    own: Vec<Frame>,
    transit: Vec<Frame>,
}

impl Outlet {
    fn new(port: Box<dyn Port>) -> Self {
        let list = || Vec::with_capacity(4 * BATCH);
        Self { supports_gso: port.supports_gso(), port, own: list(), transit: list() }
    }
}

/// The port of an interface that has no device.
struct Vacant;

impl Port for Vacant {
    fn receive(&mut self, _: &mut Pool, _: &mut Vec<Frame>) -> usize {
        0
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        pool.give_all(frames)
    }
}

impl Outlets {
    pub fn new(pool: Pool, ports: Vec<Box<dyn Port>>) -> Self {
        let outlets = ports.into_iter().map(Outlet::new).collect();
        Self { pool, waiting: Vec::with_capacity(MAX_INTERFACES), outlets }
    }

    /// Makes room for interfaces with ids below `count`.
    pub fn make_room(&mut self, count: usize) {
        self.outlets.extend((self.len()..count).map(|_| Outlet::new(Box::new(Vacant))));
    }

    /// Gives an interface another port, or none, and returns the one that it had.
    pub fn exchange(&mut self, id: InterfaceId, port: Option<Box<dyn Port>>) -> Box<dyn Port> {
        let (outlet, port) = (&mut self.outlets[id.index()], port.unwrap_or(Box::new(Vacant)));
        outlet.supports_gso = port.supports_gso();
        std::mem::replace(&mut outlet.port, port)
    }

    pub fn len(&self) -> usize {
        self.outlets.len()
    }

    pub fn ports(&self) -> impl Iterator<Item = &dyn Port> {
        self.outlets.iter().map(|outlet| &*outlet.port)
    }

    #[inline]
    pub fn receive(&mut self, interface: InterfaceId, frames: &mut Vec<Frame>) -> usize {
        self.outlets[interface.index()].port.receive(&mut self.pool, frames)
    }

    #[inline]
    fn list(&mut self, interface: InterfaceId, origin: Origin) -> &mut Vec<Frame> {
        let outlet = &mut self.outlets[interface.index()];
        if outlet.own.is_empty() && outlet.transit.is_empty() {
            self.waiting.push(interface);
        }
        match origin {
            Origin::Local => &mut outlet.own,
            Origin::Transit => &mut outlet.transit,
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
    pub fn sort(&mut self, frames: &mut Vec<Frame>, verdicts: &[Option<Forward>]) {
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
            let Outlet { port, own, transit, .. } = &mut self.outlets[interface.index()];
            for (origin, frames) in [(Origin::Local, own), (Origin::Transit, transit)] {
                if frames.is_empty() {
                    continue;
                }
                let (count, bytes) =
                    (frames.len(), frames.iter().map(|it| it.len()).sum::<usize>());
                let transmit = |frames: &mut _| port.transmit(&mut self.pool, frames);
                let dropped = pipeline.transmit_traced(interface, origin, frames, transmit);
                let counters = pipeline.counters();
                // A port says how many it dropped but not which, so their bytes are an estimate.
                counters.sent(interface, origin, count - dropped, bytes - bytes * dropped / count);
                if dropped > 0 {
                    counters.dropped(origin, DropReason::TransmitFull, dropped);
                }
            }
        }
    }

    pub fn housekeeping(&mut self) {
        self.outlets.iter_mut().for_each(|outlet| outlet.port.housekeeping(&mut self.pool));
    }

    /// Empties the receive side of a node that has stopped. `frames` is scratch space.
    pub fn discard_arrivals(&mut self, frames: &mut Vec<Frame>) {
        for outlet in &mut self.outlets {
            outlet.port.receive(&mut self.pool, frames);
            self.pool.give_all(frames);
        }
    }

    /// Closes the ports, and says how many frames did not come back to the pool.
    pub fn close(mut self) -> usize {
        self.outlets.drain(..).for_each(|outlet| outlet.port.close(&mut self.pool));
        self.pool.in_use()
    }
}

impl Egress for Outlets {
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
        self.outlets[interface.index()].supports_gso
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
