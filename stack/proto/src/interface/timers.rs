//! The deadlines of all interfaces in one queue, so that a worker never scans the interfaces.

use crate::base::{
    time::Instant,
    timer_queue::{Deadline, Timed, TimerQueue},
};

/// The next deadline of each slot. Its lock is taken while an interface's lock is held.
pub(super) struct Timers(Timed<Queue>);

#[derive(Default)]
struct Queue(TimerQueue<usize>);

impl Deadline for Queue {
    fn deadline(&self) -> Instant {
        self.0.deadline()
    }
}

impl Timers {
    pub fn new() -> Self {
        Self(Timed::new(Queue::default()))
    }

    pub fn set(&self, slot: usize, deadline: Instant) {
        let queue = &mut self.0.lock().0;
        match deadline {
            Instant::NEVER => _ = queue.remove(&slot),
            _ => queue.insert(slot, deadline, ()),
        }
    }

    /// Returns the earliest deadline, without locking.
    #[inline]
    pub fn deadline(&self) -> Instant {
        self.0.deadline()
    }

    /// Returns up to `limit` slots that are due, the most overdue first. They stay in the queue.
    pub fn due(&self, now: Instant, limit: usize) -> Vec<usize> {
        if self.deadline() > now {
            return Vec::new();
        }
        self.0.lock().0.due_by(now).take(limit).collect()
    }
}
