//! One worker's queues on one device.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use rustix::thread::{MembarrierCommand, membarrier};

use super::counters::{PortCounters, Sockets};
use super::packet_socket::PacketReceiver;
use super::receiver::{Chain, Receiver};
use super::transmitter::Transmitter;
use crate::port::ring::{Consumer, Producer};
use crate::xdp::program::Maps;
use crate::{BATCH, Frame, Pending, Pool, Port, ReleasedFrames};

/// How a worker's frames reach the device.
pub(in crate::xdp) enum TransmitPath {
    /// Through its own first queue, along with the frames of workers that have no queue.
    Queue { transmitter: Box<Transmitter>, inboxes: Vec<Consumer>, handed: Vec<Frame> },
    /// Through a worker that has a queue.
    HandOff { outbox: Producer, longest: usize },
}

/// A worker's port on an AF_XDP device.
pub(in crate::xdp) struct XdpPort {
    pub receivers: Vec<Receiver>,
    /// The index of the receiver that was read first last time.
    pub first: usize,
    /// Used in place of `receivers` on some devices in generic mode.
    pub packet_receiver: Option<Box<PacketReceiver>>,
    pub transmit_path: TransmitPath,
    pub maps: Arc<Maps>,
    pub counters: Arc<PortCounters>,
    /// Lets the device read the sockets' statistics for as long as the port lives.
    pub _monitored: Arc<Sockets>,
}

impl Port for XdpPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let before = frames.len();
        // The queues take turns at being read first, so that none starves the others.
        self.first = if self.first + 1 < self.receivers.len() { self.first + 1 } else { 0 };
        let (later, sooner) = self.receivers.split_at_mut(self.first);
        for receiver in sooner.iter_mut().chain(later) {
            if frames.len() < BATCH {
                receiver.receive(pool, frames);
            }
        }
        if let Some(receiver) = &mut self.packet_receiver {
            receiver.receive(pool, frames);
        }
        frames.len() - before
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        match &mut self.transmit_path {
            _ if frames.is_empty() => 0,
            TransmitPath::Queue { transmitter, .. } => transmitter.transmit(pool, frames),
            TransmitPath::HandOff { outbox, longest } => outbox.transmit(pool, frames, *longest),
        }
    }

    fn housekeeping(&mut self, pool: &mut Pool) {
        if let TransmitPath::Queue { transmitter, inboxes, handed } = &mut self.transmit_path {
            for inbox in inboxes {
                let taken = inbox.drain(BATCH, |bytes| {
                    handed.extend(pool.copy(bytes));
                    true
                });
                if taken > 0 {
                    let uncopied = taken - handed.len();
                    self.counters
                        .transmit_dropped
                        .add(uncopied + transmitter.transmit(pool, handed));
                }
            }
            transmitter.housekeeping(pool);
        }
        self.receivers.iter_mut().for_each(|receiver| receiver.refill(pool));
    }

    fn pending(&self) -> Pending {
        let transmit = match &self.transmit_path {
            TransmitPath::Queue { inboxes, .. } if !inboxes.iter().all(Consumer::is_empty) => {
                Pending::Now
            }
            TransmitPath::Queue { transmitter, .. } => transmitter.pending(),
            TransmitPath::HandOff { .. } => Pending::Nothing,
        };
        let packets = self.packet_receiver.as_deref().map(PacketReceiver::pending);
        self.receivers.iter().map(Receiver::pending).chain(packets).fold(transmit, Pending::max)
    }

    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(BorrowedFd<'a>)) {
        self.receivers.iter().for_each(|receiver| each(receiver.socket()));
        self.packet_receiver.iter().for_each(|receiver| each(receiver.socket()));
    }

    fn held(&self) -> usize {
        let receiving: usize = self.receivers.iter().map(Receiver::held).sum();
        match &self.transmit_path {
            TransmitPath::Queue { transmitter, .. } => receiving + transmitter.in_flight.count(),
            TransmitPath::HandOff { .. } => receiving,
        }
    }

    fn release(self: Box<Self>) -> ReleasedFrames {
        // Closing a socket does not immediately stop the kernel from writing to its buffers. In copy
        // mode it has stopped once the socket has been out of the map for an RCU grace period, which
        // is what this barrier waits for.
        let unmapped = self.receivers.iter().all(|it| self.maps.sockets.remove(it.queue).is_ok());
        let stopped = unmapped && membarrier(MembarrierCommand::Global).is_ok();
        let (mut released, mut sockets) = (ReleasedFrames::default(), Vec::new());
        for receiver in self.receivers {
            sockets.push((receiver.socket().as_raw_fd(), receiver.in_flight));
            if let Chain::Gathering(frame) = receiver.chain {
                released.reusable.push(frame);
            }
        }
        if let TransmitPath::Queue { transmitter, .. } = self.transmit_path {
            sockets.push((transmitter.socket().as_raw_fd(), transmitter.in_flight));
        }
        if let Some((socket, in_flight)) = sockets.first() {
            in_flight.umem.release_queue(*socket);
        }
        for (_, in_flight) in sockets {
            let ReleasedFrames { reusable, unusable } = &mut released;
            let list = if stopped && !in_flight.umem.kind.zero_copy { reusable } else { unusable };
            // SAFETY: a frame that the kernel or the NIC may still use is never reused.
            list.extend(unsafe { in_flight.reclaim_all() });
        }
        released
    }
}
