//! A thread that ends when its handle is dropped.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
};

use sixhop_drivers::{CapabilityProfile, Waker};

use super::{Error, Lifecycle};

/// The handle of a thread. Dropping it waits for the thread to end.
pub(crate) struct Task {
    should_run: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Task {
    /// Starts the thread. `body` must sleep in a way that `waker` interrupts, and return once its
    /// argument returns false.
    pub fn spawn(
        lifecycle: &Arc<Lifecycle>,
        name: &str,
        profile: CapabilityProfile,
        waker: Waker,
        body: impl FnOnce(&dyn Fn() -> bool) + Send + 'static,
    ) -> Result<Self, Error> {
        let should_run = Arc::new(AtomicBool::new(true));
        let seen = should_run.clone();
        let thread = lifecycle
            .spawn(name.into(), profile, move || body(&|| seen.load(Ordering::Acquire)))?;
        Ok(Self { should_run, waker, thread: Some(thread) })
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.should_run.store(false, Ordering::Release);
        self.waker.wake();
        // A thread that panicked has already stopped the node.
        _ = self.thread.take().map(JoinHandle::join);
    }
}
