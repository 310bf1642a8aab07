//! The fill and receive rings of one queue.

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::net::{RecvFlags, recv};
use xsk_rs::{FillQueue, FrameDesc, RxQueue};

use super::counters::PortCounters;
use super::in_flight::InFlight;
use super::socket::{borrow, poll_now};
use crate::buffer::Umem;
use crate::{BATCH, ETHERNET_HEADER, Frame, Pending, Pool, VLAN_TAG};

/// Receives the frames of one queue, and keeps the kernel supplied with empty buffers.
pub(in crate::xdp) struct Receiver {
    pub queue: u32,
    fill: FillQueue,
    receive: RxQueue,
    pub(super) in_flight: InFlight,
    /// The number of buffers that the kernel should hold. Either ring has room for all of them.
    depth: usize,
    busy_poll: bool,
    pub(super) chain: Chain,
    counters: Arc<PortCounters>,
    descriptors: [FrameDesc; BATCH],
}

/// Progress through a frame that spans several descriptors, which may arrive in different batches.
pub(super) enum Chain {
    /// The next descriptor begins a frame.
    None,
    /// The pieces so far have been copied into this large frame.
    Gathering(Frame),
    /// The frame is being dropped.
    Skipping,
}

impl Receiver {
    pub fn new(
        queue: u32,
        (fill, receive): (FillQueue, RxQueue),
        umem: Arc<Umem>,
        depth: usize,
        busy_poll: bool,
        counters: Arc<PortCounters>,
    ) -> Self {
        let (in_flight, descriptors) = (InFlight::new(umem), [FrameDesc::default(); BATCH]);
        let chain = Chain::None;
        Self { queue, fill, receive, in_flight, depth, busy_poll, chain, counters, descriptors }
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        borrow(self.receive.fd())
    }

    /// Supplies the first buffers, and wakes a zero-copy driver that found none when it started.
    pub fn start(&mut self, pool: &mut Pool) {
        self.refill(pool);
        poll_now(self.socket());
    }

    #[inline]
    pub(super) fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) {
        let room = BATCH.saturating_sub(frames.len());
        // SAFETY: the ring is bound to the UMEM of `in_flight`.
        let mut count = unsafe { self.receive.consume(&mut self.descriptors[..room]) };
        if count < room && (self.busy_poll || self.fill.needs_wakeup()) {
            self.run_driver();
            // SAFETY: as above.
            count += unsafe { self.receive.consume(&mut self.descriptors[count..room]) };
        }
        self.counters.received.add(count);
        for descriptor in &self.descriptors[..count] {
            // SAFETY: the descriptor came off the receive ring.
            let Some(mut frame) = (unsafe { self.in_flight.reclaim(descriptor) }) else { continue };
            frame.prefetch();
            let len = descriptor.lengths().data();
            let offset = self.in_flight.umem.offset_in_frame(descriptor);
            if offset.saturating_add(len) > frame.capacity() {
                self.counters.no_buffer.add(1);
                pool.give(frame);
                continue;
            }
            if offset != 0 {
                // A NIC may put data of its own, such as a timestamp, before the frame.
                frame.set_len(offset + len);
                frame.copy_within(offset.., 0);
            }
            frame.set_len(len);
            if descriptor.has_more_frames() || !matches!(self.chain, Chain::None) {
                let is_last = !descriptor.has_more_frames();
                frames.extend(self.chain.add(pool, frame, is_last, &self.counters));
                continue;
            }
            // Drivers size their buffers in multiples of 128 bytes.
            if len.is_multiple_of(128) && len >= 1024 && is_truncated(&frame) {
                self.counters.truncated.add(1);
            }
            frames.push(frame);
        }
        self.refill(pool);
    }

    /// Runs or wakes the NIC's driver. A failure is noticed as a change of the link.
    fn run_driver(&self) {
        let _ = recv(self.socket(), &mut [0u8; 0], RecvFlags::DONTWAIT);
        // Busy polling suppresses the wake-up, and runs nothing once a reset has replaced the NAPI
        // instance that the socket knows.
        if self.busy_poll && self.fill.needs_wakeup() {
            poll_now(self.socket());
        }
    }

    /// Tops up the kernel's buffers, as far as the pool allows.
    #[inline]
    pub(super) fn refill(&mut self, pool: &mut Pool) {
        while self.in_flight.count() < self.depth {
            let wanted = (self.depth - self.in_flight.count()).min(BATCH);
            // The kernel publishes its progress through the fill ring only from time to time.
            let wanted = wanted.min(self.fill.nb_free(wanted as u32) as usize);
            let mut count = 0;
            while count < wanted {
                let Some(frame) = pool.take_in(&self.in_flight.umem) else { break };
                self.descriptors[count] = self.in_flight.lend(frame).expect("the port's own pool");
                count += 1;
            }
            if count == 0 {
                break;
            }
            // SAFETY: the frames are in this UMEM and have been given up. The ring has room for all.
            unsafe { self.fill.produce(&self.descriptors[..count]) };
        }
    }

    /// Returns the number of the pool's frames that this receiver holds.
    pub(super) fn held(&self) -> usize {
        self.in_flight.count() + usize::from(matches!(self.chain, Chain::Gathering(_)))
    }

    pub(super) fn pending(&self) -> Pending {
        // Without a buffer, no frame could arrive to end the sleep.
        if self.in_flight.count() == 0 { Pending::Soon } else { Pending::Nothing }
    }
}

impl Chain {
    /// Appends a piece and returns it to the pool. Returns the whole frame after its last piece.
    #[inline(never)]
    fn add(
        &mut self,
        pool: &mut Pool,
        piece: Frame,
        is_last: bool,
        counters: &PortCounters,
    ) -> Option<Frame> {
        let mut whole = match std::mem::replace(self, Self::None) {
            Self::None => pool.take(Pool::LARGEST_FRAME).map(|mut whole| {
                whole.set_len(0);
                whole
            }),
            Self::Gathering(whole) => Some(whole),
            Self::Skipping => None,
        };
        if let Some(too_long) = whole.take_if(|whole| whole.len() + piece.len() > whole.capacity())
        {
            pool.give(too_long);
        }
        if let Some(whole) = &mut whole {
            let before = whole.len();
            whole.set_len(before + piece.len());
            whole[before..].copy_from_slice(&piece);
        }
        pool.give(piece);
        if is_last {
            counters.no_buffer.add(whole.is_none().into());
            return whole;
        }
        *self = whole.map_or(Self::Skipping, Self::Gathering);
        None
    }
}

/// Whether a frame of at least 1024 bytes is shorter than its IPv6 header says.
#[cold]
fn is_truncated(frame: &Frame) -> bool {
    let packet = &frame[ETHERNET_HEADER + frame.vlan_tag().map_or(0, |_| VLAN_TAG)..];
    packet.len() < 40 + usize::from(u16::from_be_bytes([packet[4], packet[5]]))
}
