//! The fill and receive rings of one queue.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::net::{RecvFlags, recv};
use xsk_rs::{FillQueue, FrameDesc, RxQueue};

use super::loans::Loans;
use super::socket::borrow;
use crate::pool::Umem;
use crate::{BATCH, Frame, Pending, Pool};

pub(super) struct Receiver {
    pub queue: u32,
    fill: FillQueue,
    receive: RxQueue,
    pub loans: Loans,
    /// How many buffers the kernel should have. No more than a ring holds.
    depth: usize,
    busy_poll: bool,
    descriptors: [FrameDesc; BATCH],
}

impl Receiver {
    pub fn new(
        queue: u32,
        (fill, receive): (FillQueue, RxQueue),
        umem: Arc<Umem>,
        depth: usize,
        busy_poll: bool,
    ) -> Self {
        let descriptors = [FrameDesc::default(); BATCH];
        Self { queue, fill, receive, loans: Loans::new(umem), depth, busy_poll, descriptors }
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        borrow(self.receive.fd())
    }

    #[inline]
    pub fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) {
        let room = BATCH.saturating_sub(frames.len());
        // SAFETY: the ring is bound to the UMEM of `loans`.
        let mut count = unsafe { self.receive.consume(&mut self.descriptors[..room]) };
        if count < room && (self.busy_poll || self.fill.needs_wakeup()) {
            // This moves no data, but runs or wakes the driver. A failure shows as a link change.
            let _ = recv(self.socket(), &mut [0u8; 0], RecvFlags::DONTWAIT);
            // SAFETY: as above.
            count += unsafe { self.receive.consume(&mut self.descriptors[count..room]) };
        }
        for descriptor in &self.descriptors[..count] {
            // SAFETY: it came off the receive ring.
            let Some(mut frame) = (unsafe { self.loans.reclaim(descriptor) }) else { continue };
            frame.prefetch();
            let len = descriptor.lengths().data();
            let offset = self.loans.umem.offset_in_frame(descriptor);
            if offset.saturating_add(len) > frame.capacity() {
                pool.give(frame);
                continue;
            }
            if offset != 0 {
                // A card may put something of its own before the frame.
                frame.set_len(offset + len);
                frame.copy_within(offset.., 0);
            }
            frame.set_len(len);
            frames.push(frame);
        }
        self.refill(pool);
    }

    /// Tops up the kernel's buffers, as far as the pool can.
    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        while self.loans.count() < self.depth {
            let wanted = (self.depth - self.loans.count()).min(BATCH);
            // The kernel tells of the entries that it has used only from time to time.
            let wanted = wanted.min(self.fill.nb_free(wanted as u32) as usize);
            let mut count = 0;
            while count < wanted {
                let Some(frame) = pool.take_in(&self.loans.umem) else { break };
                self.descriptors[count] = self.loans.lend(frame).expect("the port's own pool");
                count += 1;
            }
            if count == 0 {
                break;
            }
            // SAFETY: the frames are in this UMEM, and were given up. There is room for all.
            unsafe { self.fill.produce(&self.descriptors[..count]) };
        }
    }

    pub fn pending(&self) -> Pending {
        // With no buffer, nothing could arrive to end the sleep.
        if self.loans.count() == 0 { Pending::Soon } else { Pending::Nothing }
    }
}
