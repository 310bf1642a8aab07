//! A router's own addresses in the subnets of delegated prefixes.

use std::net::Ipv6Addr;

use super::{
    Addresses,
    entry::{Entry, Expiry},
};
use crate::{link::Context, report::AddressOrigin::Delegated, wire::InterfaceAddress};

impl Addresses {
    /// Gives the interface the address `::1` in each of its inherited subnets, with the lifetimes of
    /// the lease, and removes the addresses in former subnets.
    pub fn sync_delegated(&mut self, cx: &mut Context) {
        let inherited = cx.inherited.clone();
        let is_kept = |prefix| inherited.subnets.iter().any(|it| it.prefix == prefix);
        self.remove_all(|it| it.origin == Delegated && !is_kept(it.assignment.prefix()));
        for subnet in &inherited.subnets {
            let address = Ipv6Addr::from_bits(subnet.prefix.address().to_bits() + 1);
            let assignment = InterfaceAddress::in_prefix(address, subnet.prefix);
            self.insert(cx, Entry::new(assignment, Delegated), true);
            // If the address is also a static one, it never expires.
            if self.of_origin(Delegated).any(|it| it.address() == address) {
                let (preferred, valid) = (subnet.preferred_until, subnet.valid_until);
                self.set_expiry(cx, address, Expiry { preferred, valid });
            }
        }
        self.sync_anycast(cx);
    }
}
