//! Dropping capabilities.
//!
//! Linux keeps capabilities for each thread, and a new thread starts with those of its parent. These
//! calls change only the calling thread, and cannot be undone.

use rustix::io::Errno;
use rustix::thread::{
    self, CapabilitySet, CapabilitySets, remove_capability_from_bounding_set, set_capabilities,
};

/// The capabilities needed to open a device of any driver, and to restore its settings.
///
/// Root needs `DAC_OVERRIDE` for a memif socket that belongs to another user, or is in such a directory.
const FOR_DEVICES: CapabilitySet = CapabilitySet::NET_ADMIN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(if cfg!(feature = "xdp") { FOR_AF_XDP } else { CapabilitySet::empty() });
/// For the sockets, the program, and locking the UMEM.
const FOR_AF_XDP: CapabilitySet =
    CapabilitySet::NET_RAW.union(CapabilitySet::BPF).union(CapabilitySet::IPC_LOCK);

/// Whether the verifier may require `PERFMON` of a program that reads packets. Linux 6.6 lifted
/// that requirement, and only some older kernels have the change.
fn xdp_may_need_perfmon() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let numbers = release.split(['.', '-']).map_while(|number| number.parse::<u32>().ok());
    cfg!(feature = "xdp") && numbers.lt([6, 6])
}

/// The work that a thread does, which determines the capabilities that it keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapabilityProfile {
    /// It opens devices and restores their settings.
    Devices,
    /// It creates and changes the kernel's interfaces, addresses and routes.
    KernelNetwork,
    /// It reads and removes the files that the user named, wherever they are.
    Files,
    /// It only uses what is open already.
    Unprivileged,
}

impl CapabilityProfile {
    fn needs(self) -> CapabilitySet {
        match self {
            Self::Devices if xdp_may_need_perfmon() => FOR_DEVICES.union(CapabilitySet::PERFMON),
            Self::Devices => FOR_DEVICES,
            Self::KernelNetwork => CapabilitySet::NET_ADMIN,
            Self::Files => CapabilitySet::DAC_OVERRIDE,
            Self::Unprivileged => CapabilitySet::empty(),
        }
    }

    /// Drops every capability that this profile does not need, and the means to gain any by running a
    /// program. If a sandbox forbids the calls, a warning is logged and the thread continues.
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
    // Without `SETPCAP` the bounding set stays, but after `no_new_privs` it grants nothing.
    if held.effective.contains(CapabilitySet::SETPCAP) {
        let mut all = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
        // This set matters only for running programs, which no thread does. The loop ends at the
        // first capability that the kernel does not know.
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
