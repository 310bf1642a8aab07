//! Errors, constants and thin wrappers around system calls.

pub(crate) mod error;
mod heap;
mod mapping;
mod privileges;
mod socket;

pub use error::Error;
pub use heap::release_free_memory;
pub(crate) use mapping::Mapping;
pub use privileges::CapabilityProfile;
pub use socket::exists;
pub(crate) use socket::{check_name, set_option};

/// The largest number of frames that one call receives.
pub const BATCH: usize = 64;
/// The length of an untagged Ethernet header.
pub const ETHERNET_HEADER: usize = 14;
/// The length of an 802.1Q tag.
pub const VLAN_TAG: usize = 4;
/// The length of a tagged Ethernet header. A port carries frames of its MTU plus this many bytes.
pub const TAGGED_HEADER: usize = ETHERNET_HEADER + VLAN_TAG;
