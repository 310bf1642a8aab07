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
            self.flush(0);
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
        self.flush(queued);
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

    /// Has the kernel read the transmit ring, to which `fresh` frames have just been added.
    fn flush(&mut self, fresh: usize) {
        let mut free = self.transmit.nb_free_exact() as usize;
        let mut progress = Progress::new(fresh);
        for _ in 0..=Rings::SIZE {
            if free == Rings::SIZE || !self.transmit.needs_wakeup() {
                break;
            }
            let result = send(borrow(self.transmit.fd()), &[], SendFlags::DONTWAIT);
            self.down = matches!(result, Err(Errno::NETDOWN | Errno::NXIO));
            let before = std::mem::replace(&mut free, self.transmit.nb_free_exact() as usize);
            if self.loans.umem.kind.zero_copy || !progress.goes_on(result, free > before) {
                break;
            }
            self.refused += usize::from(result == Err(Errno::BUSY));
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
    pub fn housekeeping(&mut self, pool: &mut Pool) {
        if self.backlog {
            self.flush(0);
        }
        self.reap(pool);
    }

    pub fn pending(&self) -> Pending {
        if self.backlog && !self.down { Pending::Soon } else { Pending::Nothing }
    }
}

/// Whether another call is worth making in copy mode, where one may send only some frames.
struct Progress {
    /// Calls that may have sent their share though the ring does not show it.
    unseen: usize,
}

impl Progress {
    /// What a call sends before Linux 6.17. Such a kernel moves the ring's consumer only when it
    /// has read all that it saw at first, so it looks the same as one whose device is full.
    const SHARE: usize = 32;

    fn new(fresh: usize) -> Self {
        Self { unseen: fresh / Self::SHARE }
    }

    fn goes_on(&mut self, result: Result<usize, Errno>, ring_moved: bool) -> bool {
        match result {
            // The device dropped one frame, and the kernel stopped there.
            Err(Errno::BUSY) => true,
            Err(Errno::AGAIN) if !ring_moved && self.unseen > 0 => {
                self.unseen -= 1;
                true
            }
            _ => ring_moved,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The calls made and the frames left, with a kernel that sends `share` frames in a call and
    /// shows nothing until it has sent all.
    fn flush(fresh: usize, share: usize) -> (usize, usize) {
        let (mut progress, mut calls, mut left) = (Progress::new(fresh), 0, fresh);
        loop {
            (calls, left) = (calls + 1, left.saturating_sub(share));
            if left == 0 || !progress.goes_on(Err(Errno::AGAIN), false) {
                return (calls, left);
            }
        }
    }

    #[test]
    fn an_older_kernel_sends_all_and_a_full_device_costs_few_calls() {
        for fresh in 1..=Rings::SIZE {
            assert_eq!(flush(fresh, 32), (fresh.div_ceil(32), 0));
        }
        assert_eq!(flush(BATCH, 0), (3, BATCH));
    }
}
