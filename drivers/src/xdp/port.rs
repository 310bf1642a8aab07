//! One worker's queues on one device.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::thread::{MembarrierCommand, membarrier};

use super::receiver::Receiver;
use super::transmitter::Transmitter;
use crate::bpf::Map;
use crate::ring::{Consumer, Producer};
use crate::{BATCH, Frame, Leftovers, Pending, Pool, Port};

/// Where a worker's frames for a device go.
pub(super) enum Outlet {
    /// To its first queue, along with those of the workers that have none.
    Queue { transmitter: Box<Transmitter>, inboxes: Vec<Consumer>, handed: Vec<Frame> },
    /// To a worker that has a queue.
    HandOff { outbox: Producer, longest: usize },
}

pub(super) struct XdpPort {
    pub receivers: Vec<Receiver>,
    /// The receiver that was read first last time.
    pub first: usize,
    pub outlet: Outlet,
    /// The program's map.
    pub sockets: Arc<Map>,
    /// Frames that were lost after `transmit` had accepted them.
    pub dropped: Arc<AtomicU64>,
    /// Duplicates of the sockets, by which the device reads their statistics while we live.
    pub _watched: Arc<Vec<std::os::fd::OwnedFd>>,
}

impl Port for XdpPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let before = frames.len();
        // Each queue gets its turn to be first.
        self.first = if self.first + 1 < self.receivers.len() { self.first + 1 } else { 0 };
        let (later, sooner) = self.receivers.split_at_mut(self.first);
        for receiver in sooner.iter_mut().chain(later) {
            if frames.len() < BATCH {
                receiver.receive(pool, frames);
            }
        }
        frames.len() - before
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        match &mut self.outlet {
            _ if frames.is_empty() => 0,
            Outlet::Queue { transmitter, .. } => transmitter.transmit(pool, frames),
            Outlet::HandOff { outbox, longest } => outbox.transmit(pool, frames, *longest),
        }
    }

    fn housekeeping(&mut self, pool: &mut Pool) {
        if let Outlet::Queue { transmitter, inboxes, handed } = &mut self.outlet {
            let mut dropped = 0;
            for inbox in inboxes {
                let taken = inbox.drain(BATCH, |bytes| {
                    handed.extend(pool.copy(bytes));
                    true
                });
                if taken > 0 {
                    dropped += taken - handed.len();
                    dropped += transmitter.transmit(pool, handed);
                }
            }
            transmitter.housekeeping(pool);
            dropped += std::mem::take(&mut transmitter.refused);
            if dropped > 0 {
                self.dropped.fetch_add(dropped as u64, Ordering::Relaxed);
            }
        }
        self.receivers.iter_mut().for_each(|receiver| receiver.refill(pool));
    }

    fn pending(&self) -> Pending {
        let outlet = match &self.outlet {
            Outlet::Queue { inboxes, .. } if !inboxes.iter().all(Consumer::is_empty) => {
                Pending::Now
            }
            Outlet::Queue { transmitter, .. } => transmitter.pending(),
            Outlet::HandOff { .. } => Pending::Nothing,
        };
        self.receivers.iter().map(Receiver::pending).fold(outlet, Pending::max)
    }

    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(BorrowedFd<'a>)) {
        self.receivers.iter().for_each(|receiver| each(receiver.socket()));
    }

    fn held(&self) -> usize {
        let receiving: usize = self.receivers.iter().map(|receiver| receiver.loans.count()).sum();
        match &self.outlet {
            Outlet::Queue { transmitter, .. } => receiving + transmitter.loans.count(),
            Outlet::HandOff { .. } => receiving,
        }
    }

    fn release(self: Box<Self>) -> Leftovers {
        // Closing a socket does not at once stop the kernel from writing. In copy mode it has
        // stopped when the socket has been out of the map for an RCU grace period, which is what
        // this barrier waits for.
        let unmapped = self.receivers.iter().all(|r| self.sockets.remove(r.queue).is_ok());
        let stopped = unmapped && membarrier(MembarrierCommand::Global).is_ok();
        let first_socket = self.receivers.first().map(|receiver| receiver.socket().as_raw_fd());
        let mut all: Vec<_> = self.receivers.into_iter().map(|receiver| receiver.loans).collect();
        if let Outlet::Queue { transmitter, .. } = self.outlet {
            all.push(transmitter.loans);
        }
        if let Some((loans, socket)) = all.first().zip(first_socket) {
            loans.umem.let_go_of(socket);
        }
        let mut leftovers = Leftovers::default();
        for loans in all {
            let Leftovers { reusable, spoiled } = &mut leftovers;
            let list = if stopped && !loans.umem.kind.zero_copy { reusable } else { spoiled };
            // SAFETY: a frame that the kernel or the card may still use is spoiled.
            list.extend(unsafe { loans.reclaim_all() });
        }
        leftovers
    }
}
