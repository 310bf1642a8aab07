//! The data side of a device.

use std::os::fd::BorrowedFd;

use crate::{Frame, Leftovers, Pool};

/// The most frames that one call receives.
pub const BATCH: usize = 64;

/// Whether a port needs its worker although none of its descriptors is readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pending {
    /// The worker may sleep.
    Nothing,
    /// The port waits for the kernel, which will not say when it is done: sleep only briefly.
    Soon,
    /// There is work to do.
    Now,
}

/// One worker's share of one device. No call blocks, locks or allocates.
///
/// Always pass the pool that the port was made with.
pub trait Port: Send {
    /// Appends waiting frames, so that `frames` holds at most [`BATCH`], and returns how many.
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize;

    /// Sends `frames` in order, however many, and leaves the vector empty. Returns how many were
    /// dropped: the tail when the ring is full or the link is down, and any that are too long.
    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize;

    /// Whether it receives and transmits [bundles](Frame::segment_size).
    fn supports_gso(&self) -> bool {
        false
    }

    /// Pushes out what is still queued and takes back finished frames. Call it once in each turn
    /// of the worker's loop, after transmitting.
    fn housekeeping(&mut self, _pool: &mut Pool) {}

    /// Whether the worker may sleep. [`Poller::sleep`](crate::Poller::sleep) asks this itself.
    fn pending(&self) -> Pending {
        Pending::Nothing
    }

    /// Passes to `each` the descriptors that become readable when a frame arrives.
    fn descriptors<'a>(&'a self, _each: &mut dyn FnMut(BorrowedFd<'a>)) {}

    /// The pool's frames that are in this port's rings.
    fn held(&self) -> usize {
        0
    }

    /// Closes the port and gives back the frames that it holds, which merely dropping it does not.
    fn close(self: Box<Self>, pool: &mut Pool) {
        pool.take_back(self.release());
    }

    /// The part of [`close`](Self::close) that may block, for a thread other than the worker.
    fn release(self: Box<Self>) -> Leftovers {
        Leftovers::default()
    }
}
