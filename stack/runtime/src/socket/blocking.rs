//! Blocks the calling thread until a socket is ready.

use std::{
    io::{self, ErrorKind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    task::{Poll, Wake, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::wait_queue::WaitQueue;

/// A waker that unparks a thread.
struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn waker_of_this_thread() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}

thread_local! {
    static WAKER: Waker = waker_of_this_thread();
}

/// Calls `poll` each time its waker is woken, until it is ready or `timeout` has passed.
pub(super) fn block_on<T>(
    queue: &WaitQueue,
    timeout: Option<Duration>,
    mut poll: impl FnMut(&Waker) -> Poll<io::Result<T>>,
) -> io::Result<T> {
    // The thread-local waker may already be destroyed in a thread that is exiting.
    let waker = WAKER.try_with(Waker::clone).unwrap_or_else(|_| waker_of_this_thread());
    let (mut waiter, mut started) = (queue.waiter(), None);
    let waker = waiter.register(&waker);
    loop {
        if let Poll::Ready(result) = poll(waker) {
            return result;
        }
        match timeout.map(|it| it.checked_sub(started.get_or_insert_with(Instant::now).elapsed())) {
            None => thread::park(),
            Some(Some(left)) => thread::park_timeout(left),
            Some(None) => return Err(ErrorKind::TimedOut.into()),
        }
    }
}

/// How long the reads, the writes or the accepts of one socket may block, and the callers that
/// are blocked in them.
#[derive(Debug, Default)]
pub(super) struct Timeout {
    pub queue: WaitQueue,
    timeout: Mutex<Option<Duration>>,
    nonblocking: AtomicBool,
}

impl Timeout {
    pub fn timeout(&self) -> Option<Duration> {
        *self.timeout.lock()
    }

    pub fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        *self.timeout.lock() = timeout.map(nonzero).transpose()?;
        Ok(())
    }

    pub fn set_nonblocking(&self, nonblocking: bool) {
        self.nonblocking.store(nonblocking, Ordering::Relaxed);
    }

    /// Polls until the result is ready, or only once if the socket is non-blocking.
    pub fn wait<T>(&self, mut poll: impl FnMut(&Waker) -> Poll<io::Result<T>>) -> io::Result<T> {
        if !self.nonblocking.load(Ordering::Relaxed) {
            return block_on(&self.queue, self.timeout(), poll);
        }
        match poll(Waker::noop()) {
            Poll::Ready(result) => result,
            Poll::Pending => Err(ErrorKind::WouldBlock.into()),
        }
    }
}

pub(super) fn nonzero(timeout: Duration) -> io::Result<Duration> {
    let zero = || io::Error::new(ErrorKind::InvalidInput, "a timeout cannot be zero");
    (!timeout.is_zero()).then_some(timeout).ok_or_else(zero)
}

/// Defines the timeout methods of a socket type that wraps an `Arc<Blocking<_>>`.
macro_rules! timeout_methods {
    () => {
        /// Sets how long a read may block before it fails with
        /// [`TimedOut`](io::ErrorKind::TimedOut). `None`, the default, blocks without limit.
        pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
            self.0.reading.set_timeout(timeout)
        }

        /// Sets how long a write may block before it fails with
        /// [`TimedOut`](io::ErrorKind::TimedOut). `None`, the default, blocks without limit.
        pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
            self.0.writing.set_timeout(timeout)
        }

        /// Returns the read timeout.
        pub fn read_timeout(&self) -> io::Result<Option<Duration>> {
            Ok(self.0.reading.timeout())
        }

        /// Returns the write timeout.
        pub fn write_timeout(&self) -> io::Result<Option<Duration>> {
            Ok(self.0.writing.timeout())
        }

        /// In non-blocking mode, reads and writes fail with
        /// [`WouldBlock`](io::ErrorKind::WouldBlock) instead of blocking.
        pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
            self.0.reading.set_nonblocking(nonblocking);
            self.0.writing.set_nonblocking(nonblocking);
            Ok(())
        }

        /// Returns another handle to the same socket. All handles share their settings.
        pub fn try_clone(&self) -> io::Result<Self> {
            Ok(Self(self.0.clone()))
        }
    };
}
pub(super) use timeout_methods;

/// A non-blocking socket together with its read and write timeouts.
pub(super) struct Blocking<S> {
    pub socket: S,
    pub reading: Timeout,
    pub writing: Timeout,
}

impl<S> Blocking<S> {
    pub fn new(socket: S) -> Arc<Self> {
        Arc::new(Self { socket, reading: Timeout::default(), writing: Timeout::default() })
    }
}
