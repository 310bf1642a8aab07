//! The kernels and NICs under test.

/// One of Debian's stock kernels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Kernel {
    /// Linux 5.10 of Debian 11, the oldest that the manual promises
    Oldest,
    /// Linux 6.12 of Debian 13
    Stable,
    /// The kernel of Debian 13's backports
    Newest,
}

impl Kernel {
    /// Returns the Debian suite that has the kernel.
    pub fn suite(self) -> &'static str {
        match self {
            Kernel::Oldest => "bullseye",
            Kernel::Stable => "trixie",
            Kernel::Newest => "trixie-backports",
        }
    }
}

/// How AF_XDP runs on a device, from the slowest mode to the fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Generic,
    Copy,
    ZeroCopy,
}

impl Mode {
    /// Returns the mode's value of `xdp_mode`.
    pub fn name(self) -> &'static str {
        match self {
            Mode::Generic => "generic",
            Mode::Copy => "copy",
            Mode::ZeroCopy => "zero-copy",
        }
    }
}

/// A virtual device on top of a NIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Upper {
    Bond,
    Bridge,
    Vlan,
}

/// The kind of both of the router's NICs.
#[derive(Debug)]
pub struct Card {
    pub name: &'static str,
    /// QEMU's `-device`.
    pub model: &'static str,
    /// The guest's driver.
    pub module: &'static str,
    /// The number of queues of the TAP device behind the NIC.
    pub tap_queues: usize,
    /// The device that sixhop is given in place of the NIC.
    pub upper: Option<Upper>,
    /// The mode that sixhop must at least reach, on each kernel from the oldest to the newest.
    pub modes: [Mode; 3],
    /// Words of the reason for which the driver refuses native XDP, which sixhop must pass on.
    pub refusal: Option<&'static str>,
}

impl Card {
    pub fn expected_mode(&self, kernel: Kernel) -> Mode {
        self.modes[kernel as usize]
    }
}

const VIRTIO: Card = Card {
    name: "virtio",
    model: "virtio-net-pci",
    module: "virtio_net",
    tap_queues: 1,
    upper: None,
    refusal: None,
    modes: [Mode::Generic, Mode::Copy, Mode::Copy],
};

const IGB: Card = Card {
    name: "igb",
    model: "igb",
    module: "igb",
    modes: [Mode::Copy, Mode::Copy, Mode::ZeroCopy],
    ..VIRTIO
};

const GENERIC: Card = Card { modes: [Mode::Generic; 3], ..VIRTIO };

/// A guest has two CPUs, so virtio uses two queues and leaves any others spare.
pub const CARDS: &[Card] = &[
    VIRTIO,
    Card {
        name: "virtio-queues",
        model: "virtio-net-pci,mq=on,vectors=6",
        tap_queues: 2,
        ..VIRTIO
    },
    Card {
        name: "virtio-spare",
        model: "virtio-net-pci,mq=on,vectors=18",
        tap_queues: 8,
        ..VIRTIO
    },
    Card {
        name: "virtio-fixed",
        model: "virtio-net-pci,ctrl_guest_offloads=off",
        refusal: Some("while host is implementing"),
        ..GENERIC
    },
    Card {
        name: "virtio-dma",
        model: "virtio-net-pci,disable-legacy=on,iommu_platform=on",
        modes: [Mode::Generic, Mode::Copy, Mode::ZeroCopy],
        ..VIRTIO
    },
    IGB,
    Card { name: "e1000e", model: "e1000e", module: "e1000e", ..GENERIC },
    Card { name: "vmxnet3", model: "vmxnet3", module: "vmxnet3", ..VIRTIO },
    Card { name: "bond", upper: Some(Upper::Bond), ..GENERIC },
    Card { name: "bridge", upper: Some(Upper::Bridge), ..GENERIC },
    Card { name: "vlan-device", upper: Some(Upper::Vlan), modes: GENERIC.modes, ..IGB },
];
