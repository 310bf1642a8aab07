//! Putting a thread to sleep, waking it, and pinning it to a core.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, eventfd};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{Pending, Port};

/// How long a worker sleeps when a port reports [`Pending::Soon`].
const BRIEF_SLEEP: Duration = Duration::from_millis(1);

const AWAKE: u8 = 0;
const ASLEEP: u8 = 1;
const WOKEN: u8 = 2;

/// An eventfd, which is readable from a call of `signal` until the next call of `clear`.
#[derive(Debug)]
pub(crate) struct EventFd(OwnedFd);

impl EventFd {
    pub fn new() -> io::Result<Self> {
        Ok(Self(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    pub fn signal(&self) {
        // It fails only when the count is at its limit, and then it is readable already.
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub fn clear(&self) {
        // It fails only when the count is already zero.
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

impl AsFd for EventFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// What a [`Poller`] shares with its [`Waker`]s.
#[derive(Debug)]
#[repr(align(128))]
struct WakeState {
    state: AtomicU8,
    event: EventFd,
}

/// Wakes a [`Poller`] from any thread.
#[derive(Clone, Debug)]
pub struct Waker(Arc<WakeState>);

impl Waker {
    /// Ends the current sleep, or else the next one. What this thread wrote before is visible
    /// when that sleep returns. It makes a system call only if the poller is asleep.
    #[inline]
    pub fn wake(&self) {
        if self.0.state.swap(WOKEN, Ordering::AcqRel) == ASLEEP {
            self.0.event.signal();
        }
    }
}

/// Lets one thread sleep until it has work. A sleep may also end early for no reason.
#[derive(Debug)]
pub struct Poller {
    shared: Arc<WakeState>,
    /// The eventfd, then the descriptors of the current sleep.
    watched: Vec<libc::pollfd>,
}

impl Poller {
    /// Creates a poller, which allocates again only if it is given more than 255 descriptors.
    pub fn new() -> io::Result<Self> {
        let shared = Arc::new(WakeState { state: AtomicU8::new(AWAKE), event: EventFd::new()? });
        let mut watched = Vec::with_capacity(256);
        watched.push(readable(shared.event.as_fd()));
        Ok(Self { shared, watched })
    }

    /// Returns a handle that wakes this poller.
    pub fn waker(&self) -> Waker {
        Waker(self.shared.clone())
    }

    /// Sleeps until one of `ports` has work, a waker is used or `deadline` passes.
    pub fn sleep<'a>(
        &mut self,
        ports: impl IntoIterator<Item = &'a dyn Port>,
        deadline: Option<Instant>,
    ) {
        self.watched.truncate(1);
        let mut pending = Pending::Nothing;
        for port in ports {
            pending = pending.max(port.pending());
            port.descriptors(&mut |descriptor| self.watched.push(readable(descriptor)));
        }
        let timeout = time_until(deadline);
        match pending {
            Pending::Nothing => self.wait(timeout),
            Pending::Soon => {
                self.wait(Some(timeout.map_or(BRIEF_SLEEP, |left| left.min(BRIEF_SLEEP))))
            }
            Pending::Now => {}
        }
    }

    /// Sleeps until one of `descriptors` is readable, a waker is used or `deadline` passes.
    pub fn sleep_on<'a>(
        &mut self,
        descriptors: impl IntoIterator<Item = BorrowedFd<'a>>,
        deadline: Option<Instant>,
    ) {
        self.watched.truncate(1);
        self.watched.extend(descriptors.into_iter().map(readable));
        self.wait(time_until(deadline));
    }

    fn wait(&mut self, timeout: Option<Duration>) {
        if self.shared.state.swap(ASLEEP, Ordering::AcqRel) != WOKEN {
            let timeout = timeout.map(|left| libc::timespec {
                tv_sec: left.as_secs().min(i32::MAX as u64) as _,
                tv_nsec: left.subsec_nanos() as _,
            });
            let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
            let (watched, count) = (self.watched.as_mut_ptr(), self.watched.len() as _);
            // SAFETY: the array and the timeout are valid for the call.
            let ready = unsafe { libc::ppoll(watched, count, timeout, std::ptr::null()) };
            if ready > 0 && self.watched[0].revents != 0 {
                self.shared.event.clear();
            }
        }
        // A swap, not a store, so that what a late waker wrote is seen too.
        self.shared.state.swap(AWAKE, Ordering::AcqRel);
    }
}

fn time_until(deadline: Option<Instant>) -> Option<Duration> {
    deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
}

fn readable(descriptor: BorrowedFd<'_>) -> libc::pollfd {
    libc::pollfd { fd: descriptor.as_raw_fd(), events: libc::POLLIN, revents: 0 }
}

/// Pins the calling thread to one core.
pub fn pin_to_core(core: usize) -> io::Result<()> {
    let mut cores = CpuSet::new();
    if core < CpuSet::MAX_CPU {
        cores.set(core);
    }
    sched_setaffinity(None, &cores).map_err(|cause| {
        let hint = "`lscpu -e` lists the cores, and `taskset -cp $$` the permitted ones";
        io::Error::new(cause.kind(), format!("cannot run on core {core}: {hint}"))
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;

    use super::*;

    #[test]
    fn no_wake_up_is_lost() {
        let turn = AtomicU32::new(0);
        let pollers = [Poller::new().unwrap(), Poller::new().unwrap()];
        let others = [pollers[1].waker(), pollers[0].waker()];
        std::thread::scope(|scope| {
            for ((me, mut poller), other) in (0..).zip(pollers).zip(others) {
                let turn = &turn;
                scope.spawn(move || {
                    for mine in (me..4000).step_by(2) {
                        let deadline = Instant::now() + Duration::from_secs(30);
                        while turn.load(Ordering::Relaxed) != mine {
                            poller.sleep([], Some(deadline));
                            assert!(Instant::now() < deadline, "slept through turn {mine}");
                        }
                        turn.store(mine + 1, Ordering::Relaxed);
                        other.wake();
                    }
                });
            }
        });
    }

    #[test]
    fn a_sleep_lasts_until_its_deadline() {
        let deadline = Instant::now() + Duration::from_micros(2500);
        Poller::new().unwrap().sleep([], Some(deadline));
        assert!(Instant::now() >= deadline);
    }

    #[test]
    fn a_missing_core_is_named() {
        assert!(pin_to_core(99_999).unwrap_err().to_string().contains("core 99999"));
    }
}
