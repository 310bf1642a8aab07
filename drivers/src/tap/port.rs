//! A worker's reads and writes on a TAP queue: one system call for each frame.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use rustix::io::Errno;

use super::offload;
use super::queue::Queue;
use crate::{BATCH, Frame, Pending, Pool, Port};

/// A batch ends after this many bytes, so that its frames are still in the cache when they are used.
const BATCH_BYTES: usize = 192 << 10;

/// A worker's port on a TAP device.
pub(super) struct TapPort {
    queue: Arc<Queue>,
    /// False if another worker reads this queue, or if the device was deleted.
    reads: bool,
    /// The pool was empty, so the queue may stay readable although we cannot read it.
    starved: bool,
    /// The previous call received nothing.
    idle: bool,
}

impl TapPort {
    pub fn new(queue: Arc<Queue>, reads: bool) -> Self {
        Self { queue, reads, starved: false, idle: false }
    }

    fn header_length(&self) -> usize {
        if self.queue.has_offloads() { offload::LENGTH } else { 0 }
    }

    /// Reads one frame into a small buffer, with a large buffer for any overflow, so that frames of
    /// every length can be read at any time.
    fn read(&self, pool: &mut Pool) -> Result<Frame, Errno> {
        let mut large = pool.take(Pool::LARGEST_FRAME).ok_or(Errno::NOBUFS)?;
        let Some(mut small) = pool.take(0) else {
            pool.give(large);
            return Err(Errno::NOBUFS);
        };
        let (mut header, head) = (offload::Header::default(), small.capacity());
        small.set_len(head);
        let parts = [&mut header[..self.header_length()], &mut small, &mut large[head..]];
        let read = rustix::io::readv(&self.queue, &mut parts.map(IoSliceMut::new));
        let len = read.unwrap_or(0).saturating_sub(self.header_length()).min(large.len());
        let (mut frame, spare) = if len > head {
            large[..head].copy_from_slice(&small);
            (large, small)
        } else {
            (small, large)
        };
        pool.give(spare);
        if let Err(error) = read {
            pool.give(frame);
            return Err(error);
        }
        frame.set_len(len);
        offload::apply(&header, &mut frame);
        Ok(frame)
    }

    fn write(&self, frame: &Frame) -> bool {
        let header = offload::header_for(frame);
        let parts = [&header[..self.header_length()], frame].map(IoSlice::new);
        rustix::io::writev(&self.queue, &parts).is_ok()
    }
}

impl Port for TapPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let (before, mut bytes) = (frames.len(), 0);
        // The first frame after an idle period is usually alone, so skip the read that would fail.
        let most = if self.idle { BATCH.min(before + 1) } else { BATCH };
        while self.reads && frames.len() < most && bytes < BATCH_BYTES {
            let read = self.read(pool);
            self.starved = matches!(read, Err(Errno::NOBUFS));
            // A deleted device's descriptor is always ready, and would end every sleep.
            self.reads = !matches!(read, Err(Errno::BADFD));
            let Ok(frame) = read else { break };
            bytes += frame.len();
            frames.push(frame);
        }
        self.idle = frames.len() == before;
        frames.len() - before
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        let sent = frames.iter().filter(|frame| self.write(frame)).count();
        pool.give_all(frames) - sent
    }

    fn supports_gso(&self) -> bool {
        self.queue.has_offloads()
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
