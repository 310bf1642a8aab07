//! The management thread's interface to a device.

mod options;
mod state;

use std::os::fd::BorrowedFd;

pub use options::{Options, ReceiveFilter, XdpMode};
pub use state::{LinkState, Mode, Statistics, Warning};

use crate::{Error, Needs, Pool, Port, Waker};

/// An open device. Dropping it restores the settings that were changed, so drop it after its ports.
pub trait Device: Send {
    /// Returns the name by which it was opened.
    fn name(&self) -> &str;

    /// Returns the mode in which it runs.
    fn mode(&self) -> Mode;

    /// Reads the link's current state, and clears [`changes`](Self::changes).
    fn link(&mut self) -> LinkState;

    /// Becomes readable when [`link`](Self::link) may have changed.
    ///
    /// Also call `link` about once a second, because the kernel does not announce every change.
    fn changes(&self) -> BorrowedFd<'_>;

    /// Returns the counts of frames that were lost outside the ports.
    fn statistics(&mut self) -> Statistics;

    /// Replaces the set of frames that the device must deliver.
    fn set_filter(&mut self, _filter: &ReceiveFilter) -> Result<(), Error> {
        Ok(())
    }

    /// Sets the MTU, or with `None` restores the original one. Returns false if that is not
    /// possible while the device is open. A repair may be needed before the new MTU takes effect.
    fn set_mtu(&mut self, _mtu: Option<u32>) -> Result<bool, Error> {
        Ok(false)
    }

    /// Whether TCP and UDP can arrive with only the pseudo-header's sum as their checksum.
    fn unfinished_checksums(&self) -> bool {
        false
    }

    /// Whether the ports must be closed, [`repair`](Self::repair) called, and the ports made again.
    /// Call it after each [`link`](Self::link). The device logs the reason and limits the rate.
    fn needs_repair(&mut self) -> bool {
        false
    }

    /// Adapts to the device's present queues and MTU. All ports must be closed. The receive filter
    /// and the device's settings are kept, but the [`mode`](Self::mode) may change.
    ///
    /// If this or a later [`port`](Self::port) call fails, the link is reported as down and
    /// [`needs_repair`](Self::needs_repair) returns true again a few seconds later.
    fn repair(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Returns the problems that currently cost speed or traffic. The device has already logged each one.
    fn warnings(&self) -> Vec<Warning> {
        Vec::new()
    }

    /// Returns what the port of `worker` requires of its pool.
    fn needs(&self, _worker: usize) -> Needs {
        Needs::default()
    }

    /// Creates the port of `worker`, once after each open or repair. `pool` and `waker` are that
    /// worker's. Call it in the network namespace in which the device was opened.
    fn port(
        &mut self,
        worker: usize,
        pool: &mut Pool,
        waker: &Waker,
    ) -> Result<Box<dyn Port>, Error>;
}

impl Pool {
    /// Creates a pool for the ports that `worker` will have on `devices`.
    pub fn for_worker<'a>(
        worker: usize,
        devices: impl IntoIterator<Item = &'a dyn Device>,
    ) -> Result<Self, Error> {
        Self::with_needs(&Vec::from_iter(devices.into_iter().map(|device| device.needs(worker))))
    }
}
