//! The transmit and completion rings of one queue.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;
use rustix::net::{SendFlags, send};
use xsk_rs::{CompQueue, FrameDesc, TxQueue};

use super::counters::PortCounters;
use super::in_flight::InFlight;
use super::socket::{Rings, borrow, poll_now};
use crate::buffer::Umem;
use crate::{BATCH, ETHERNET_HEADER, Frame, Pending, Pool};

/// The descriptor option that marks a piece of a frame other than its last.
const XDP_PKT_CONTD: u32 = 1;
/// The largest number of pieces that the kernel accepts for one frame in copy mode.
const MAX_PIECES: usize = 17;

/// Transmits on one queue, and returns the sent frames to the pool.
pub(in crate::xdp) struct Transmitter {
    transmit: TxQueue,
    completion: CompQueue,
    /// At most one ring's worth, so that a stalled port cannot empty the pool.
    pub(super) in_flight: InFlight,
    busy_poll: bool,
    /// The kernel has not yet read all of the transmit ring.
    backlog: bool,
    /// A frame was dropped for lack of room, and nothing has completed since.
    full: bool,
    /// The device was down or gone at the last attempt.
    down: bool,
    /// Frames that the device dropped, and that have not been reported yet.
    refused: usize,
    counters: Arc<PortCounters>,
    /// The number of leading `descriptors` that are waiting to be put on the transmit ring.
    staged: usize,
    descriptors: [FrameDesc; BATCH + MAX_PIECES],
}

impl Transmitter {
    pub fn new(
        (transmit, completion): (TxQueue, CompQueue),
        umem: Arc<Umem>,
        busy_poll: bool,
        counters: Arc<PortCounters>,
    ) -> Self {
        Self {
            transmit,
            completion,
            in_flight: InFlight::new(umem),
            busy_poll,
            backlog: false,
            full: false,
            down: false,
            refused: 0,
            counters,
            staged: 0,
            descriptors: [FrameDesc::default(); BATCH + MAX_PIECES],
        }
    }

