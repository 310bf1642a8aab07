//! The kernel's interfaces for querying and configuring a NIC.

mod ethtool;
mod filter;
mod sysfs;

pub(super) use ethtool::{Ethtool, feature};
pub(super) use filter::AddressFilter;
pub(super) use sysfs::Sysfs;

/// The numbers of queues that a device has in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct QueueCounts {
    pub receive: usize,
    pub transmit: usize,
}

impl QueueCounts {
    fn new(receive: usize, transmit: usize) -> Option<Self> {
        (receive > 0 && transmit > 0).then_some(Self { receive, transmit })
    }
}
