//! The properties of a mode, and the MTU that each mode carries.

use crate::buffer::UmemKind;
use crate::xdp::datapath::has_multi_buffer;
use crate::{ETHERNET_HEADER, Error, TAGGED_HEADER, VLAN_TAG};

/// The largest MTU with multi-buffer frames.
const LARGEST_MTU: u32 = 16384;
/// The largest MTU in one 4096-byte chunk.
const LARGEST_SINGLE_BUFFER_MTU: u32 = (4096 - 256 - ETHERNET_HEADER) as u32;
/// The same in zero-copy mode, where drivers keep room for two tags and the frame check sequence.
pub(super) const LARGEST_ZERO_COPY_MTU: u32 = LARGEST_SINGLE_BUFFER_MTU - 12;

/// The properties of a mode.
#[derive(Clone, Copy, Debug)]
pub(in crate::xdp) struct Layout {
    pub native: bool,
    /// Frames are received through packet sockets, and AF_XDP only transmits.
    pub packet_sockets: bool,
    pub kind: UmemKind,
    /// The MTU for which the mode was chosen.
    pub mtu: u32,
}

impl Layout {
    /// Returns the largest MTU that the sockets carry.
    pub fn largest_mtu(&self, with_tags: bool) -> u32 {
        let header = if with_tags { TAGGED_HEADER } else { ETHERNET_HEADER };
        match self.kind {
            UmemKind { multi_buffer: true, .. } => LARGEST_MTU,
            UmemKind { zero_copy: true, .. } => LARGEST_ZERO_COPY_MTU,
            kind if self.native => {
                largest_single_page_mtu().min((kind.longest_frame() - header) as u32)
            }
            kind => (kind.longest_frame() - header) as u32,
        }
    }

    /// Returns the length of the longest frame that the sockets carry.
    pub fn longest_frame(&self) -> usize {
        self.largest_mtu(false) as usize + ETHERNET_HEADER + VLAN_TAG
    }
}

/// Returns the largest MTU of native XDP without multi-buffer frames. A tagged frame must then share
/// one page with its headroom and the kernel's `skb_shared_info`. Not every driver checks this:
/// before Linux 6.3, virtio accepts a larger MTU and drops the longer frames.
pub(super) fn largest_single_page_mtu() -> u32 {
    (rustix::param::page_size() - 256 - 320 - TAGGED_HEADER) as u32
}

/// Fails if no mode can carry `mtu` on this kernel.
pub(in crate::xdp) fn check_mtu(device: &str, mtu: u32) -> Result<(), Error> {
    let (largest, limit) = match mtu <= LARGEST_SINGLE_BUFFER_MTU || has_multi_buffer() {
        true => (LARGEST_MTU, "the limit of the AF_XDP driver"),
        false => {
            (LARGEST_SINGLE_BUFFER_MTU, "jumbo frames need the multi-buffer AF_XDP of Linux 6.6")
        }
    };
    if mtu > largest {
        Err(Error::Mtu { device: device.into(), mtu, largest, limit })
    } else {
        Ok(())
    }
}
