//! A worker's interface to a device, and the means to sleep on it and to pass frames between workers.

mod poller;
pub(crate) mod ring;

use std::os::fd::BorrowedFd;

pub(crate) use poller::EventFd;
pub use poller::{Poller, Waker, pin_to_core};

use crate::{Frame, Pool, ReleasedFrames};

/// Whether a port needs its worker although none of its descriptors is readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pending {
    /// The worker may sleep.
    Nothing,
    /// The port waits for the kernel, which will not signal when it is done, so sleep only briefly.
    Soon,
    /// There is work to do.
    Now,
}

/// One worker's share of one device. No call blocks, locks or allocates.
///
/// Always pass the pool that the port was made with.
pub trait Port: Send {
    /// Appends waiting frames, so that `frames` holds at most [`BATCH`](crate::BATCH). Returns the
    /// number appended.
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize;

    /// Sends `frames` in order, however many, and leaves the vector empty. Returns how many were
    /// dropped: the tail when the ring is full or the link is down, and any that are too long.
    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize;

    /// Whether it receives and transmits [GSO packets](Frame::segment_size).
    fn supports_gso(&self) -> bool {
        false
    }

    /// Flushes what is still queued and reclaims completed frames. Call it once in each turn
    /// of the worker's loop, after transmitting.
    fn housekeeping(&mut self, _pool: &mut Pool) {}

    /// Whether the worker may sleep. [`Poller::sleep`](crate::Poller::sleep) calls this itself.
    fn pending(&self) -> Pending {
        Pending::Nothing
    }

    /// Passes to `each` the descriptors that become readable when a frame arrives.
    fn descriptors<'a>(&'a self, _each: &mut dyn FnMut(BorrowedFd<'a>)) {}

    /// Returns the number of the pool's frames that this port holds.
    fn held(&self) -> usize {
        0
    }

    /// Closes the port and returns its frames to the pool. Dropping the port would lose them.
    fn close(self: Box<Self>, pool: &mut Pool) {
        pool.take_back(self.release());
    }

    /// The part of [`close`](Self::close) that may block, for a thread other than the worker.
    fn release(self: Box<Self>) -> ReleasedFrames {
        ReleasedFrames::default()
    }
}
