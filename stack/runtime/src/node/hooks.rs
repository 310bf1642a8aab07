//! Passes the stack's notifications to the threads that handle them, without ever blocking a
//! worker.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::Waker;
use sixhop_proto::{LogRecord, RuntimeHooks, Stack, config::InterfaceId};

/// The most log lines that can wait for the management thread. Further ones are only counted. When a
/// trunk goes down or up, every interface on it logs at once.
const LOG_BACKLOG: usize = 4 * sixhop_proto::config::MAX_INTERFACES;
/// The log target of lines that the stack has already rate-limited.
const TARGET: &str = "sixhop::interface";

/// The implementation of [`RuntimeHooks`] for a real node.
pub(super) struct Hooks {
    workers: Vec<Waker>,
    manager: Waker,
    changed: AtomicBool,
    log: (Sender<LogRecord>, Receiver<LogRecord>),
    lost_lines: AtomicU64,
}

impl Hooks {
    pub fn new(workers: Vec<Waker>, manager: Waker) -> Self {
        Self {
            workers,
            manager,
            changed: AtomicBool::new(true),
            log: crossbeam_channel::unbounded(),
            lost_lines: AtomicU64::new(0),
        }
    }

    /// Returns whether any interface has changed since the last call.
    pub fn take_changed(&self) -> bool {
        self.changed.swap(false, Ordering::AcqRel)
    }

    pub fn write_log(&self, stack: &Stack) {
        for LogRecord { interface, warning, text } in self.log.1.try_iter().take(LOG_BACKLOG) {
            // The lines of the filter's `log` statements belong to no interface.
            let text = match interface {
                InterfaceId::NONE => text,
                _ => format!("{}: {text}", stack.interface_name(interface)),
            };
            if warning {
                tracing::warn!(target: TARGET, "{text}");
            } else {
                tracing::info!(target: TARGET, "{text}");
            }
        }
        if let lost @ 1.. = self.lost_lines.swap(0, Ordering::Relaxed) {
            tracing::warn!("{lost} lines were lost, as they came faster than the log took them");
        }
    }
}

impl RuntimeHooks for Hooks {
    fn wake(&self, worker: usize) {
        self.workers[worker].wake();
    }

    fn changed(&self) {
        self.changed.store(true, Ordering::Release);
        self.manager.wake();
    }

    fn log(&self, record: LogRecord) {
        if self.log.0.len() >= LOG_BACKLOG || self.log.0.send(record).is_err() {
            self.lost_lines.fetch_add(1, Ordering::Relaxed);
        }
        self.manager.wake();
    }
}
