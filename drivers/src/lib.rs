//! The drivers: TAP, AF_XDP, memif and an in-memory link, behind one batch interface.
//!
//! This crate implements no protocol. It also wraps the kernel's routes, addresses and TUN devices.
//!
//! | Part | Owner | Job |
//! |---|---|---|
//! | [`Device`] | the management thread | link state, filters, statistics and repairs; creates the ports |
//! | [`Port`] | a worker, one for each device | receives and transmits batches |
//! | [`Pool`] | a worker | the buffers behind its [`Frame`]s |
//! | [`Poller`] | any thread | sleeps until a port has work or a [`Waker`] is used |
//!
//! Open every device first, so that the pools can be sized for them:
//!
//! ```no_run
//! use sixhop_drivers::{BATCH, Device, Driver, Options, Pool, Poller};
//!
//! let mut device = Driver::Tap.open(&Options::new("tap0"))?;
//! let mut poller = Poller::new()?;
//! let mut pool = Pool::for_worker(0, [&*device])?;
//! let mut port = device.port(0, &mut pool, &poller.waker())?;
//! let mut frames = Vec::with_capacity(BATCH);
//! while device.link().up {
//!     let received = port.receive(&mut pool, &mut frames);
//!     port.transmit(&mut pool, &mut frames);
//!     port.housekeeping(&mut pool);
//!     if received == 0 {
//!         poller.sleep([&*port], None);
//!     }
//! }
//! port.close(&mut pool);
//! assert_eq!(pool.in_use(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! To stop, close the ports, drop the pools, then drop the devices, which restores their
//! settings.

#![allow(unsafe_code)]

mod base;
#[cfg(feature = "xdp")]
pub mod bpf;
mod buffer;
mod device;
mod driver;
pub mod ipv4;
pub mod kernel;
pub mod memif;
pub mod memory;
mod netlink;
mod port;
mod tap;
#[cfg(feature = "xdp")]
pub mod xdp;

use base::Mapping;
pub use base::{
    BATCH, CapabilityProfile, ETHERNET_HEADER, Error, TAGGED_HEADER, VLAN_TAG, exists,
    release_free_memory,
};
pub use buffer::{Frame, Needs, Pool, ReleasedFrames};
pub use device::{Device, LinkState, Mode, Options, ReceiveFilter, Statistics, Warning, XdpMode};
pub use driver::Driver;
pub use netlink::mtu_of;
pub use port::{Pending, Poller, Port, Waker, pin_to_core};
