//! Reports which of many [`Tun`] devices have packets or have changed.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::buffer::spare_capacity;
use rustix::event::{Timespec, epoll};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags};

use super::Tun;
use crate::netlink::{LinkMonitor, u32_at};

/// The offset of the interface index in both a link message and an address message.
const INDEX_OFFSET: usize = 20;
/// The most events of each kind that one call takes, so that a storm cannot keep the caller here.
const EVENTS_AT_ONCE: usize = 256;

/// An event of a device, which is identified by its interface index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TunEvent {
    /// The device has a packet, or has been deleted.
    Readable(u32),
    /// The link or its IPv6 addresses have changed. It need not be one of the monitored devices.
    Changed(u32),
    /// Notifications were lost, so any device may have changed.
    Overrun,
}

/// Monitors the devices that are [added](Self::add) to it, until each is dropped.
pub struct TunMonitor {
    epoll: OwnedFd,
    notifications: LinkMonitor,
}

impl TunMonitor {
    /// Returns a monitor for the calling thread's network namespace.
    pub fn new() -> io::Result<Self> {
        let notifications = LinkMonitor::with_groups(libc::RTMGRP_IPV6_IFADDR)?;
        Ok(Self { epoll: epoll::create(epoll::CreateFlags::CLOEXEC)?, notifications })
    }

    /// Starts to monitor `tun`.
    pub fn add(&self, tun: &Tun) -> io::Result<()> {
        let data = epoll::EventData::new_u64(tun.index().into());
        Ok(epoll::add(&self.epoll, tun.descriptor(), data, epoll::EventFlags::IN)?)
    }

    /// Returns the descriptors that are readable while there are events.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.epoll.as_fd(), self.notifications.as_fd()]
    }

    /// Calls `each` with the waiting events. It does not block.
    pub fn take_events(&self, mut each: impl FnMut(TunEvent)) {
        let mut events = Vec::with_capacity(EVENTS_AT_ONCE);
        // After an interruption the events are still there for the next call.
        _ = epoll::wait(&self.epoll, spare_capacity(&mut events), Some(&Timespec::default()));
        events.iter().for_each(|event| each(TunEvent::Readable({ event.data }.u64() as u32)));
        for _ in 0..EVENTS_AT_ONCE {
            let mut start = [0; INDEX_OFFSET + 4];
            match net::recv(&self.notifications, &mut start, RecvFlags::DONTWAIT) {
                Ok(_) => each(TunEvent::Changed(u32_at(&start, INDEX_OFFSET).unwrap_or(0))),
                Err(Errno::NOBUFS) => each(TunEvent::Overrun),
                Err(_) => return,
            }
        }
    }
}
