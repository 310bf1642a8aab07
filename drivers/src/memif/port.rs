//! One worker's rings, which are replaced whenever a peer connects or disconnects.

use std::cell::Cell;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::interrupt::{Epoll, Signaler};
use super::receiver::Receiver;
use super::transmitter::Transmitter;
use crate::port::ring::{Consumer, Producer};
use crate::{BATCH, Frame, Pending, Pool, Port, Waker};

/// A worker's share of one connection.
pub struct Queues {
    pub receivers: Vec<Receiver>,
    pub transmitter: Option<Transmitter>,
    /// Watches the receivers' eventfds.
    pub epoll: Epoll,
}

/// The state that a device shares with one of its ports.
#[derive(Default)]
#[repr(align(128))]
pub struct PortState {
    changed: AtomicBool,
    queues: Mutex<Option<Queues>>,
    pub waker: OnceLock<Waker>,
    pub receive_dropped: AtomicU64,
    pub transmit_dropped: AtomicU64,
}

impl PortState {
    /// Replaces the port's queues. The worker picks them up in its next iteration.
    pub fn replace_queues(&self, queues: Option<Queues>) {
        let mut current = self.queues.lock();
        *current = queues;
        self.changed.store(true, Ordering::Release);
        drop(current);
        self.waker.get().into_iter().for_each(Waker::wake);
    }
}

/// Carries a worker's frames to the peer when the peer has fewer rings than there are workers.
pub enum Relay {
    /// The first worker, which always has a ring, transmits the frames of the others.
    From(Vec<Consumer>),
    To(Producer),
}

/// A worker's port on a memif interface. The benchmark also uses it directly, without a pool.
pub struct MemifPort {
    state: Arc<PortState>,
    queues: Option<Queues>,
    relay: Relay,
    signaler: Signaler,
    max_frame: usize,
    /// Whether the peer has been asked to send interrupts.
    armed: Cell<bool>,
}

impl MemifPort {
    pub(super) fn new(
        state: Arc<PortState>,
        relay: Relay,
        max_frame: usize,
    ) -> std::io::Result<Self> {
        let signaler = Signaler::new()?;
        Ok(Self { state, queues: None, relay, signaler, max_frame, armed: Cell::new(false) })
    }

    /// Takes new queues from the device. If the device holds the lock, the next call tries again.
    #[inline]
    fn update_queues(&mut self) {
        if self.state.changed.load(Ordering::Acquire)
            && let Some(mut queues) = self.state.queues.try_lock()
        {
            self.state.changed.store(false, Ordering::Relaxed);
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

    /// Calls `take` with each ring and its number of filled slots, up to `limit` slots in total.
    #[inline]
    fn poll(&mut self, limit: usize, mut take: impl FnMut(&mut Receiver, u16)) {
        self.update_queues();
        let Some(Queues { receivers, .. }) = &mut self.queues else { return };
        if receivers.len() > 1 {
            // Rotate the rings, so that none is starved.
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
                self.state.receive_dropped.fetch_add(dropped, Ordering::Relaxed);
            }
        }
        if usize::from(left) < limit && self.armed.get() {
            self.ask_for_interrupts(false);
        }
    }

    /// Calls `each` with the first 128 bytes and the length of up to [`BATCH`] frames. Returns the
    /// number of frames.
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

    /// Sends `items` on this worker's own ring until it is full, and returns the number sent.
    /// `frame` returns each item's bytes, which it may assemble in `scratch`.
    #[inline]
    pub fn send<T, S: ?Sized>(
        &mut self,
        items: &[T],
        scratch: &mut S,
        frame: impl for<'a> Fn(&'a T, &'a mut S) -> &'a [u8],
    ) -> usize {
        self.update_queues();
        let Some(Queues { transmitter: Some(ring), .. }) = &mut self.queues else { return 0 };
        let sent = ring.push(items, scratch, frame);
        ring.publish(&mut self.signaler);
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
        self.update_queues();
        if let (Some(Queues { transmitter: None, .. }), Relay::To(first)) =
            (&self.queues, &mut self.relay)
        {
            return first.transmit(pool, frames, self.max_frame);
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
            ring.into_iter().for_each(|ring| ring.publish(&mut self.signaler));
            self.state.transmit_dropped.fetch_add(dropped, Ordering::Relaxed);
        }
    }

    fn pending(&self) -> Pending {
        if matches!(&self.relay, Relay::From(others) if !others.iter().all(Consumer::is_empty)) {
            return Pending::Now;
        }
        let Some(queues) = &self.queues else { return Pending::Nothing };
        let was_armed = self.armed.get();
        queues.epoll.clear();
        self.ask_for_interrupts(true);
        fence(Ordering::SeqCst);
        match queues.receivers.iter().all(Receiver::is_empty) {
            false => Pending::Now,
            // Other implementations have no fence, so the peer may have just missed the request.
            true if !was_armed => Pending::Soon,
            true => Pending::Nothing,
        }
    }

    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(BorrowedFd<'a>)) {
        self.queues.iter().for_each(|queues| each(queues.epoll.as_fd()));
    }
}
