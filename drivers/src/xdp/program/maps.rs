//! The maps that the eBPF programs share with this process.

use std::io;

use crate::bpf::Map;

const VLAN_IDS: usize = 4096;

/// The maps of one device. They outlive any one attachment of the program.
pub(in crate::xdp) struct Maps {
    /// The AF_XDP socket of each receive queue.
    pub sockets: Map,
    /// One bit for each VLAN ID whose IPv6 is ours. Bit 0 stands for untagged frames too.
    pub(super) vlans: Map,
    /// The fields of [`Activity`], each a 64-bit word.
    pub(super) activity: Map,
}

/// What the XDP program has done since it was last asked.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::xdp) struct Activity {
    /// It left a frame to the kernel.
    pub passed: bool,
    /// It redirected a frame to a socket.
    pub redirected: bool,
    /// A queue without a socket on which one of our frames arrived.
    pub unserved_queue: Option<usize>,
}

impl Activity {
    pub(super) const PASSED: i16 = 0;
    pub(super) const REDIRECTED: i16 = 8;
    /// The offset of the word that holds the queue's number plus one.
    pub(super) const UNSERVED_QUEUE: i16 = 16;
}

impl Maps {
    /// `queues` is the largest number of receive queues that the device can have.
    pub fn new(queues: usize) -> io::Result<Self> {
        Ok(Self {
            sockets: Map::of_sockets(queues)?,
            vlans: Map::of_counters(VLAN_IDS / 64)?,
            activity: Map::of_counters(3)?,
        })
    }

    /// Selects the frames that are ours. Frames of a VLAN that stays selected are never missed.
    pub fn select(&self, untagged: bool, vlans: &[u16]) -> io::Result<()> {
        let mut bitmap = [0u64; VLAN_IDS / 64];
        let ids = vlans.iter().map(|&id| usize::from(id) % VLAN_IDS).chain(untagged.then_some(0));
        ids.for_each(|id| bitmap[id / 64] |= 1 << (id % 64));
        self.vlans.write_counters(&bitmap)
    }

    /// Returns the program's activity and clears it.
    pub fn take_activity(&self) -> io::Result<Activity> {
        let words = self.activity.read_counters()?;
        self.activity.write_counters(&[0; 3])?;
        Ok(Activity {
            passed: words[0] != 0,
            redirected: words[1] != 0,
            unserved_queue: (words[2] as usize).checked_sub(1),
        })
    }
}
