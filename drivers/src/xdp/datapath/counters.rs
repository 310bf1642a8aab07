//! The counters through which the management thread watches a port.

use std::ops::AddAssign;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use rustix::event::PollFlags;

use super::socket::{poll_now, read_integers};

/// A counter that only the port's worker writes.
#[derive(Default)]
pub(in crate::xdp) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(super) fn add(&self, count: usize) {
        if count > 0 {
            self.0.store(self.get() + count as u64, Relaxed);
        }
    }

    #[inline]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What one port has counted.
#[derive(Default)]
#[repr(align(128))]
pub(in crate::xdp) struct PortCounters {
    /// Descriptors taken from the receive rings.
    pub(super) received: Counter,
    /// Received frames for which the pool had no buffer.
    pub(super) no_buffer: Counter,
    pub(super) truncated: Counter,
    pub(super) unsegmentable: Counter,
    /// Frames that were lost after `Port::transmit` had accepted them.
    pub(super) transmit_dropped: Counter,
    /// Descriptors taken from the completion ring.
    pub(super) completed: Counter,
    /// Frames are waiting for the device to send them.
    pub(super) transmit_waiting: AtomicBool,
}

/// Counts of frames that were lost or damaged, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::xdp) struct Losses {
    /// A socket had no room for the frame, or the pool no buffer.
    pub socket_dropped: u64,
    /// The frame ended at a buffer boundary, before the end of its IPv6 packet.
    pub truncated: u64,
    /// The kernel had merged packets in a way that we cannot undo.
    pub unsegmentable: u64,
    pub transmit_dropped: u64,
}

impl AddAssign for Losses {
    fn add_assign(&mut self, other: Self) {
        self.socket_dropped += other.socket_dropped;
        self.truncated += other.truncated;
        self.unsegmentable += other.unsegmentable;
        self.transmit_dropped += other.transmit_dropped;
    }
}

/// The state of one port at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::xdp) struct PortSample {
    pub losses: Losses,
    pub received: u64,
    /// A socket holds frames that the worker has not read yet.
    pub readable: bool,
    pub completed: u64,
    pub transmit_waiting: bool,
}

/// Duplicates of a port's sockets. The port owns them, so that they close with it.
#[derive(Default)]
pub(in crate::xdp) struct Sockets {
    pub xdp: Vec<OwnedFd>,
    pub packet: Option<OwnedFd>,
}

/// The management thread's view of one port.
#[derive(Default)]
pub(in crate::xdp) struct PortMonitor {
    pub counters: Arc<PortCounters>,
    sockets: Weak<Sockets>,
    /// The kernel's counts of receive and transmit drops, kept for when the sockets are closed.
    kernel_drops: (u64, u64),
}

impl PortMonitor {
    /// Starts to watch the sockets of `xdp` and `packet`, for as long as the result lives.
    pub fn watch(&mut self, xdp: Vec<OwnedFd>, packet: Option<OwnedFd>) -> Arc<Sockets> {
        let sockets = Arc::new(Sockets { xdp, packet });
        self.sockets = Arc::downgrade(&sockets);
        sockets
    }

    pub fn sample(&mut self) -> PortSample {
        let (mut readable, sockets) = (false, self.sockets.upgrade());
        if let Some(sockets) = &sockets {
            let (mut receive, mut transmit) = (0, 0);
            for socket in sockets.xdp.iter().map(AsFd::as_fd) {
                let [dropped, _, invalid, ring_full, ..] =
                    read_integers::<u64, 6>(socket, libc::SOL_XDP, libc::XDP_STATISTICS);
                (receive, transmit) = (receive + dropped + ring_full, transmit + invalid);
                readable |= poll_now(socket).contains(PollFlags::IN);
            }
            if let Some(socket) = sockets.packet.as_ref().map(AsFd::as_fd) {
                // Reading these statistics resets them.
                let [_, dropped] =
                    read_integers::<u32, 2>(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS);
                receive = self.kernel_drops.0 + u64::from(dropped);
            }
            self.kernel_drops = (receive, transmit);
        }
        let counters = &self.counters;
        PortSample {
            losses: Losses {
                socket_dropped: self.kernel_drops.0 + counters.no_buffer.get(),
                truncated: counters.truncated.get(),
                unsegmentable: counters.unsegmentable.get(),
                transmit_dropped: self.kernel_drops.1 + counters.transmit_dropped.get(),
            },
            received: counters.received.get(),
            readable,
            completed: counters.completed.get(),
            transmit_waiting: sockets.is_some() && counters.transmit_waiting.load(Relaxed),
        }
    }
}
