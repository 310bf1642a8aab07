//! Works out which connected routes change when the addresses of some interfaces change.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use crate::{
    config::InterfaceId,
    interface::{Interface, Interfaces},
    report::AddressOrigin,
    route::{Action, Target},
    wire::Prefix,
};

/// An interface's claim to a prefix. Of several claims to one prefix, the least is installed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    /// The prefix is an address of the interface.
    Local(Reverse<InterfaceId>),
    OnLink(InterfaceId),
}

/// The connected routes that each interface calls for.
#[derive(Default)]
pub(super) struct ConnectedRoutes {
    by_slot: BTreeMap<usize, Vec<(Prefix, Claim)>>,
    by_prefix: BTreeMap<Prefix, BTreeSet<Claim>>,
    /// The slots of the interfaces that are in the router role.
    routers: BTreeSet<usize>,
}

impl ConnectedRoutes {
    /// Reads the interfaces in `slots` again. Returns each prefix that may be affected, with the
    /// route that it should have now.
    pub fn update(
        &mut self,
        interfaces: &Interfaces,
        mut slots: BTreeSet<usize>,
    ) -> Vec<(Prefix, Option<Action>)> {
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
        let mut affected = BTreeSet::new();
        for slot in slots {
            let new = present(slot).map(|it| claims_of(it, forwards)).unwrap_or_default();
            for (prefix, claim) in self.by_slot.insert(slot, new.clone()).unwrap_or_default() {
                self.by_prefix.entry(prefix).or_default().remove(&claim);
                affected.insert(prefix);
            }
            for (prefix, claim) in new {
                self.by_prefix.entry(prefix).or_default().insert(claim);
                affected.insert(prefix);
            }
        }
        affected.into_iter().map(|prefix| (prefix, self.route_of(prefix))).collect()
    }

    fn route_of(&mut self, prefix: Prefix) -> Option<Action> {
        match self.by_prefix[&prefix].first() {
            Some(Claim::Local(Reverse(interface))) => Some(Action::Local(*interface)),
            Some(Claim::OnLink(interface)) => Some(Action::Route(Target::OnLink(*interface))),
            None => self.by_prefix.remove(&prefix).and(None),
        }
    }
}

/// `forwards` is whether any interface of the node is in the router role.
fn claims_of(interface: &Interface, forwards: bool) -> Vec<(Prefix, Claim)> {
    use AddressOrigin::{Anycast, Slaac, Static, Temporary};
    // Only the fast path needs routes to autoconfigured addresses, so that it does not forward
    // packets that are for this node.
    let origins: &[_] =
        if forwards { &[Static, Anycast, Slaac, Temporary] } else { &[Static, Anycast] };
    let (id, addresses) = (interface.id(), &interface.read().addresses);
    let on_link = addresses.prefixes_of(Static).into_iter().map(|it| (it, Claim::OnLink(id)));
    let own = origins.iter().flat_map(|origin| addresses.claimed(*origin));
    on_link.chain(own.map(|it| (Prefix::host(it), Claim::Local(Reverse(id))))).collect()
}
