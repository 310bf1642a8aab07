//! A connection as the workers and its program share it: its lock, its timer and its waiters.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{socket::Socket, table::TableState, tuple::Tuple};
use crate::{
    base::time::Instant,
    transport::{
        Failure, Transport, TransportContext,
        jobs::{self, Job},
        waiters::Waiters,
    },
};

/// The entry that the connection table, the job queues and a [`Stream`](super::Stream) refer to.
pub(crate) struct Shared {
    pub(super) tuple: Tuple,
    slot: Mutex<Slot>,
    pub(super) readers: Waiters,
    /// These include the callers that wait for the connection to open or to close.
    pub(super) writers: Waiters,
}

/// The state under a connection's lock.
pub(super) struct Slot {
    pub socket: Socket,
    /// The worker that receives the connection's segments. It also does all sending, so that the
    /// segments leave in order through one transmit queue.
    pub worker: usize,
    /// Whether a job to run the connection is queued.
    is_queued: bool,
    /// The state and the deadline that the table has. The deadline may be too early, so that few
    /// packets have to move it.
    recorded: (TableState, Instant),
}

impl Shared {
    pub(super) fn new(tuple: Tuple, socket: Socket, worker: usize) -> Arc<Self> {
        let recorded = (socket.table_state(), Instant::NEVER);
        let slot = Mutex::new(Slot { socket, worker, is_queued: false, recorded });
        Arc::new(Self { tuple, slot, readers: Waiters::default(), writers: Waiters::default() })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Slot> {
        self.slot.lock()
    }

    /// Unlocks the connection, and queues a job for its worker to run it.
    pub(super) fn submit(self: &Arc<Self>, transport: &Transport, mut slot: MutexGuard<'_, Slot>) {
        let (worker, was_queued) = (slot.worker, std::mem::replace(&mut slot.is_queued, true));
        drop(slot);
        if !was_queued {
            jobs::post(transport, worker, Job::Run(self.clone()));
        }
    }

    pub(in crate::transport) fn run_job(self: &Arc<Self>, cx: &mut TransportContext<'_>) {
        self.run(cx, |slot| slot.is_queued = false);
    }

    /// Handles the expiry of the connection's timer, which any worker may notice.
    pub(super) fn run_timer(self: &Arc<Self>, cx: &mut TransportContext<'_>) {
        let mut slot = self.lock();
        slot.recorded.1 = Instant::NEVER;
        if slot.worker != cx.state.worker {
            return self.submit(cx.transport, slot);
        }
        drop(slot);
        self.run(cx, |_| {});
    }

    /// Applies `change` and runs the connection. Then updates the table and wakes the program.
    pub(super) fn run(
        self: &Arc<Self>,
        cx: &mut TransportContext<'_>,
        change: impl FnOnce(&mut Slot),
    ) {
        let mut slot = self.lock();
        change(&mut slot);
        let due = slot.socket.run(cx, &self.tuple);
        let state = slot.socket.table_state();
        let again = due <= cx.now && state != TableState::Closed;
        let recorded = (state, if again { slot.recorded.1 } else { slot.recorded.1.min(due) });
        if std::mem::replace(&mut slot.recorded, recorded) != recorded {
            cx.transport.connections.update(cx.now, self, recorded.0, recorded.1);
        }
        let is_readable = slot.socket.is_readable();
        let is_writable = slot.socket.connection.is_writable() || slot.socket.is_done_sending();
        if again {
            self.submit(cx.transport, slot);
        } else {
            drop(slot);
        }
        if is_readable {
            self.readers.wake();
        }
        if is_writable {
            self.writers.wake();
        }
    }

    /// Ends a connection that has been removed from the table.
    pub(in crate::transport) fn end(&self, failure: Failure) {
        self.lock().socket.end(failure);
        self.readers.wake();
        self.writers.wake();
    }

    pub(in crate::transport) fn is_delivering(&self) -> bool {
        self.lock().socket.is_delivering()
    }
}
