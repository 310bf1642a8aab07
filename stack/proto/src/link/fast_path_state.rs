//! The state of an interface that workers read without a lock. Only the holder of the interface's
//! lock writes it.

use std::{
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use arc_swap::{ArcSwap, Guard};

use super::AdjacencyTable;
use crate::wire::Mac;

/// The state of an interface that workers read without its lock.
pub(crate) struct FastPathState {
    pub neighbors: AdjacencyTable,
    mac_and_mtu: AtomicU64,
    host: AtomicBool,
    can_resolve: AtomicBool,
    addresses: ArcSwap<Vec<AssignedAddress>>,
    retained: ArcSwap<Vec<AssignedAddress>>,
}

/// An interface's MAC address (in the low 48 bits) and MTU, which are read together atomically.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MacAndMtu(pub u64);

impl MacAndMtu {
    #[inline]
    pub fn mac(self) -> Mac {
        Mac::from_word(self.0)
    }

    /// Returns the MTU, or zero if the link is down.
    #[inline]
    pub fn mtu(self) -> u16 {
        (self.0 >> 48) as u16
    }

    #[inline]
    pub fn is_up(self) -> bool {
        self.mtu() != 0
    }
}

impl FastPathState {
    pub fn new(neighbors: AdjacencyTable) -> Self {
        Self {
            neighbors,
            mac_and_mtu: AtomicU64::new(0),
            host: AtomicBool::new(false),
            can_resolve: AtomicBool::new(false),
            addresses: ArcSwap::default(),
            retained: ArcSwap::default(),
        }
    }

    /// `mtu` is zero for a link that is down.
    pub fn set_mac_and_mtu(&self, mac: Mac, mtu: u16, host: bool) {
        self.mac_and_mtu.store(mac.to_word() | u64::from(mtu) << 48, Ordering::Release);
        self.host.store(host, Ordering::Release);
    }

    #[inline]
    pub fn mac_and_mtu(&self) -> MacAndMtu {
        MacAndMtu(self.mac_and_mtu.load(Ordering::Acquire))
    }

    pub fn is_host(&self) -> bool {
        self.host.load(Ordering::Acquire)
    }

    /// Returns whether the link is up and has an address to send Neighbor Solicitations from.
    #[inline]
    pub fn can_resolve(&self) -> bool {
        self.can_resolve.load(Ordering::Acquire)
    }

    pub fn set_can_resolve(&self, can_resolve: bool) {
        self.can_resolve.store(can_resolve, Ordering::Release);
    }

    pub fn set_addresses(&self, addresses: Vec<AssignedAddress>, retained: Vec<AssignedAddress>) {
        self.addresses.store(Arc::new(addresses));
        self.retained.store(Arc::new(retained));
    }

    /// Returns the addresses in use, and those that were in use when the link went down and still
    /// are on the node's other links. The list is sorted.
    pub fn addresses_and_retained(&self) -> Vec<AssignedAddress> {
        let mut all = [&self.addresses.load()[..], &self.retained.load()].concat();
        all.sort_by_key(|it| it.address);
        all
    }

    /// Returns the addresses in use, sorted.
    pub fn addresses(&self) -> Guard<Arc<Vec<AssignedAddress>>> {
        self.addresses.load()
    }

    pub fn address(&self, address: Ipv6Addr) -> Option<AssignedAddress> {
        let addresses = self.addresses();
        let position =
            addresses.binary_search_by_key(&address.to_bits(), |it| it.address.to_bits());
        position.ok().map(|position| addresses[position])
    }
}

/// An address on which the node accepts packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct AssignedAddress {
    pub address: Ipv6Addr,
    pub prefix_length: u8,
    pub anycast: bool,
    pub temporary: bool,
    pub optimistic: bool,
    /// Whether the address is neither deprecated nor optimistic.
    pub preferred: bool,
}
