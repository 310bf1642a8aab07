//! The transmit and completion rings of one queue.

use std::sync::Arc;

use rustix::io::Errno;
use rustix::net::{SendFlags, send};
use xsk_rs::{CompQueue, FrameDesc, TxQueue};

use super::loans::Loans;
use super::socket::{Rings, borrow};
use crate::pool::Umem;
use crate::{BATCH, ETHERNET_HEADER, Frame, Pending, Pool};

pub(super) struct Transmitter {
    transmit: TxQueue,
    completion: CompQueue,
    /// At most one ring's worth, so that a port that is stuck cannot empty the pool.
    pub loans: Loans,
    /// The kernel has not yet read all of the transmit ring.
    backlog: bool,
    /// The device was down or gone at the last attempt.
    down: bool,
    /// Frames that the device refused, and that nobody has been told of.
    pub refused: usize,
    descriptors: [FrameDesc; BATCH],
}

impl Transmitter {
    pub fn new((transmit, completion): (TxQueue, CompQueue), umem: Arc<Umem>) -> Self {
        Self {
            transmit,
            completion,
            loans: Loans::new(umem),
            backlog: false,
            down: false,
            refused: 0,
            descriptors: [FrameDesc::default(); BATCH],
        }
    }

    /// As `Port::transmit`.
    pub fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let offered = frames.len();
        if self.down {
            self.flush();
        }
        if self.down {
            return pool.give_all(frames);
        }
        if self.loans.count() + offered > Rings::SIZE {
            self.reap(pool);
        }
        let wanted = offered.min(Rings::SIZE - self.loans.count());
        let room = wanted.min(self.transmit.nb_free(wanted as u32) as usize);
        let mut queued = 0;
        for frame in frames.drain(..) {
            if queued == room {
                pool.give(frame);
            } else if let Some(descriptor) = self.lend(pool, frame) {
                self.descriptors[queued % BATCH] = descriptor;
                queued += 1;
                if queued % BATCH == 0 {
                    self.submit(BATCH);
                }
            }
        }
        self.submit(queued % BATCH);
        self.flush();
        // In copy mode the device has answered already.
        let refused = self.refused.min(queued);
        self.refused -= refused;
        offered - queued + refused
    }

    /// Lends `frame`, or a copy of it if it is not in the UMEM.
    #[inline]
    fn lend(&mut self, pool: &mut Pool, frame: Frame) -> Option<FrameDesc> {
        // The kernel would skip an empty frame and never give its buffer back.
        if frame.len() < ETHERNET_HEADER {
            pool.give(frame);
            return None;
        }
        let outsider = match self.loans.lend(frame) {
            Ok(descriptor) => return Some(descriptor),
            Err(outsider) => outsider,
        };
        let fits = outsider.len() <= self.loans.umem.kind.longest_frame();
        let copy = fits.then(|| pool.take_in(&self.loans.umem)).flatten().map(|mut copy| {
            copy.set_len(outsider.len());
            copy.copy_from_slice(&outsider);
            self.loans.lend(copy).expect("the port's own pool")
        });
        pool.give(outsider);
        copy
    }

    #[inline]
    fn submit(&mut self, count: usize) {
        // SAFETY: the frames are in this UMEM, and were given up. There is room for all.
        unsafe { self.transmit.produce(&self.descriptors[..count]) };
    }

    /// Has the kernel read the transmit ring. In copy mode one call may send only some frames, so
    /// this goes on for as long as there is progress.
    fn flush(&mut self) {
        let mut free = self.transmit.nb_free_exact() as usize;
        for _ in 0..=Rings::SIZE {
            if free == Rings::SIZE || !self.transmit.needs_wakeup() {
                break;
            }
            let result = send(borrow(self.transmit.fd()), &[], SendFlags::DONTWAIT);
            self.down = matches!(result, Err(Errno::NETDOWN | Errno::NXIO));
            let before = std::mem::replace(&mut free, self.transmit.nb_free_exact() as usize);
            if self.loans.umem.kind.zero_copy {
                break;
            } else if result == Err(Errno::BUSY) {
                // The device dropped one frame, and the kernel stopped there.
                self.refused += 1;
            } else if free == before {
                break;
            }
        }
        self.backlog = free < Rings::SIZE;
        self.down &= self.backlog;
    }

    /// Gives the pool the frames that have been sent.
    fn reap(&mut self, pool: &mut Pool) {
        while self.loans.count() > 0 {
            // SAFETY: the ring is bound to the UMEM of `loans`.
            let count = unsafe { self.completion.consume(&mut self.descriptors) };
            if count == 0 {
                break;
            }
            for descriptor in &self.descriptors[..count] {
                // SAFETY: it came off the completion ring.
                if let Some(frame) = unsafe { self.loans.reclaim(descriptor) } {
                    pool.give(frame);
                }
            }
        }
    }

    #[inline]
    pub fn upkeep(&mut self, pool: &mut Pool) {
        if self.backlog {
            self.flush();
        }
        self.reap(pool);
    }

    pub fn pending(&self) -> Pending {
        if self.backlog && !self.down { Pending::Soon } else { Pending::Nothing }
    }
}
