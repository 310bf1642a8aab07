//! What a server's message offers, and the choice between servers (RFC 8415 §18.2.9).

use std::cmp::Reverse;

use crate::{
    base::{
        event::Cause,
        lease::{self, Kind, MAX_LEASES},
    },
    wire::{Duid, Ia, IaLease, Message, Prefix, Status, StatusCode},
};

/// The most Advertise messages that are kept, to fall back on if a Request fails.
const MAX_OFFERS: usize = 4;

fn failure(status: &Option<Status>) -> Option<&Status> {
    status.as_ref().filter(|status| status.code != StatusCode::SUCCESS)
}

/// Returns the leases in `ia` that the client may use (§18.2.10.1, §21.6, §21.22).
pub(super) fn granted(ia: &Ia) -> impl Iterator<Item = &IaLease> {
    ia.leases.iter().filter(|it| {
        failure(&ia.status).or(failure(&it.status)).is_none()
            && it.valid > 0
            && it.preferred <= it.valid
            && lease::is_assignable(it.prefix)
    })
}

/// Returns why `message` grants no lease in `ia`, or `None` if it grants one.
pub(super) fn cause(message: &Message, ia: Option<&Ia>) -> Option<Cause> {
    if ia.is_some_and(|ia| granted(ia).next().is_some()) {
        return None;
    }
    let leases = || ia.into_iter().flat_map(|ia| &ia.leases);
    let statuses = ia.map(|ia| &ia.status).into_iter().chain(leases().map(|it| &it.status));
    let refused = statuses.chain([&message.status]).find_map(failure).cloned().map(Cause::Refused);
    let unusable = leases().find(|it| it.valid > 0).map(|it| Cause::Unusable(it.prefix));
    Some(refused.or(unusable).unwrap_or(Cause::NotOffered))
}

/// The leases that one server has advertised, or that the client wants back from it.
#[derive(Debug)]
pub(super) struct Offer {
    pub server: Duid,
    pub preference: u8,
    /// The leases of each [`Kind`].
    pub leases: [Vec<Prefix>; 2],
}

impl Offer {
    /// Returns the leases in `message` whose kind is `wanted`, or `None` if there are none.
    pub fn of(message: &Message, iaid: u32, wanted: impl Fn(Kind) -> bool) -> Option<Self> {
        let leases = Kind::ALL.map(|kind| -> Vec<_> {
            let ia = kind.find(message, iaid).filter(|_| wanted(kind));
            ia.into_iter().flat_map(granted).map(|it| it.prefix).take(MAX_LEASES).collect()
        });
        let server =
            message.server_id.clone().filter(|_| leases.iter().any(|it| !it.is_empty()))?;
        Some(Self { server, preference: message.preference.unwrap_or(0), leases })
    }

    /// Adds this offer to `offers`, which has the best one first. An offer is better if it has a
    /// prefix, then by the server's preference, then if it has one of the `former` prefixes, and
    /// then if it has an address.
    pub fn insert_into(self, offers: &mut Vec<Self>, former: &[Prefix]) {
        offers.retain(|offer| offer.server != self.server);
        offers.push(self);
        offers.sort_by_key(|Self { preference, leases: [prefixes, addresses], .. }| {
            let avoids_renumbering = prefixes.iter().any(|prefix| former.contains(prefix));
            Reverse((!prefixes.is_empty(), *preference, avoids_renumbering, !addresses.is_empty()))
        });
        offers.truncate(MAX_OFFERS);
    }
}
