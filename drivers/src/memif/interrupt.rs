//! Signalling and awaiting a ring's eventfd, in ways that the peer cannot make block.
//!
//! The peer shares the eventfd's flags and count, so it could make a plain `read` or `write` wait
//! for ever. We never read: an edge-triggered epoll reports each signal. And we have the kernel
//! signal for us, as the completion notice of an asynchronous request that is done at once.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::fs::{self, OFlags};

use super::{Fault, MOST_QUEUES};
use crate::sleep::Bell;

/// Refuses pipes, sockets and files, which behave in other ways than an eventfd.
pub fn check(interrupt: &OwnedFd) -> Result<(), Fault> {
    // Asking the file itself could block, if the peer serves it.
    let name = std::fs::read_link(format!("/proc/self/fd/{}", interrupt.as_raw_fd()));
    if !name.is_ok_and(|name| name.as_os_str() == "anon_inode:[eventfd]") {
        return Err("a ring's interrupt is not an eventfd".into());
    }
    fs::fcntl_setfl(interrupt, OFlags::NONBLOCK).map_err(Fault::failed("set up an interrupt"))
}

/// A descriptor that is readable when one of several is. Closing the last copy of one removes it.
pub struct Watch(OwnedFd);

impl Watch {
    pub fn new() -> io::Result<Self> {
        Ok(Self(epoll::create(CreateFlags::CLOEXEC)?))
    }

    /// Is readable for as long as `source` is.
    pub fn add(&self, source: impl AsFd) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(0), EventFlags::IN)?)
    }

    /// Is readable from each new event on `source` until [`Self::clear`].
    pub fn add_events(&self, source: impl AsFd) -> io::Result<()> {
        Ok(epoll::add(&self.0, source, EventData::new_u64(0), EventFlags::IN | EventFlags::ET)?)
    }

    pub fn remove(&self, source: impl AsFd) {
        let _ = epoll::delete(&self.0, source);
    }

    pub fn clear(&self) {
        let mut events = [MaybeUninit::uninit(); 2 * MOST_QUEUES];
        let _ = epoll::wait(&self.0, &mut events, Some(&Timespec::default()));
    }
}

impl AsFd for Watch {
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

/// One worker's means to signal eventfds.
pub struct Interrupter {
    /// 0 on a kernel that refuses asynchronous I/O.
    context: libc::c_ulong,
    uncollected: usize,
    /// Never rung, so always writable.
    ready: Bell,
}

impl Interrupter {
    const REQUESTS: usize = 32;

    pub fn new() -> io::Result<Self> {
        let mut new = Self { context: 0, uncollected: 0, ready: Bell::new()? };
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
        self.uncollected += 1;
        if self.uncollected == Self::REQUESTS {
            let (mut results, no_timeout) = ([[0u64; 4]; Self::REQUESTS], 0usize);
            let (call, most, results) = (libc::SYS_io_getevents, results.len(), &raw mut results);
            // SAFETY: there is room for `most` results. Asking for at least none, it does not wait.
            unsafe { libc::syscall(call, self.context, 0usize, most, results, no_timeout) };
            self.uncollected = 0;
        }
    }
}

impl Drop for Interrupter {
    fn drop(&mut self) {
        // SAFETY: the context is ours, or 0, which the kernel refuses. No request is under way.
        unsafe { libc::syscall(libc::SYS_io_destroy, self.context) };
    }
}
