//! What a device reports about itself.

use std::fmt;

/// The current state of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkState {
    /// The device still exists.
    pub present: bool,
    /// It is up and has a carrier.
    pub up: bool,
    /// The MTU that the ports can carry.
    pub mtu: u32,
    /// The kernel's MTU, which is above `mtu` if it was raised past what a frame holds.
    pub device_mtu: u32,
    /// The device's address. A TAP has none for us: its address is the peer's.
    pub mac: Option<[u8; 6]>,
}

/// The mode in which a device runs. It displays as a phrase such as `native XDP, copy, 4 queues`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    /// `tap`, `xdp`, `memif` or `memory`.
    pub driver: &'static str,
    /// The number of receive queues that are served.
    pub queues: usize,
    /// The NIC reads and writes our frames itself.
    pub zero_copy: bool,
    /// For AF_XDP, whether the program runs in the NIC's driver.
    pub native: Option<bool>,
    /// The kernel's preferred busy polling is on.
    pub busy_poll: bool,
    /// Checksum and segmentation offloads are on.
    pub offloads: bool,
    /// For generic XDP, whether frames are received through packet sockets instead of AF_XDP.
    pub packet_sockets: bool,
}

impl Mode {
    pub(crate) fn copying(driver: &'static str, queues: usize) -> Self {
        Self {
            driver,
            queues,
            zero_copy: false,
            native: None,
            busy_poll: false,
            offloads: false,
            packet_sockets: false,
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(native) = self.native {
            write!(f, "{} XDP, ", if native { "native" } else { "generic" })?;
        }
        let copy = if self.zero_copy { "zero-copy" } else { "copy" };
        write!(f, "{copy}, {} queue{}", self.queues, if self.queues == 1 { "" } else { "s" })?;
        f.write_str(if self.packet_sockets { ", packet sockets" } else { "" })?;
        f.write_str(if self.offloads { ", offloads" } else { "" })?;
        f.write_str(if self.busy_poll { ", busy polling" } else { "" })
    }
}

/// Frames lost since the device was opened that no call on a port reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Dropped before a port received them: a ring was full, or the frame too long.
    pub receive_dropped: u64,
    /// Dropped after a port accepted them.
    pub transmit_dropped: u64,
}

/// A problem with a device that the operator should know about.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    /// What is wrong and why, including the kernel's own explanation if it gave one.
    pub problem: String,
    /// What the operator can do about it.
    pub fix: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.problem, self.fix)
    }
}
