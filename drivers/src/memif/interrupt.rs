//! Signals and waits for a ring's eventfd, in ways that the peer cannot make block.
//!
//! The peer shares the eventfd's flags and counter, so it could make a plain `read` or `write`
//! block forever. We never read: an edge-triggered epoll reports each signal. To signal, we submit
//! an asynchronous I/O request that completes at once, and the kernel notifies the eventfd.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::fs::{self, OFlags};

use super::{DisconnectReason, MAX_QUEUES};
use crate::port::EventFd;

/// Rejects any descriptor that is not an eventfd, such as a pipe, a socket or a file.
pub fn check(interrupt: &OwnedFd) -> Result<(), DisconnectReason> {
    // Querying the file itself could block if the peer serves it through FUSE.
    let name = std::fs::read_link(format!("/proc/self/fd/{}", interrupt.as_raw_fd()));
    if !name.is_ok_and(|name| name.as_os_str() == "anon_inode:[eventfd]") {
        return Err("a ring's interrupt is not an eventfd".into());
    }
    fs::fcntl_setfl(interrupt, OFlags::NONBLOCK)
        .map_err(DisconnectReason::failed("set up an interrupt"))
}

/// An epoll instance. A source is removed when its last descriptor is closed.
pub struct Epoll(OwnedFd);

impl Epoll {
    pub fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?))
    }

    /// Adds `source`. The epoll is readable for as long as `source` is.
    pub fn add(&self, source: impl AsFd) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(0), EventFlags::IN)?)
    }

    /// Adds `source`. The epoll is readable from each new event until [`Self::clear`] is called.
    pub fn add_edge_triggered(&self, source: impl AsFd) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(0), EventFlags::IN | EventFlags::ET)?)
    }

    pub fn clear(&self) {
        let mut events = [MaybeUninit::uninit(); 2 * MAX_QUEUES];
        let _ = epoll::wait(&self.0, &mut events, Some(&Timespec::default()));
    }
}

impl AsFd for Epoll {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// `struct iocb` of `io_submit(2)`.
#[derive(Default)]
#[repr(C)]
struct Request {
    _data_and_key: [u64; 2],
    operation: u16,
    _priority: i16,
    file: u32,
    events: u64,
    _unused: [u64; 3],
    flags: u32,
    notify: u32,
}

/// Signals eventfds for one worker.
pub struct Signaler {
    /// The AIO context, or 0 if the kernel does not allow asynchronous I/O.
    context: libc::c_ulong,
    unreaped: usize,
    /// An eventfd that is never signaled, so that polling it for writing completes at once.
    ready: EventFd,
}

impl Signaler {
    const REQUESTS: usize = 32;

    pub fn new() -> io::Result<Self> {
        let mut new = Self { context: 0, unreaped: 0, ready: EventFd::new()? };
        // SAFETY: the kernel writes one word, or nothing if it fails.
        unsafe { libc::syscall(libc::SYS_io_setup, Self::REQUESTS, &raw mut new.context) };
        Ok(new)
    }

    #[cold]
    pub fn signal(&mut self, interrupt: &OwnedFd) {
        const POLL: u16 = 5;
        const NOTIFY: u32 = 1;
        if self.context == 0 {
            let _ = rustix::io::write(interrupt, &1u64.to_ne_bytes());
            return;
        }
        let mut request = Request {
            operation: POLL,
            file: self.ready.as_fd().as_raw_fd() as u32,
            events: libc::POLLOUT as u64,
            flags: NOTIFY,
            notify: interrupt.as_raw_fd() as u32,
            ..Request::default()
        };
        // SAFETY: the request is valid for the call, during which it completes. The kernel writes
        // its key.
        unsafe { libc::syscall(libc::SYS_io_submit, self.context, 1usize, &[&raw mut request]) };
        self.unreaped += 1;
        if self.unreaped == Self::REQUESTS {
            let (mut results, no_timeout) = ([[0u64; 4]; Self::REQUESTS], 0usize);
            let (call, most, results) = (libc::SYS_io_getevents, results.len(), &raw mut results);
            // SAFETY: there is room for `most` results. With a minimum of zero, the call does not
            // wait.
            unsafe { libc::syscall(call, self.context, 0usize, most, results, no_timeout) };
            self.unreaped = 0;
        }
    }
}

impl Drop for Signaler {
    fn drop(&mut self) {
        // SAFETY: the context is ours, or 0, which the kernel rejects. No request is in progress.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.context) };
    }
}