    pub(super) fn socket(&self) -> BorrowedFd<'_> {
        borrow(self.transmit.fd())
    }

    /// As `Port::transmit`.
    pub(super) fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let offered = frames.len();
        if self.down {
            self.flush(0);
        }
        if self.down {
            return pool.give_all(frames);
        }
        let (mut room, mut queued, mut descriptors) = (self.room(pool, offered), 0, 0);
        // Once one frame has found no room, the rest are dropped too.
        let mut full = false;
        for frame in frames.drain(..) {
            let pieces = self.pieces(&frame);
            if room < pieces && !full {
                self.submit();
                room = self.room(pool, Rings::SIZE);
                full = room < pieces;
            }
            if full || pieces == 0 {
                pool.give(frame);
            } else if self.stage(pool, frame) {
                (room, queued, descriptors) = (room - pieces, queued + 1, descriptors + pieces);
                if self.staged >= BATCH {
                    self.submit();
                }
            }
        }
        self.full |= full;
        self.submit();
        self.flush(descriptors);
        // In copy mode the device has already accepted or dropped each frame.
        let refused = self.refused.min(queued);
        self.refused -= refused;
        offered - queued + refused
    }

    /// Returns the number of descriptors that can be added. It is exact only if below `wanted`.
    #[inline]
    fn room(&mut self, pool: &mut Pool, wanted: usize) -> usize {
        if self.in_flight.count() + wanted > Rings::SIZE {
            self.reap(pool);
        }
        let allowed = Rings::SIZE - self.in_flight.count();
        allowed.min(self.transmit.nb_free(wanted.min(allowed) as u32) as usize)
    }

    /// Returns the number of descriptors that `frame` needs, or 0 if it cannot be sent.
    #[inline]
    fn pieces(&self, frame: &Frame) -> usize {
        let umem = &self.in_flight.umem;
        match frame.len() {
            // The kernel would skip an empty frame and never return its buffer.
            ..ETHERNET_HEADER => 0,
            // Inserting a tag can make a frame longer than `longest_frame`, within its chunk.
            len if len <= umem.kind.longest_frame() || umem.chunk_of(frame).is_some() => 1,
            len if umem.kind.multi_buffer && len <= MAX_PIECES * umem.kind.longest_frame() => {
                len.div_ceil(umem.kind.longest_frame())
            }
            _ => 0,
        }
    }

    /// Stages `frame`, or a copy of it if it is not in the UMEM. Returns false if that fails.
    #[inline]
    fn stage(&mut self, pool: &mut Pool, frame: Frame) -> bool {
        match self.in_flight.lend(frame) {
            Ok(descriptor) => {
                self.descriptors[self.staged] = descriptor;
                self.staged += 1;
                true
            }
            Err(outside) => {
                let copied = self.stage_copy(pool, &outside);
                pool.give(outside);
                copied
            }
        }
    }

    /// Copies a frame into as many chunks as it needs, if the pool has that many.
    fn stage_copy(&mut self, pool: &mut Pool, bytes: &[u8]) -> bool {
        let mut pieces = bytes.chunks(self.in_flight.umem.kind.longest_frame());
        if pool.available_in(&self.in_flight.umem) < pieces.len() {
            return false;
        }
        while let Some(piece) = pieces.next() {
            let mut copy = pool.take_in(&self.in_flight.umem).expect("counted above");
            copy.set_len(piece.len());
            copy.copy_from_slice(piece);
            let mut descriptor = self.in_flight.lend(copy).expect("the port's own pool");
            descriptor.set_options(if pieces.len() > 0 { XDP_PKT_CONTD } else { 0 });
            self.descriptors[self.staged] = descriptor;
            self.staged += 1;
        }
        true
    }

    #[inline]
    fn submit(&mut self) {
        let staged = &self.descriptors[..std::mem::take(&mut self.staged)];
        // SAFETY: the frames are in this UMEM and have been given up. The ring has room for all.
        unsafe { self.transmit.produce(staged) };
    }

    /// Makes the kernel read the transmit ring, to which `fresh` descriptors have just been added.
    fn flush(&mut self, fresh: usize) {
        let zero_copy = self.in_flight.umem.kind.zero_copy;
        let mut free = self.transmit.nb_free_exact() as usize;
        let mut progress = Progress::new(fresh);
        for _ in 0..=Rings::SIZE {
            if free == Rings::SIZE || !self.transmit.needs_wakeup() {
                break;
            }
            let result = send(self.socket(), &[], SendFlags::DONTWAIT);
            self.down = matches!(result, Err(Errno::NETDOWN | Errno::NXIO));
            let before = std::mem::replace(&mut free, self.transmit.nb_free_exact() as usize);
            if zero_copy && self.busy_poll && free == before {
                // Under preferred busy polling, `send` runs only the NAPI instance of the receive
                // queue. virtio, and igb with separate interrupts, transmit from another one.
                poll_now(self.socket());
            }
            if zero_copy || !progress.goes_on(result, free > before) {
                break;
            }
            self.refused += usize::from(result == Err(Errno::BUSY));
        }
        self.backlog = free < Rings::SIZE;
        self.down &= self.backlog;
    }

    /// Returns the frames that have been sent to the pool. No descriptors may be staged.
    fn reap(&mut self, pool: &mut Pool) {
        while self.in_flight.count() > 0 {
            // SAFETY: the ring is bound to the UMEM of `in_flight`.
            let count = unsafe { self.completion.consume(&mut self.descriptors) };
            if count == 0 {
                break;
            }
            self.full = false;
            self.counters.completed.add(count);
            for descriptor in &self.descriptors[..count] {
                // SAFETY: the descriptor came off the completion ring.
                if let Some(frame) = unsafe { self.in_flight.reclaim(descriptor) } {
                    pool.give(frame);
                }
            }
        }
    }

    #[inline]
    pub(super) fn housekeeping(&mut self, pool: &mut Pool) {
        if self.backlog {
            self.flush(0);
        }
        self.reap(pool);
        self.counters.transmit_dropped.add(std::mem::take(&mut self.refused));
        self.counters.transmit_waiting.store(self.is_waiting(), Relaxed);
    }

    /// Whether frames are waiting for a device that is up.
    #[inline]
    fn is_waiting(&self) -> bool {
        (self.backlog || self.full) && !self.down
    }

    pub(super) fn pending(&self) -> Pending {
        if self.is_waiting() { Pending::Soon } else { Pending::Nothing }
    }
}

/// Decides whether to call `send` again in copy mode, where one call may send only some frames.
struct Progress {
    /// The number of further calls that may send frames without the ring showing it.
    unseen: usize,
}

impl Progress {
    /// The number of frames that one call sends before Linux 6.17. Such a kernel advances the ring's
    /// consumer index only after it has sent every frame, so until then the device looks full.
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

    /// Returns the calls made and the frames left, with a kernel that sends `share` frames in a call and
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
