//! What an interface shows to workers without a lock. Only the lock's holder writes it.

use std::{
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use arc_swap::{ArcSwap, Guard};

use crate::{address::Usable, nd::neighbor::Index, wire::Mac};

pub(crate) struct Published {
    pub neighbors: Index,
    station: AtomicU64,
    forwarding: AtomicU64,
    host: AtomicBool,
    addresses: ArcSwap<Vec<Usable>>,
}

/// An interface's MAC and MTU, in one word with the MAC lowest.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Station(pub u64);

impl Station {
    #[inline]
    pub fn mac(self) -> Mac {
        Mac::from_word(self.0)
    }

    /// Zero while nothing may be sent.
    #[inline]
    pub fn mtu(self) -> u16 {
        (self.0 >> 48) as u16
    }

    #[inline]
    pub fn is_up(self) -> bool {
        self.mtu() != 0
    }
}

impl Published {
    pub fn new(neighbors: Index) -> Self {
        Self {
            neighbors,
            station: AtomicU64::new(0),
            forwarding: AtomicU64::new(0),
            host: AtomicBool::new(false),
            addresses: ArcSwap::default(),
        }
    }

    /// `mtu` is zero for a link that is down.
    pub fn set_station(&self, mac: Mac, mtu: u16, host: bool) {
        let word = |mtu: u16| mac.to_word() | u64::from(mtu) << 48;
        self.station.store(word(mtu), Ordering::Release);
        self.forwarding.store(word(if host { 0 } else { mtu }), Ordering::Release);
        self.host.store(host, Ordering::Release);
    }

    #[inline]
    pub fn station(&self) -> Station {
        Station(self.station.load(Ordering::Acquire))
    }

    /// The interface as transit traffic sees it: down unless it is a router's.
    #[inline]
    pub fn forwarding(&self) -> Station {
        Station(self.forwarding.load(Ordering::Acquire))
    }

    pub fn is_host(&self) -> bool {
        self.host.load(Ordering::Acquire)
    }

    pub fn set_addresses(&self, addresses: Vec<Usable>) {
        self.addresses.store(Arc::new(addresses));
    }

    /// The addresses in use, in order.
    pub fn addresses(&self) -> Guard<Arc<Vec<Usable>>> {
        self.addresses.load()
    }

    pub fn address(&self, address: Ipv6Addr) -> Option<Usable> {
        let addresses = self.addresses();
        let place = addresses.binary_search_by_key(&address.to_bits(), |it| it.address.to_bits());
        place.ok().map(|place| addresses[place])
    }
}
