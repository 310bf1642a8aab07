//! The two ways to use an end of an in-memory link: as a worker's port, and by hand.

use super::Control;
use crate::port::ring::{Consumer, Producer};
use crate::{Frame, Pending, Pool, Port, Waker};

pub(super) struct MemoryPort {
    control: Control,
    outgoing: Producer,
    incoming: Vec<Consumer>,
}

impl MemoryPort {
    pub fn new(control: Control, outgoing: Producer, incoming: Vec<Consumer>) -> Self {
        Self { control, outgoing, incoming }
    }
}

impl Port for MemoryPort {
    fn receive(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        if self.incoming.len() > 1 {
            // The queues take turns at being read first.
            self.incoming.rotate_left(1);
        }
        self.incoming.iter_mut().map(|queue| queue.receive(pool, frames)).sum()
    }

    fn transmit(&mut self, pool: &mut Pool, frames: &mut Vec<Frame>) -> usize {
        match self.control.longest_frame() {
            Some(longest) => self.outgoing.transmit(pool, frames, longest),
            None => pool.give_all(frames),
        }
    }

    fn pending(&self) -> Pending {
        if self.incoming.iter().all(Consumer::is_empty) { Pending::Nothing } else { Pending::Now }
    }
}

/// An end of an in-memory link that is driven by hand, without a pool and without allocating.
pub struct Wire {
    control: Control,
    outgoing: Vec<Producer>,
    incoming: Vec<Consumer>,
}

impl Wire {
    pub(super) fn new(control: Control, outgoing: Vec<Producer>, incoming: Vec<Consumer>) -> Self {
        Self { control, outgoing, incoming }
    }

    /// Returns a handle that changes the link's state.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// Registers `waker` to be woken whenever frames arrive. Only the first call counts.
    pub fn notify(&self, waker: &Waker) {
        self.incoming.iter().for_each(|queue| queue.notify(waker));
    }

    /// Sends a frame to `worker`, unless its queue is full, the frame too long or the link down.
    pub fn send(&mut self, worker: usize, frame: &[u8]) -> bool {
        self.send_all(worker, [frame]) == 1
    }

    /// Sends frames to `worker` as one batch, up to the first that fails, and returns how many.
    pub fn send_all<'a>(
        &mut self,
        worker: usize,
        frames: impl IntoIterator<Item = &'a [u8]>,
    ) -> usize {
        let Some(longest) = self.control.longest_frame() else { return 0 };
        let queue = &mut self.outgoing[worker];
        let sent = frames.into_iter().take_while(|f| f.len() <= longest && queue.push(f)).count();
        queue.publish();
        sent
    }

    /// Passes the waiting frames of every worker to `each`, and returns their number.
    pub fn receive(&mut self, mut each: impl FnMut(&[u8])) -> usize {
        /// More than a queue holds. It ends the loop even if the sender keeps up with us.
        const LIMIT: usize = 1 << 15;
        let mut accept = |frame: &[u8]| {
            each(frame);
            true
        };
        self.incoming.iter_mut().map(|queue| queue.drain(LIMIT, &mut accept)).sum()
    }
}
