//! An index of the addresses of all interfaces, for the question "is this address the node's own?".

use std::net::Ipv6Addr;

use arc_swap::ArcSwap;

use super::AssignedAddress;
use crate::{
    base::hash::{GOLDEN, mix},
    config::InterfaceId,
};

/// A change copies one shard, so that its cost is nearly independent of the number of interfaces.
const SHARDS: usize = 256;

/// Entries sorted by address, and then by interface.
type Shard = Vec<(InterfaceId, AssignedAddress)>;

/// The node's assigned addresses, except the link-local ones. Readers take no lock.
pub(crate) struct AddressIndex {
    shards: Box<[ArcSwap<Shard>]>,
}

impl Default for AddressIndex {
    fn default() -> Self {
        let empty = std::sync::Arc::new(Shard::new());
        Self { shards: (0..SHARDS).map(|_| ArcSwap::new(empty.clone())).collect() }
    }
}

impl AddressIndex {
    fn shard(&self, address: Ipv6Addr) -> &ArcSwap<Shard> {
        let bits = address.to_bits();
        let hash = mix(mix((bits >> 64) as u64, GOLDEN) ^ bits as u64, GOLDEN);
        &self.shards[hash as usize % SHARDS]
    }

    /// Returns the first entry for `address` that `accept` returns true for.
    pub fn find(
        &self,
        address: Ipv6Addr,
        accept: impl Fn(InterfaceId, &AssignedAddress) -> bool,
    ) -> Option<AssignedAddress> {
        let shard = self.shard(address).load();
        let first = shard.partition_point(|(_, it)| it.address.to_bits() < address.to_bits());
        let mut owners = shard[first..].iter().take_while(|(_, it)| it.address == address);
        owners.find(|(interface, it)| accept(*interface, it)).map(|(_, it)| *it)
    }

    /// Replaces the `old` addresses of `interface` with the `new` ones. Both are sorted.
    pub fn update(&self, interface: InterfaceId, old: &[AssignedAddress], new: &[AssignedAddress]) {
        let entry_in = |list: &[AssignedAddress], address: Ipv6Addr| {
            let found = list.binary_search_by_key(&address.to_bits(), |it| it.address.to_bits());
            found.ok().map(|position| list[position])
        };
        for it in new.iter().filter(|it| entry_in(old, it.address) != Some(**it)) {
            self.set(interface, it.address, Some(*it));
        }
        for it in old.iter().filter(|it| entry_in(new, it.address).is_none()) {
            self.set(interface, it.address, None);
        }
    }

    fn set(&self, interface: InterfaceId, address: Ipv6Addr, entry: Option<AssignedAddress>) {
        if address.is_unicast_link_local() {
            return;
        }
        let key = (address.to_bits(), interface);
        self.shard(address).rcu(|shard| {
            let mut shard = Shard::clone(shard);
            let start = shard.partition_point(|(id, it)| (it.address.to_bits(), *id) < key);
            let end = shard.partition_point(|(id, it)| (it.address.to_bits(), *id) <= key);
            shard.splice(start..end, entry.map(|entry| (interface, entry)));
            shard
        });
    }
}
