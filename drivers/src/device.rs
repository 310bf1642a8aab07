//! The control side of a device.

use std::fmt;
use std::os::fd::BorrowedFd;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::{Error, Needs, Pool, Port, Waker};

/// The drivers that open a device of the kernel by its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// A TAP device, made or attached. The kernel is the peer.
    Tap,
    /// AF_XDP sockets on every queue of a device.
    Xdp,
}

impl Driver {
    /// Opens a device in the calling thread's network namespace, and brings it up.
    pub fn open(self, options: &Options) -> Result<Box<dyn Device>, Error> {
        check_name(&options.name)?;
        assert!(options.workers > 0, "a device needs a worker");
        match self {
            Self::Tap => Ok(Box::new(crate::tap::Tap::open(options)?)),
            #[cfg(feature = "xdp")]
            Self::Xdp => Ok(Box::new(crate::xdp::Xdp::open(options)?)),
            #[cfg(not(feature = "xdp"))]
            Self::Xdp => Err(Error::Unsuitable {
                device: options.name.clone(),
                reason: "this build has no AF_XDP: build with the feature `xdp`".into(),
            }),
        }
    }
}

/// Whether the calling thread's network namespace has a device of this name.
pub fn exists(name: &str) -> bool {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::DGRAM, SocketFlags::CLOEXEC, None);
    socket.and_then(|socket| net::netdevice::name_to_index(socket, name)).is_ok()
}

/// Returns the MTU of the device with this name in the calling thread's network namespace.
pub fn mtu_of(name: &str) -> Option<u32> {
    use crate::netlink::{Locator, Netlink};
    Some(Netlink::new().ok()?.link(Locator::Name(name)).ok()?.mtu)
}

pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:%".contains(c);
    if matches!(name, "" | "." | "..") || name.len() >= libc::IFNAMSIZ || name.contains(forbidden) {
        return Err(Error::Name { device: name.into() });
    }
    Ok(())
}

/// How to open a device.
#[derive(Clone, Debug)]
pub struct Options {
    /// The kernel's name for it.
    pub name: String,
    /// The MTU to give it; `None` leaves it as it is.
    pub mtu: Option<u32>,
    /// The number of workers, each of which gets a port.
    pub workers: usize,
    /// The workers never sleep, and drive the device's queues by busy polling.
    pub busy_poll: bool,
    /// A TAP may carry [bundles](crate::Frame::segment_size), and leave checksums to us.
    pub offloads: bool,
    /// The AF_XDP mode to use. Other drivers ignore it.
    pub xdp_mode: XdpMode,
    /// The initial value of [`ReceiveFilter::untagged`]. If it is false, AF_XDP leaves the kernel's
    /// IPv6 running on the device.
    pub untagged: bool,
}

/// How AF_XDP attaches to a device. Opening fails if a named mode is not available.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum XdpMode {
    /// The fastest mode that works.
    #[default]
    Auto,
    /// Native XDP, with the NIC reading and writing the pool's buffers directly.
    ZeroCopy,
    /// Native XDP, with the kernel copying each frame.
    Copy,
    /// Generic XDP, which works on any device.
    Generic,
}

impl Options {
    /// One worker that may sleep, no offloads, and the device's own MTU.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            mtu: None,
            workers: 1,
            busy_poll: false,
            offloads: false,
            xdp_mode: XdpMode::Auto,
            untagged: true,
        }
    }
}

/// An open device. Dropping it puts back what was changed, so drop it after its ports.
pub trait Device: Send {
    /// The name that it was opened by.
    fn name(&self) -> &str;

    /// How it runs.
    fn mode(&self) -> Mode;

    /// Reads the link's state afresh, and makes [`changes`](Self::changes) quiet again.
    fn link(&mut self) -> LinkState;

    /// Becomes readable when [`link`](Self::link) may have changed.
    ///
    /// Ask about once a second as well: without CAP_NET_BROADCAST the kernel sends no news of a
    /// TAP that was moved to another namespace.
    fn changes(&self) -> BorrowedFd<'_>;

    /// What was lost outside the ports.
    fn statistics(&mut self) -> Statistics;

    /// Replaces the addresses that the device must accept beyond its own. It may accept more.
    fn set_filter(&mut self, _filter: &ReceiveFilter) -> Result<(), Error> {
        Ok(())
    }

    /// Sets the MTU, or with `None` puts back the one that it was found with. Says whether that is
    /// possible while it is open.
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

    /// The problems that currently cost speed or traffic. The device has already logged each one.
    fn warnings(&self) -> Vec<Warning> {
        Vec::new()
    }

    /// What the port of `worker` asks of its pool.
    fn needs(&self, _worker: usize) -> Needs {
        Needs::default()
    }

    /// Makes the port of `worker`, once. `pool` and `waker` are that worker's. Call it in the
    /// network namespace in which the device was opened.
    fn port(
        &mut self,
        worker: usize,
        pool: &mut Pool,
        waker: &Waker,
    ) -> Result<Box<dyn Port>, Error>;
}

/// What a link is like now.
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

/// How a device runs. It displays as a phrase such as `native XDP, copy, 4 queues`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode {
    /// `tap`, `xdp`, `memif` or `memory`.
    pub driver: &'static str,
    /// The receive queues that are served.
    pub queues: usize,
    /// The card reads and writes our frames itself.
    pub zero_copy: bool,
    /// For AF_XDP, whether the program runs in the card's driver.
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

/// The frames that a device must deliver to its ports. It may deliver others too.
///
/// The default accepts untagged frames for the device's own address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceiveFilter {
    /// Our addresses, which may include the device's own.
    pub unicast: Vec<[u8; 6]>,
    /// Our groups.
    pub multicast: Vec<[u8; 6]>,
    /// Every group.
    pub all_multicast: bool,
    /// Whether to receive IPv6 without a VLAN tag, or with a priority tag (VLAN ID 0).
    pub untagged: bool,
    /// The VLAN IDs, from 1 to 4094, on which to receive IPv6. Frames keep their tag.
    pub vlans: Vec<u16>,
}

impl Default for ReceiveFilter {
    fn default() -> Self {
        Self {
            unicast: Vec::new(),
            multicast: Vec::new(),
            all_multicast: false,
            untagged: true,
            vlans: Vec::new(),
        }
    }
}
