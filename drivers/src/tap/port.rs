//! A worker's reads and writes on a TAP queue: one system call for each frame.
//!
//! The virtio-net header goes in the frame's headroom, because `read` and `write` cost less than
//! `readv` and `writev`. Batches through io_uring measured no faster than either.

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

    /// Reads one frame into a large buffer, so that frames of every length can be read at any time.
    /// A short frame is then copied, as there are few large buffers.
    fn read(&self, pool: &mut Pool) -> Result<Frame, Errno> {
        let mut large = pool.take(Pool::LARGEST_FRAME).ok_or(Errno::NOBUFS)?;
        let (mut header, header_length) = (offload::Header::default(), self.header_length());
        let buffer = large.with_headroom(header_length);
        let len = match rustix::io::read(&self.queue, &mut *buffer) {
            Ok(len) => len.min(buffer.len()).saturating_sub(header_length),
            Err(error) => {
                pool.give(large);
                return Err(error);
            }
        };
        if self.queue.has_offloads() {
            header.copy_from_slice(&buffer[..offload::LENGTH]);
        }
        large.set_len(len);
        let mut frame = pool.shrink(large);
        offload::apply(&header, &mut frame);
        Ok(frame)
    }

    fn write(&self, frame: &mut Frame) -> bool {
        if self.queue.has_offloads() {
            let header = offload::header_for(frame);
            frame.with_headroom(offload::LENGTH)[..offload::LENGTH].copy_from_slice(&header);
        }
        rustix::io::write(&self.queue, frame.with_headroom(self.header_length())).is_ok()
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
        let sent = frames.iter_mut().map(|frame| usize::from(self.write(frame))).sum::<usize>();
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
