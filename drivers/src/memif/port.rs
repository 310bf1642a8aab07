//! One worker's rings, which come and go with the peer.

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::interrupt::{Interrupter, Watch};
use super::memory::Span;
use super::receiver::Receiver;
use super::transmitter::Transmitter;
use crate::ring::{Consumer, Producer};
use crate::{BATCH, Frame, Pending, Pool, Port, Waker};

/// A worker's share of one connection.
pub struct Queues {
    pub receivers: Vec<Receiver>,
    pub transmitter: Option<Transmitter>,
    /// The receivers' interrupts.
    pub watch: Watch,
}

/// What a device and one of its ports share.
#[derive(Default)]
#[repr(align(128))]
pub struct Slot {
    changed: AtomicBool,
    queues: Mutex<Option<Queues>>,
    pub waker: OnceLock<Waker>,
    pub receive_dropped: AtomicU64,
    pub transmit_dropped: AtomicU64,
}

impl Slot {
    /// Replaces the port's queues at its next turn.
    pub fn put(&self, queues: Option<Queues>) {
        let mut place = self.queues.lock().unwrap_or_else(PoisonError::into_inner);
        *place = queues;
        self.changed.store(true, Ordering::Release);
        drop(place);
        self.waker.get().into_iter().for_each(Waker::wake);
    }
}

/// How frames get to the peer when it has fewer rings than we have workers.
pub enum Relay {
    /// The first worker, which always has a ring, sends the others' frames.
    From(Vec<Consumer>),
    To(Producer),
}

/// A port that can also be driven by hand, without a pool.
pub struct MemifPort {
    slot: Arc<Slot>,
    queues: Option<Queues>,
    relay: Relay,
    interrupter: Interrupter,
    longest: usize,
    /// The peer has been asked to interrupt us.
    armed: Cell<bool>,
}

impl MemifPort {
    pub(super) fn new(slot: Arc<Slot>, relay: Relay, longest: usize) -> std::io::Result<Self> {
        let interrupter = Interrupter::new()?;
        Ok(Self { slot, queues: None, relay, interrupter, longest, armed: Cell::new(false) })
    }

    /// Picks up what the device has put in the slot, unless the device is there just now.
    #[inline]
    fn follow_the_device(&mut self) {
        if self.slot.changed.load(Ordering::Acquire)
            && let Ok(mut queues) = self.slot.queues.try_lock()
        {
            self.slot.changed.store(false, Ordering::Relaxed);
            self.queues = queues.take();
            self.ask_for_interrupts(false);
        }
    }

    #[cold]
    fn ask_for_interrupts(&self, wanted: bool) {
        self.armed.set(wanted);
        let receivers = self.queues.iter().flat_map(|queues| &queues.receivers);
        receivers.for_each(|receiver| receiver.ring.ask_for_interrupts(wanted));
    }

    /// Shows `accept` up to `limit` frames, and returns how many it took.
    #[inline]
    fn take(&mut self, limit: usize, mut accept: impl FnMut(Span) -> bool) -> usize {
        self.follow_the_device();
        let Some(Queues { receivers, .. }) = &mut self.queues else { return 0 };
        if receivers.len() > 1 {
            // Each ring gets its turn to be first.
            receivers.rotate_left(1);
        }
        let mut count = 0;
        for receiver in receivers {
            count += receiver.receive((limit - count) as u16, &mut accept);
            if receiver.dropped > 0 {
                let dropped = std::mem::take(&mut receiver.dropped);
                self.slot.receive_dropped.fetch_add(dropped, Ordering::Relaxed);
            }
        }
        if count > 0 && self.armed.get() {
            self.ask_for_interrupts(false);
        }
        count
    }

    /// Shows `each` up to [`BATCH`] frames, by their first 128 bytes and their length, and returns
    /// how many.
    #[inline]
    pub fn peek_and_discard(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
        let mut start = [0; 128];
        self.take(BATCH, |frame| {
            let start = &mut start[..frame.len.min(128)];
            frame.read(start);
            each(start, frame.len);
            true
        })
    }

    /// Lets `fill` push about `count` frames on this worker's own ring, and returns what it does:
    /// the number that it pushed.
    #[inline]
    pub fn send_each(
        &mut self,
        count: usize,
        fill: impl FnOnce(&mut Transmitter) -> usize,
    ) -> usize {
        self.follow_the_device();
        let Some(Queues { transmitter: Some(ring), .. }) = &mut self.queues else { return 0 };
        ring.prepare(count);
        let sent = fill(ring);
        ring.publish(&mut self.interrupter);
        sent
    }
}

impl Port for MemifPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        self.take(BATCH.saturating_sub(frames.len()), |bytes| {
            let Some(mut frame) = pool.take(bytes.len) else { return false };
            bytes.read(&mut frame);
            frames.push(frame);
            true
        })
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        self.follow_the_device();
        match (&mut self.queues, &mut self.relay) {
            (Some(Queues { transmitter: Some(ring), .. }), _) => {
                ring.prepare(frames.len());
                let fitting = frames.iter().filter(|frame| frame.len() <= self.longest);
                let sent = fitting.take_while(|frame| ring.push(frame)).count();
                ring.publish(&mut self.interrupter);
                pool.give_all(frames) - sent
            }
            (Some(_), Relay::To(first_worker)) => first_worker.transmit(pool, frames, self.longest),
            _ => pool.give_all(frames),
        }
    }

    fn upkeep(&mut self, _: &mut Pool) {
        let Relay::From(others) = &mut self.relay else { return };
        for other in others.iter_mut().filter(|other| !other.is_empty()) {
            let mut ring = self.queues.as_mut().and_then(|queues| queues.transmitter.as_mut());
            let mut dropped = 0;
            other.drain(BATCH, |frame| {
                dropped += u64::from(!ring.as_mut().is_some_and(|ring| ring.push(frame)));
                true
            });
            ring.into_iter().for_each(|ring| ring.publish(&mut self.interrupter));
            self.slot.transmit_dropped.fetch_add(dropped, Ordering::Relaxed);
        }
    }

    fn pending(&self) -> Pending {
        if matches!(&self.relay, Relay::From(others) if !others.iter().all(Consumer::is_empty)) {
            return Pending::Now;
        }
        let Some(queues) = &self.queues else { return Pending::Nothing };
        let was_armed = self.armed.get();
        queues.watch.clear();
        self.ask_for_interrupts(true);
        fence(Ordering::SeqCst);
        match queues.receivers.iter().all(Receiver::is_empty) {
            false => Pending::Now,
            // Other senders have no fence, so one may have missed the request just now.
            true if !was_armed => Pending::Soon,
            true => Pending::Nothing,
        }
    }

    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(BorrowedFd<'a>)) {
        self.queues.iter().for_each(|queues| each(queues.watch.as_fd()));
    }
}
