//! Values that are the same at every start on one machine, and differ between machines.

use std::{fs, net::Ipv6Addr, os::unix::fs::MetadataExt};

use sha2::{Digest, Sha256};
use sixhop_proto::{config::Secret, wire::Mac};

/// The inputs from which default MAC addresses, the default secret and a ULA prefix are derived.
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

    /// Returns the first address of `subnet` in the host's own unique local /48 (RFC 4193 §3.2), if
    /// the host has a machine id. A new host name does not change the prefix (RFC 7084 ULA-2).
    pub fn unique_local_address(&self, subnet: u16) -> Option<Ipv6Addr> {
        self.machine_id.as_ref()?;
        let ([a, b, c, d, e, ..], [high, low]) =
            (self.derive(&[b"sixhop ula"]), subnet.to_be_bytes());
        Some([0xfd, a, b, c, d, e, high, low, 0, 0, 0, 0, 0, 0, 0, 1].into())
    }

    /// Returns a key for stable private addresses (RFC 7217), if the host has a machine id.
    pub fn secret(&self) -> Option<Secret> {
        self.machine_id
            .as_ref()
            .map(|_| Secret(self.derive(&[b"sixhop secret", &self.place]).to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_unique_local_prefix_depends_only_on_the_machine_id() {
        let address = |id: Option<&str>, place: &str| {
            let identity = Identity { machine_id: id.map(Vec::from), place: place.into() };
            identity.unique_local_address(0x12).map(|it| it.to_string())
        };
        // Hosts keep addresses in this prefix, so its derivation must never change.
        assert_eq!(address(Some("a"), "one").unwrap(), "fdf7:7e4d:31b0:12::1");
        assert_eq!(address(Some("a"), "one"), address(Some("a"), "other"));
        assert_ne!(address(Some("a"), "one"), address(Some("b"), "one"));
        assert_eq!(address(None, "one"), None);
    }
}
