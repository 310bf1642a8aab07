//! The ethtool ioctl: a device's driver, channels, ring size and offload features.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, netdevice};

use super::QueueCounts;

const GET_DRIVER_INFO: u32 = 0x03;
const GET_RING_SIZES: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_SET_INFO: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_STRING_SET: u32 = 4;
/// The size of a name, in 32-bit words.
const NAME_WORDS: usize = 8;

/// The kernel's names for offload features. Their bit numbers vary between kernels.
pub(in crate::xdp) mod feature {
    pub const VLAN_STRIPPING: &str = "rx-vlan-hw-parse";
    pub const SERVICE_VLAN_STRIPPING: &str = "rx-vlan-stag-hw-parse";
    pub const VLAN_FILTER: &str = "rx-vlan-filter";
    pub const LRO: &str = "rx-lro";
    pub const HARDWARE_GRO: &str = "rx-gro-hw";
    pub const GRO: &str = "rx-gro";
}

/// Makes ethtool requests in the network namespace in which it was opened.
pub(in crate::xdp) struct Ethtool {
    socket: OwnedFd,
    /// The names of the features, in the order of their bits.
    features: Vec<String>,
}

impl Ethtool {
    /// `index` is any device of the namespace.
    pub fn open(index: u32) -> io::Result<Self> {
        let socket =
            net::socket_with(AddressFamily::PACKET, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let mut ethtool = Self { socket, features: Vec::new() };
        let mask = bytemuck::cast::<u64, [u32; 2]>(1 << FEATURE_STRING_SET);
        let count = ethtool.request(index, &[GET_STRING_SET_INFO, 0, mask[0], mask[1]], 5)?[4];
        let request = [GET_STRINGS, FEATURE_STRING_SET, count];
        let names = ethtool.request(index, &request, 3 + count as usize * NAME_WORDS)?;
        ethtool.features = names[3..].chunks(NAME_WORDS).map(text).collect();
        Ok(ethtool)
    }

    /// Returns the name of the device's driver, or an empty string.
    pub fn driver(&self, index: u32) -> String {
        let info = self.request(index, &[GET_DRIVER_INFO], 49);
        info.map(|info| text(&info[1..=NAME_WORDS])).unwrap_or_default()
    }

    /// Returns the queues in use, if the driver reports its channels.
    pub fn queues(&self, index: u32) -> Option<QueueCounts> {
        let [.., receive, transmit, _other, combined] = self.channels(index)?;
        QueueCounts::new(receive + combined, transmit + combined)
    }

    /// Returns the `ethtool -L` arguments that leave half of the channels unused.
    pub fn half_of_the_channels(&self, index: u32) -> Option<String> {
        match self.channels(index)? {
            [receive, transmit, _, 0, ..] => {
                let half = (receive.min(transmit) / 2).max(1);
                Some(format!("rx {half} tx {half}"))
            }
            [_, _, _, combined, ..] => Some(format!("combined {}", (combined / 2).max(1))),
        }
    }

    /// The largest numbers of receive, transmit, other and combined channels, then those in use.
    fn channels(&self, index: u32) -> Option<[usize; 8]> {
        let words = self.request(index, &[GET_CHANNELS], 9).ok()?;
        Some(std::array::from_fn(|i| words[i + 1] as usize))
    }

    /// Returns the number of descriptors in each of the NIC's receive rings.
    pub fn receive_ring(&self, index: u32) -> Option<usize> {
        Some(self.request(index, &[GET_RING_SIZES], 9).ok()?[5] as usize)
    }

    /// Whether a feature is in effect on the device.
    pub fn is_on(&self, index: u32, feature: &str) -> bool {
        self.feature_state(index, feature).is_some_and(|[_, _, active]| active)
    }

    /// Whether a feature is in effect, and the driver allows turning it off.
    pub fn can_turn_off(&self, index: u32, feature: &str) -> bool {
        self.feature_state(index, feature) == Some([true; 3])
    }

    /// Whether the feature is changeable, requested and active.
    fn feature_state(&self, index: u32, feature: &str) -> Option<[bool; 3]> {
        let (bit, blocks) = self.locate(feature)?;
        let words = self.request(index, &[GET_FEATURES, blocks as u32], 2 + 4 * blocks).ok()?;
        Some(std::array::from_fn(|i| words[2 + 4 * (bit / 32) + i] & 1 << (bit % 32) != 0))
    }

    /// Requests a feature on or off. The driver may ignore the request.
    pub fn turn(&self, index: u32, feature: &str, on: bool) -> io::Result<()> {
        let (bit, blocks) = self.locate(feature).ok_or(Errno::OPNOTSUPP)?;
        let mut request = [vec![SET_FEATURES, blocks as u32], vec![0; 2 * blocks]].concat();
        let change = [1, u32::from(on)].map(|value| value << (bit % 32));
        request[2 + 2 * (bit / 32)..][..2].copy_from_slice(&change);
        self.request(index, &request, request.len()).map(drop)
    }

    /// Returns the bit number of a feature, and the number of 32-bit blocks that hold all features.
    fn locate(&self, feature: &str) -> Option<(usize, usize)> {
        let bit = self.features.iter().position(|name| name == feature)?;
        Some((bit, self.features.len().div_ceil(32)))
    }

    /// Sends a command whose structure begins with `start` and is `words` long, and returns it.
    fn request(&self, index: u32, start: &[u32], words: usize) -> io::Result<Vec<u32>> {
        let mut data = start.to_vec();
        data.resize(words, 0);
        let name = netdevice::index_to_name(&self.socket, index)?;
        let mut request = libc::ifreq {
            ifr_name: std::array::from_fn(|i| *name.as_bytes().get(i).unwrap_or(&0) as _),
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: data.as_mut_ptr().cast() },
        };
        // SAFETY: each caller in this file passes the full size of its command's structure.
        let result = unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        };
        if result >= 0 { Ok(data) } else { Err(io::Error::last_os_error()) }
    }
}

fn text(words: &[u32]) -> String {
    let text = CStr::from_bytes_until_nul(bytemuck::cast_slice(words)).unwrap_or_default();
    text.to_string_lossy().into_owned()
}
