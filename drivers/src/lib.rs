//! Frames in and out: TAP, AF_XDP, memif and an in-memory link behind one batch interface.
//!
//! This crate knows nothing of the protocols, and all of its interface is safe to use.
//!
//! | Part | Owner | Job |
//! |---|---|---|
//! | [`Device`] | the management thread | link state, filters, statistics; makes the ports |
//! | [`Port`] | a worker, one for each device | receives and transmits batches |
//! | [`Pool`] | a worker | the buffers behind its [`Frame`]s |
//! | [`Poller`] | any thread | sleeps until a port has work or a [`Waker`] is used |
//!
//! Open every device first, so that the pools can be sized for them:
//!
//! ```no_run
//! use sixhop_drivers::{BATCH, Device, Driver, Options, Pool, Sleeper};
//!
//! let mut device = Driver::Tap.open(&Options::new("tap0"))?;
//! let mut sleeper = Sleeper::new()?;
//! let mut pool = Pool::for_worker(0, [&*device])?;
//! let mut port = device.port(0, &mut pool, &sleeper.waker())?;
//! let mut frames = Vec::with_capacity(BATCH);
//! while device.link().up {
//!     let received = port.receive(&mut pool, &mut frames);
//!     port.transmit(&mut pool, &mut frames);
//!     port.upkeep(&mut pool);
//!     if received == 0 {
//!         sleeper.sleep([&*port], None);
//!     }
//! }
//! port.close(&mut pool);
//! assert_eq!(pool.in_use(), 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! To stop, close the ports, drop the pools, then drop the devices, which puts back what was
//! changed on them.

#![allow(unsafe_code)]

#[cfg(feature = "xdp")]
pub mod bpf;
mod device;
mod error;
mod frame;
pub mod ipv4;
pub mod kernel;
mod mapping;
pub mod memif;
pub mod memory;
mod netlink;
mod pool;
mod port;
mod privileges;
mod ring;
mod sleep;
mod tap;
#[cfg(feature = "xdp")]
pub mod xdp;

pub use device::{
    Device, Driver, LinkState, Mode, Options, ReceiveFilter, Statistics, Warning, XdpMode, exists,
    mtu_of,
};
pub use error::Error;
pub use frame::Frame;
pub use pool::{Leftovers, Needs, Pool};
pub use port::{BATCH, Pending, Port};
pub use privileges::CapabilityProfile;
pub use sleep::{Poller, Waker, pin_to_core};

/// The length of an untagged Ethernet header.
pub const ETHERNET_HEADER: usize = 14;
/// The length of an 802.1Q tag.
pub const VLAN_TAG: usize = 4;
/// The length of a tagged Ethernet header. A port carries frames of its MTU plus this many bytes.
pub const TAGGED_HEADER: usize = ETHERNET_HEADER + VLAN_TAG;
