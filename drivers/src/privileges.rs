//! Giving up privileges.
//!
//! Linux keeps capabilities for each thread, and a new thread starts with those of its maker. These
//! calls change only the calling thread, and cannot be undone.

use rustix::io::Errno;
use rustix::thread::{
    self, CapabilitySet, CapabilitySets, remove_capability_from_bounding_set, set_capabilities,
};

/// What it takes to open a device of any driver, and to put it back.
///
/// Root needs `DAC_OVERRIDE` for a memif socket that is another user's, or in another's folder.
const FOR_DEVICES: CapabilitySet = CapabilitySet::NET_ADMIN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(if cfg!(feature = "xdp") { FOR_AF_XDP } else { CapabilitySet::empty() });
/// For the sockets, the program, and locking the UMEM. Before Linux 6.1, the verifier also requires
/// `PERFMON` of a program that reads packets.
const FOR_AF_XDP: CapabilitySet = CapabilitySet::NET_RAW
    .union(CapabilitySet::BPF)
    .union(CapabilitySet::PERFMON)
    .union(CapabilitySet::IPC_LOCK);

/// What a thread goes on to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapabilityProfile {
    /// It opens devices and puts them back.
    Devices,
    /// It makes and changes the kernel's interfaces, addresses and routes.
    KernelNetwork,
    /// It reads and removes the files that the user named, wherever they are.
    Files,
    /// It only uses what is open already.
    Unprivileged,
}

impl CapabilityProfile {
    fn needs(self) -> CapabilitySet {
        match self {
            Self::Devices => FOR_DEVICES,
            Self::KernelNetwork => CapabilitySet::NET_ADMIN,
            Self::Files => CapabilitySet::DAC_OVERRIDE,
            Self::Unprivileged => CapabilitySet::empty(),
        }
    }

    /// Drops every capability that this duty does not need, and the means to gain any by running a
    /// program. A sandbox that forbids the calls earns a warning, and the thread goes on.
    pub fn confine_this_thread(self) {
        if let Err(error) = keep_only(self.needs()) {
            let thread = std::thread::current();
            let name = thread.name().unwrap_or("a thread");
            tracing::warn!("{name} cannot give up its privileges: {error}");
        }
    }
}

fn keep_only(wanted: CapabilitySet) -> Result<(), Errno> {
    let no_new_privileges = thread::set_no_new_privs(true);
    let held = thread::capabilities(None)?;
    // Without `SETPCAP` the bounding set stays, but after `no_new_privs` nothing can draw on it.
    if held.effective.contains(CapabilitySet::SETPCAP) {
        let mut all = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
        // No thread runs a program, which is all that this set is for. The kernel refuses the
        // first number that it does not know.
        _ = all.try_for_each(remove_capability_from_bounding_set);
    }
    let kept = CapabilitySets {
        effective: held.effective & wanted,
        permitted: held.permitted & wanted,
        // This empties the ambient set too.
        inheritable: CapabilitySet::empty(),
    };
    if kept != held {
        set_capabilities(None, kept)?;
    }
    no_new_privileges
}
