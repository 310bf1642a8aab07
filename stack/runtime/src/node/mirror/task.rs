//! A thread that ends when its owner lets go of it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::JoinHandle,
};

use sixhop_drivers::{CapabilityProfile, Waker};

use crate::{Error, node::life::Life};

pub(super) struct Task {
    is_wanted: Arc<AtomicBool>,
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Task {
    /// `body` sleeps so that `waker` wakes it, and returns when its argument says false.
    pub fn spawn(
        life: &Arc<Life>,
        name: &str,
        profile: CapabilityProfile,
        waker: Waker,
        body: impl FnOnce(&dyn Fn() -> bool) + Send + 'static,
    ) -> Result<Self, Error> {
        let is_wanted = Arc::new(AtomicBool::new(true));
        let seen = is_wanted.clone();
        let thread =
            life.spawn(name.into(), profile, move || body(&|| seen.load(Ordering::Acquire)))?;
        Ok(Self { is_wanted, waker, thread: Some(thread) })
    }

    pub fn wake(&self) {
        self.waker.wake();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.is_wanted.store(false, Ordering::Release);
        self.waker.wake();
        // A thread that panicked has already ended the node.
        _ = self.thread.take().map(JoinHandle::join);
    }
}
