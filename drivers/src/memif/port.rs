//! One worker's rings, which come and go with the peer.

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::interrupt::{Interrupter, Watch};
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

    /// Has `take` read up to `limit` slots in all, as many as it is told from each ring.
    #[inline]
    fn poll(&mut self, limit: usize, mut take: impl FnMut(&mut Receiver, u16)) {
        self.follow_the_device();
        let Some(Queues { receivers, .. }) = &mut self.queues else { return };
        if receivers.len() > 1 {
            // Each ring gets its turn to be first.
            receivers.rotate_left(1);
        }
        let mut left = limit as u16;
        for receiver in receivers {
            let count = receiver.waiting(left);
            if count > 0 {
                take(receiver, count);
                left -= count;
            }
            if receiver.dropped > 0 {
                let dropped = std::mem::take(&mut receiver.dropped);
                self.slot.receive_dropped.fetch_add(dropped, Ordering::Relaxed);
            }
        }
        if usize::from(left) < limit && self.armed.get() {
            self.ask_for_interrupts(false);
        }
    }

    /// Shows `each` up to [`BATCH`] frames, by their first 128 bytes and their length, and returns
    /// how many.
    #[inline]
    pub fn peek_and_discard(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
        let (mut start, mut seen) = ([0; 128], 0);
        self.poll(BATCH, |receiver, count| {
            receiver.receive(count, |frame| {
                let start = &mut start[..frame.len().min(128)];
                frame.read(start);
                each(start, frame.len());
                seen += 1;
                true
            });
        });
        seen
    }

    /// Sends `items` on this worker's own ring, up to the first for which there is no room, and
    /// returns how many. `frame` gives each one's bytes, which it may put together in `scratch`.
    #[inline]
    pub fn send<T, S: ?Sized>(
        &mut self,
        items: &[T],
        scratch: &mut S,
        frame: impl for<'a> Fn(&'a T, &'a mut S) -> &'a [u8],
    ) -> usize {
        self.follow_the_device();
        let Some(Queues { transmitter: Some(ring), .. }) = &mut self.queues else { return 0 };
        let sent = ring.push(items, scratch, frame);
        ring.publish(&mut self.interrupter);
        sent
    }
}

/// Copies the frames of `count` slots into buffers, which are all taken from the pool at once.
#[inline]
fn copy_in(receiver: &mut Receiver, count: u16, pool: &mut Pool, frames: &mut Vec<Frame>) {
    let mut next = frames.len();
    pool.take_small(count.into(), frames);
    let buffers = &mut frames[..];
    receiver.receive(count, |bytes| {
        let Some(frame) = buffers.get_mut(next) else { return false };
        if bytes.len() > frame.capacity() && !pool.exchange(frame, bytes.len()) {
            return false;
        }
        frame.set_len(bytes.len());
        bytes.read(frame);
        next += 1;
        true
    });
    frames.drain(next..).for_each(|unused| pool.give(unused));
}

impl Port for MemifPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let before = frames.len();
        self.poll(BATCH.saturating_sub(before), |receiver, count| {
            copy_in(receiver, count, pool, frames)
        });
        frames.len() - before
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        self.follow_the_device();
        if let (Some(Queues { transmitter: None, .. }), Relay::To(first)) =
            (&self.queues, &mut self.relay)
        {
            return first.transmit(pool, frames, self.longest);
        }
        let sent = self.send(frames, &mut (), |frame, ()| frame);
        pool.give_all(frames) - sent
    }

    fn housekeeping(&mut self, _: &mut Pool) {
        let Relay::From(others) = &mut self.relay else { return };
        for other in others.iter_mut().filter(|other| !other.is_empty()) {
            let mut ring = self.queues.as_mut().and_then(|queues| queues.transmitter.as_mut());
            let mut dropped = 0;
            other.drain(BATCH, |frame| {
                let pushed =
                    ring.as_mut().map_or(0, |ring| ring.push(&[frame], &mut (), |it, ()| it));
                dropped += 1 - pushed as u64;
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
