//! Values that are the same at every start on one machine, and differ between machines.

use std::{fs, os::unix::fs::MetadataExt};

use sha2::{Digest, Sha256};
use sixhop_proto::{config::Secret, wire::Mac};

/// The inputs from which default MAC addresses and the default secret are derived.
pub(crate) struct Identity {
    machine_id: Option<Vec<u8>>,
    /// Distinguishes nodes that share a machine id, such as those in containers and network
    /// namespaces.
    place: Vec<u8>,
}

impl Identity {
    pub fn of_this_machine() -> Self {
        let ids = ["/etc/machine-id", "/var/lib/dbus/machine-id"].into_iter();
        let machine_id = ids.filter_map(|path| fs::read(path).ok()).find(|id| id.len() >= 32);
        let mut place = fs::read("/proc/sys/kernel/hostname").unwrap_or_default();
        // A namespace's inode number changes at each boot, so the initial namespace's is left out.
        let number = |path| fs::metadata(path).map(|namespace| namespace.ino());
        if let (Ok(ours), Ok(first)) =
            (number("/proc/thread-self/ns/net"), number("/proc/1/ns/net"))
            && ours != first
        {
            place.extend(ours.to_be_bytes());
        }
        Self { machine_id, place }
    }

    fn derive(&self, parts: &[&[u8]]) -> [u8; 32] {
        let hash = Sha256::new_with_prefix(self.machine_id.as_deref().unwrap_or_default());
        parts
            .iter()
            .fold(hash, |hash, part| hash.chain_update([0]).chain_update(part))
            .finalize()
            .into()
    }

    /// Returns a locally administered MAC address for the interfaces on `device`.
    pub fn mac(&self, device: &str) -> Mac {
        let [a, b, c, d, e, f, ..] = self.derive(&[b"sixhop mac", &self.place, device.as_bytes()]);
        Mac([a & !1 | 2, b, c, d, e, f])
    }

    /// Returns a key for stable private addresses (RFC 7217), if the host has a machine id.
    pub fn secret(&self) -> Option<Secret> {
        self.machine_id
            .as_ref()
            .map(|_| Secret(self.derive(&[b"sixhop secret", &self.place]).to_vec()))
    }
}
