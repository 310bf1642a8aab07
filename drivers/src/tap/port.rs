//! A worker's reads and writes on a TAP queue: one system call for each frame.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::io::Errno;

use super::queue::Queue;
use crate::{BATCH, Frame, Pending, Pool, Port};

pub(super) struct TapPort {
    queue: Arc<Queue>,
    /// False if another worker reads this queue, or the device is gone.
    reads: bool,
    /// The pool was empty, so the queue may stay readable without our being able to read it.
    starved: bool,
    /// Takes what does not fit in an ordinary frame, so that any MTU works at any time.
    overflow: Vec<u8>,
    /// Frames that were read but found no large buffer.
    dropped: Arc<AtomicU64>,
}

impl TapPort {
    pub fn new(queue: Arc<Queue>, reads: bool, dropped: Arc<AtomicU64>) -> Self {
        Self { queue, reads, starved: false, overflow: vec![0; Pool::LARGEST_FRAME], dropped }
    }

    /// Joins a full `head` and the overflow in a buffer of `len` bytes.
    #[cold]
    fn join(&self, pool: &mut Pool, head: Frame, len: usize) -> Option<Frame> {
        let mut whole = pool.take(len);
        if let Some(whole) = &mut whole {
            let (start, rest) = whole.split_at_mut(head.len());
            start.copy_from_slice(&head);
            rest.copy_from_slice(&self.overflow[..rest.len()]);
        } else {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
        pool.give(head);
        whole
    }
}

impl Port for TapPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let before = frames.len();
        if !self.reads {
            return 0;
        }
        for _ in before..BATCH {
            let frame = pool.take(0);
            self.starved = frame.is_none();
            let Some(mut frame) = frame else { break };
            frame.set_len(frame.capacity());
            let mut parts = [IoSliceMut::new(&mut frame), IoSliceMut::new(&mut self.overflow)];
            match rustix::io::readv(&self.queue, &mut parts) {
                Ok(len) if len <= frame.len() => {
                    frame.set_len(len);
                    frames.push(frame);
                }
                Ok(len) => frames.extend(self.join(pool, frame, len)),
                Err(error) => {
                    // A deleted device's descriptor is always ready, and would end every sleep.
                    self.reads = error != Errno::BADFD;
                    pool.give(frame);
                    break;
                }
            }
        }
        frames.len() - before
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let sent = frames.iter().filter(|f| rustix::io::write(&self.queue, f).is_ok()).count();
        pool.give_all(frames) - sent
    }

    fn pending(&self) -> Pending {
        if self.starved { Pending::Soon } else { Pending::Nothing }
    }

    fn descriptors<'a>(&'a self, each: &mut dyn FnMut(BorrowedFd<'a>)) {
        if self.reads && !self.starved {
            each(self.queue.as_fd());
        }
    }
}
