//! Keeps the connected routes in step with the interfaces' addresses.

use std::collections::BTreeSet;

use crate::{
    base::time::Instant,
    interface::Interfaces,
    report::AddressOrigin::{Anycast, Delegated, Dhcp, Slaac, Static, Temporary},
    route::Rib,
};

/// What decides which connected routes the node needs.
#[derive(Default)]
pub(super) struct ConnectedRoutes {
    /// The slots of the interfaces that are in the router role.
    routers: BTreeSet<usize>,
}

impl ConnectedRoutes {
    /// Reads the interfaces in `slots` again, and updates their routes.
    pub fn update(
        &mut self,
        rib: &mut Rib,
        interfaces: &Interfaces,
        now: Instant,
        mut slots: BTreeSet<usize>,
    ) {
        let present = |slot| interfaces.in_slot(slot).filter(|it| !it.is_removed());
        let forwarded = !self.routers.is_empty();
        for &slot in &slots {
            match present(slot).is_some_and(|it| !it.fast_path.is_host()) {
                true => self.routers.insert(slot),
                false => self.routers.remove(&slot),
            };
        }
        let forwards = !self.routers.is_empty();
        if forwards != forwarded {
            slots.extend(0..interfaces.occupied());
        }
        // Only the fast path needs routes to autoconfigured addresses, so that it does not forward
        // packets that are for this node.
        let origins: &[_] = if forwards {
            &[Static, Delegated, Anycast, Dhcp, Slaac, Temporary]
        } else {
            &[Static, Anycast]
        };
        for interface in slots.into_iter().filter_map(present) {
            let link = interface.read();
            let own: Vec<_> = origins.iter().flat_map(|it| link.addresses.claimed(*it)).collect();
            let mut prefixes = link.addresses.prefixes_of(Static);
            prefixes.extend(link.cx.inherited.subnets.iter().map(|it| it.prefix));
            drop(link);
            rib.set_connected(interfaces, now, interface.id(), prefixes, own);
        }
    }
}
