//! The addresses that a DHCPv6 server has leased to the interface.

use std::net::Ipv6Addr;

use super::{
    Addresses,
    dad::Phase,
    entry::{Entry, Expiry},
};
use crate::{
    base::time::Instant,
    link::Context,
    report::AddressOrigin::{Dhcp, Slaac},
    wire::{InterfaceAddress, Prefix},
};

impl Addresses {
    /// Makes `leases` the leased addresses. Each has the ends of its preferred and valid lifetimes.
    /// A lease makes no prefix on-link (RFC 8415 §18.2.10.1).
    pub fn sync_leased(&mut self, cx: &mut Context, leases: &[(Ipv6Addr, Instant, Instant)]) {
        self.remove_all(|it| it.origin == Dhcp && leases.iter().all(|new| new.0 != it.address()));
        for &(address, preferred, valid) in leases {
            let assignment = InterfaceAddress::in_prefix(address, Prefix::host(address));
            self.insert(cx, Entry::new(assignment, Dhcp), false);
            // An address that the interface already had from another origin keeps its lifetimes.
            if self.of_origin(Dhcp).any(|it| it.address() == address) {
                self.set_expiry(cx, address, Expiry { preferred, valid });
            }
        }
    }

    /// Returns the leased addresses for which Duplicate Address Detection has failed.
    pub fn duplicate_leases(&self) -> Vec<Ipv6Addr> {
        let duplicates = self.of_origin(Dhcp).filter(|it| it.dad.phase == Phase::Duplicate);
        duplicates.map(Entry::address).collect()
    }

    /// Returns the prefixes of the SLAAC addresses that are not deprecated.
    pub fn preferred_slaac_prefixes(&self) -> impl Iterator<Item = Prefix> {
        self.of_origin(Slaac).filter(|it| !it.deprecated).map(|it| it.assignment.prefix())
    }
}
