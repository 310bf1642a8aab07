//! What the runtime asks of a device.

/// How to open a device.
#[derive(Clone, Debug)]
pub struct Options {
    /// The kernel's name for the device.
    pub name: String,
    /// The MTU to set. `None` leaves it unchanged.
    pub mtu: Option<u32>,
    /// The number of workers, each of which gets a port.
    pub workers: usize,
    /// The workers never sleep, and drive the device's queues by busy polling.
    pub busy_poll: bool,
    /// A TAP may carry [GSO packets](crate::Frame::segment_size), and leave checksums to us.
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

impl XdpMode {
    /// Every mode.
    pub const ALL: [Self; 4] = [Self::Auto, Self::ZeroCopy, Self::Copy, Self::Generic];

    /// Returns the mode's name in the configuration.
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::ZeroCopy => "zero-copy",
            Self::Copy => "copy",
            Self::Generic => "generic",
        }
    }
}

impl Options {
    /// Returns options for one worker that may sleep, no offloads, and the device's own MTU.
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

/// The frames that a device must deliver to its ports. It may deliver others too.
///
/// The default accepts untagged frames for the device's own address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReceiveFilter {
    /// Our MAC addresses, which may include the device's own.
    pub unicast: Vec<[u8; 6]>,
    /// The MAC addresses of our multicast groups.
    pub multicast: Vec<[u8; 6]>,
    /// Whether to receive all multicast.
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
