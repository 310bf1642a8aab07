//! Carries the engine's news to the threads that act on it, without ever blocking a worker.

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::Waker;
use sixhop_proto::{Notice, Observer, Stack};

/// Log lines that can wait for the management thread. More are lost.
const LOG_BACKLOG: usize = 1024;

pub(super) struct Signals {
    workers: Vec<Waker>,
    manager: Waker,
    changed: AtomicBool,
    log: (Sender<Notice>, Receiver<Notice>),
}

impl Signals {
    pub fn new(workers: Vec<Waker>, manager: Waker) -> Self {
        Self {
            workers,
            manager,
            changed: AtomicBool::new(true),
            log: crossbeam_channel::bounded(LOG_BACKLOG),
        }
    }

    /// Whether addresses or groups have changed since the last call.
    pub fn take_changed(&self) -> bool {
        self.changed.swap(false, Ordering::AcqRel)
    }

    pub fn write_log(&self, stack: &Stack) {
        for Notice { interface, warning, text } in self.log.1.try_iter().take(LOG_BACKLOG) {
            let name = stack.interface_places().nth(interface.index()).unwrap_or_default();
            if warning {
                tracing::warn!("{name}: {text}");
            } else {
                tracing::info!("{name}: {text}");
            }
        }
    }
}

impl Observer for Signals {
    fn wake(&self, worker: usize) {
        self.workers[worker].wake();
    }

    fn changed(&self) {
        self.changed.store(true, Ordering::Release);
        self.manager.wake();
    }

    fn log(&self, notice: Notice) {
        _ = self.log.0.try_send(notice);
        self.manager.wake();
    }
}
