//! The state of an in-memory link, which a test changes as an operator would a real one.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crate::port::EventFd;
use crate::{LinkState, TAGGED_HEADER};

/// The address of the next end to be made, locally administered.
static NEXT_MAC: AtomicU64 = AtomicU64::new(0x026d_0000_0001);

struct Shared {
    up: AtomicBool,
    mtu: AtomicU32,
    macs: [AtomicU64; 2],
    events: [EventFd; 2],
}

/// Changes an in-memory link from any thread.
#[derive(Clone)]
pub struct Control {
    link: Arc<Shared>,
    side: usize,
}

impl Control {
    pub(super) fn pair() -> io::Result<[Self; 2]> {
        let link = Arc::new(Shared {
            up: true.into(),
            mtu: 1500.into(),
            macs: [(); 2].map(|()| NEXT_MAC.fetch_add(1, Relaxed).into()),
            events: [EventFd::new()?, EventFd::new()?],
        });
        Ok([0, 1].map(|side| Self { link: link.clone(), side }))
    }

    /// Plugs or unplugs the link, for both ends.
    pub fn set_up(&self, up: bool) {
        self.link.up.store(up, SeqCst);
        self.announce();
    }

    /// Sets the MTU of both ends.
    pub fn set_mtu(&self, mtu: u32) {
        self.link.mtu.store(mtu, SeqCst);
        self.announce();
    }

    /// Sets the address of this end.
    pub fn set_mac(&self, mac: [u8; 6]) {
        let [a, b, c, d, e, f] = mac;
        self.link.macs[self.side].store(u64::from_be_bytes([0, 0, a, b, c, d, e, f]), SeqCst);
        self.announce();
    }

    /// Returns the address of this end.
    pub fn mac(&self) -> [u8; 6] {
        let [_, _, mac @ ..] = self.link.macs[self.side].load(SeqCst).to_be_bytes();
        mac
    }

    fn announce(&self) {
        self.link.events.iter().for_each(EventFd::signal);
    }

    pub(super) fn changes(&self) -> BorrowedFd<'_> {
        self.link.events[self.side].as_fd()
    }

    pub(super) fn read(&self) -> LinkState {
        self.link.events[self.side].clear();
        let (up, mtu) = (self.link.up.load(SeqCst), self.link.mtu.load(SeqCst));
        LinkState { present: true, up, mtu, device_mtu: mtu, mac: Some(self.mac()) }
    }

    /// Returns the longest frame that the link carries, or `None` while it is down.
    #[inline]
    pub(super) fn longest_frame(&self) -> Option<usize> {
        self.link.up.load(Relaxed).then(|| self.link.mtu.load(Relaxed) as usize + TAGGED_HEADER)
    }
}
