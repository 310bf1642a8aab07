//! Tracks whether a node is starting, ready or stopped, and starts its threads.

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
};

use parking_lot::{Condvar, Mutex};
use sixhop_drivers::{CapabilityProfile, Waker};

use super::Error;

#[derive(Debug, Clone)]
enum Phase {
    Starting,
    Ready,
    /// Holds the error that stopped the node, unless it was stopped on request.
    Over(Option<Error>),
}

/// The phase of a node, shared by its threads and by callers that wait for it.
pub(crate) struct Lifecycle {
    phase: Mutex<Phase>,
    changed: Condvar,
    /// The flag that tells the threads to end.
    pub over: AtomicBool,
    wakers: Vec<Waker>,
    /// The number of workers that have not finished shutting down.
    working: Mutex<usize>,
    all_done: Condvar,
}

impl Lifecycle {
    /// `wakers` must contain the waker of each of the node's threads.
    pub fn new(wakers: Vec<Waker>) -> Self {
        Self {
            phase: Mutex::new(Phase::Starting),
            changed: Condvar::new(),
            over: AtomicBool::new(false),
            wakers,
            working: Mutex::new(0),
            all_done: Condvar::new(),
        }
    }

    pub fn is_running(&self) -> bool {
        !self.over.load(Ordering::Acquire)
    }

    pub fn is_starting(&self) -> bool {
        matches!(*self.phase.lock(), Phase::Starting)
    }

    pub fn set_ready(&self) {
        let mut phase = self.phase.lock();
        if matches!(*phase, Phase::Starting) {
            *phase = Phase::Ready;
            self.changed.notify_all();
        }
    }

    /// Tells every thread to end. Only the first call's `failure` is kept.
    pub fn end(&self, failure: Option<Error>) {
        let mut phase = self.phase.lock();
        if !matches!(*phase, Phase::Over(_)) {
            *phase = Phase::Over(failure);
        }
        self.over.store(true, Ordering::Release);
        self.wake_all();
        self.changed.notify_all();
    }

    pub fn wake_all(&self) {
        self.wakers.iter().for_each(Waker::wake);
    }

    fn wait_while(&self, waiting: impl Fn(&Phase) -> bool) -> Phase {
        let mut phase = self.phase.lock();
        self.changed.wait_while(&mut phase, |phase| waiting(phase));
        phase.clone()
    }

    pub fn wait_ready(&self) -> Result<(), Error> {
        match self.wait_while(|phase| matches!(phase, Phase::Starting)) {
            Phase::Over(failure) => Err(failure.unwrap_or_else(Error::stopped)),
            _ => Ok(()),
        }
    }

    pub fn wait_for_end(&self) -> Result<(), Error> {
        match self.wait_while(|phase| !matches!(phase, Phase::Over(_))) {
            Phase::Over(Some(failure)) => Err(failure),
            _ => Ok(()),
        }
    }

    /// Counts a worker as running until the guard is dropped.
    pub fn working(self: &Arc<Self>) -> Working {
        *self.working.lock() += 1;
        Working(self.clone())
    }

    /// Waits until no worker can pass a frame to another worker any more.
    pub fn wait_for_workers(&self) {
        self.all_done.wait_while(&mut self.working.lock(), |working| *working > 0);
    }

    /// Starts a thread that has only the privileges of its `profile`, and is [guarded](Self::guard).
    pub fn spawn(
        self: &Arc<Self>,
        name: String,
        profile: CapabilityProfile,
        body: impl FnOnce() + Send + 'static,
    ) -> Result<JoinHandle<()>, Error> {
        let lifecycle = self.clone();
        let confined = move || {
            profile.confine_this_thread();
            lifecycle.guard(body);
        };
        thread::Builder::new().name(name).spawn(confined).map_err(Error::failed("start a thread"))
    }

    /// Runs `body`, and stops the node if it panics. A router that only partly works would lose
    /// traffic unnoticed.
    pub fn guard(&self, body: impl FnOnce()) {
        if let Err(panic) = panic::catch_unwind(AssertUnwindSafe(body)) {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            let thread = thread::current();
            let name = thread.name().unwrap_or_default();
            self.end(Some(Error::Failed(format!(
                "the thread {name} failed, which is a bug in sixhop: {text}"
            ))));
        }
    }
}

pub(crate) struct Working(Arc<Lifecycle>);

impl Drop for Working {
    fn drop(&mut self) {
        *self.0.working.lock() -= 1;
        self.0.all_done.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_panic_ends_the_node_with_its_message() {
        let lifecycle = Arc::new(Lifecycle::new(Vec::new()));
        let working = lifecycle.working();
        let body = move || {
            let _working = working;
            panic!("test panic");
        };
        lifecycle.spawn("sixhop-work-0".into(), CapabilityProfile::Unprivileged, body).unwrap();
        let error = lifecycle.wait_for_end().unwrap_err().to_string();
        assert!(error.contains("sixhop-work-0") && error.contains("test panic"), "{error}");
        assert!(lifecycle.wait_ready().is_err() && lifecycle.over.load(Ordering::Acquire));
        lifecycle.wait_for_workers();
    }
}
