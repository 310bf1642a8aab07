//! A connection as workers and its program share it: its lock, its timer and who waits on it.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::{Connection, Tuple, table::Standing};
use crate::{
    base::time::Instant,
    transport::Transport,
    transport::TransportContext,
    transport::{
        Failure,
        jobs::{self, Job},
        waiters::Waiters,
    },
};

pub(crate) struct Shared {
    pub(super) tuple: Tuple,
    slot: Mutex<Slot>,
    pub(super) readers: Waiters,
    /// Also those who wait for it to open or to close.
    pub(super) writers: Waiters,
}

pub(super) struct Slot {
    pub connection: Connection,
    /// The worker that its segments come to, which therefore does its jobs.
    pub worker: usize,
    /// Whether a job for it is waiting.
    queued: bool,
    /// What the table has of it. Its timer may be early, so that few packets have to move it.
    filed: (Standing, Instant),
}

impl Shared {
    pub(super) fn new(tuple: Tuple, connection: Connection, worker: usize) -> Arc<Self> {
        let filed = (connection.standing(), Instant::NEVER);
        let slot = Mutex::new(Slot { connection, worker, queued: false, filed });
        Arc::new(Self { tuple, slot, readers: Waiters::default(), writers: Waiters::default() })
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Slot> {
        self.slot.lock()
    }

    /// Unlocks it, and has its worker run it.
    pub(super) fn submit(self: &Arc<Self>, transport: &Transport, mut slot: MutexGuard<'_, Slot>) {
        let (worker, queued) = (slot.worker, std::mem::replace(&mut slot.queued, true));
        drop(slot);
        if !queued {
            jobs::post(transport, worker, Job::Run(self.clone()));
        }
    }

    pub(in crate::transport) fn run_job(self: &Arc<Self>, cx: &mut TransportContext<'_>) {
        self.run(cx, |slot| slot.queued = false);
    }

    pub(super) fn run_timer(self: &Arc<Self>, cx: &mut TransportContext<'_>) {
        self.run(cx, |slot| slot.filed.1 = Instant::NEVER);
    }

    /// Makes a `change`, lets the connection do what it can, and tells the table and its program.
    pub(super) fn run(
        self: &Arc<Self>,
        cx: &mut TransportContext<'_>,
        change: impl FnOnce(&mut Slot),
    ) {
        let mut slot = self.lock();
        change(&mut slot);
        let due = slot.connection.run(cx);
        let standing = slot.connection.standing();
        let again = due <= cx.now && standing != Standing::Over;
        let filed = (standing, if again { slot.filed.1 } else { slot.filed.1.min(due) });
        if std::mem::replace(&mut slot.filed, filed) != filed {
            cx.transport.connections.file(cx.now, self, filed.0, filed.1);
        }
        let Connection { machine, read_closed, .. } = &slot.connection;
        let (socket, done) = (machine.socket(), slot.connection.is_done_sending());
        let readable = socket.can_recv() || *read_closed || !socket.may_recv();
        let writable = socket.may_send() && machine.has_room_worth_waking_for();
        if again {
            self.submit(cx.transport, slot);
        } else {
            drop(slot);
        }
        if readable || standing == Standing::Over {
            self.readers.wake();
        }
        if writable || done {
            self.writers.wake();
        }
    }

    /// Ends a connection that has been taken out of the table.
    pub(in crate::transport) fn end(&self, failure: Failure) {
        self.lock().connection.end(failure);
        self.readers.wake();
        self.writers.wake();
    }

    pub(in crate::transport) fn is_delivering(&self) -> bool {
        self.lock().connection.is_delivering()
    }
}
