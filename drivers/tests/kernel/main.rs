//! The drivers against the real kernel, in private network namespaces.

mod allocation;
mod memif;
mod memory;
mod rig;
#[cfg(feature = "xdp")]
mod tap;
#[cfg(feature = "xdp")]
mod xdp;
