//! The node's own addresses that are on no link, such as a router's loopback addresses.
//!
//! They need no Duplicate Address Detection, and Neighbor Solicitations for them are not answered.
//! In the address index and in the RIB, their interface is [`InterfaceId::NONE`].

use std::{net::Ipv6Addr, sync::Arc};

use super::Stack;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    link::AssignedAddress,
    report::{self, AddressOrigin, AddressState},
};

/// The interface that reports show for these addresses.
pub(super) const INTERFACE_NAME: &str = "lo";

impl Stack {
    /// Replaces the node's own addresses that are on no link.
    pub fn set_node_addresses(&self, now: Instant, addresses: &[Ipv6Addr]) {
        let assigned = |&address| AssignedAddress {
            address,
            prefix_length: 128,
            anycast: false,
            temporary: false,
            optimistic: false,
            preferred: true,
        };
        let mut new: Vec<_> = addresses.iter().map(assigned).collect();
        new.sort_by_key(|it| it.address);
        new.dedup();
        if new == **self.ip.node_addresses.load() {
            return;
        }
        self.change_routes(|rib, interfaces| {
            let old = self.ip.node_addresses.swap(Arc::new(new.clone()));
            self.ip.shared.addresses.update(InterfaceId::NONE, &old, &new);
            rib.set_connected(interfaces, now, InterfaceId::NONE, [], addresses.iter().copied());
        });
        // Every kernel interface has a copy of these addresses.
        self.ip.interfaces.iter().for_each(|it| self.ip.shared.interface_changed(it.id()));
    }

    pub(super) fn node_addresses(&self) -> Vec<report::Address> {
        let describe = |it: &AssignedAddress| report::Address {
            interface: INTERFACE_NAME.into(),
            address: it.address,
            prefix_length: it.prefix_length,
            origin: AddressOrigin::Static,
            state: AddressState::Preferred,
            preferred_seconds: None,
            valid_seconds: None,
        };
        self.ip.node_addresses.load().iter().map(describe).collect()
    }
}
