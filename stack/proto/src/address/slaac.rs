//! Addresses made from advertised prefixes (RFC 4862 §5.5), and temporary ones (RFC 8981).

use std::time::Duration;

use rand::Rng;

use super::{
    Addresses,
    entry::{Entry, Expiry},
    identifier,
};
use crate::{
    base::time::{Instant, Lifetime},
    link::Context,
    report::AddressOrigin::{Slaac, Temporary},
    wire::{Prefix, address, nd_option::PrefixInformation},
};

const TWO_HOURS: Duration = Duration::from_secs(2 * 3600);
/// The most prefixes in which an interface makes addresses.
pub(crate) const MAX_PREFIXES: usize = 16;
/// The most temporary addresses in one prefix. The oldest makes room.
const MAX_TEMPORARY: usize = 8;

/// How a prefix arrived.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Circumstances {
    pub authenticated: bool,
    /// Whether other hosts heard it at the same moment.
    pub multicast: bool,
    /// Whether a default router's MAC is known, as optimistic addresses need (RFC 4429 §3.3).
    pub router_is_resolved: bool,
}

/// Processes one Prefix Information option (RFC 4862 §5.5.3). Says whether there was room.
pub(crate) fn take_prefix(
    addresses: &mut Addresses,
    cx: &mut Context,
    information: &PrefixInformation,
    circumstances: Circumstances,
) -> bool {
    let &PrefixInformation { prefix, autonomous, valid, preferred, .. } = information;
    if !cx.config.host.slaac
        || !autonomous
        || preferred > valid
        || prefix.length() != identifier::PREFIX_LENGTH
        || !address::is_unicast(prefix.address())
    {
        return true;
    }
    let optimistic = cx.config.nd.optimistic_dad && circumstances.router_is_resolved;
    let offered = Expiry { preferred: cx.now + preferred, valid: cx.now + valid };
    let made = addresses.of_origin(Slaac).chain(addresses.of_origin(Temporary));
    let made = made.filter(|it| it.assignment.prefix() == prefix);
    let made: Vec<_> = made.map(|it| (it.address(), it.origin, it.expiry.valid)).collect();
    for &(address, _, until) in &made {
        let valid = match circumstances.authenticated {
            true => offered.valid,
            false => two_hour_rule(cx.now, until, offered.valid),
        };
        addresses.set_expiry(cx, address, Expiry { valid, ..offered });
    }
    if valid != Lifetime::ZERO && !made.iter().any(|(_, origin, _)| *origin == Slaac) {
        if !make_room(addresses) {
            return false;
        }
        let entry = Entry { expiry: offered, optimistic, ..addresses.stable(cx, prefix, Slaac, 0) };
        addresses.insert(cx, entry, circumstances.multicast);
    }
    keep_temporary(addresses, cx, prefix, 0, optimistic);
    true
}

/// The prefixes in which addresses have been made.
pub(crate) fn prefixes(addresses: &Addresses) -> impl Iterator<Item = Prefix> {
    addresses.of_origin(Slaac).map(|it| it.assignment.prefix())
}

/// Removes the addresses that were made in `prefix`.
pub(crate) fn forget_prefix(addresses: &mut Addresses, prefix: Prefix) {
    addresses.remove_all(|it| {
        matches!(it.origin, Slaac | Temporary) && it.assignment.prefix() == prefix
    });
}

/// Says whether there is room for one more prefix. Only a deprecated one gives way, so that old
/// prefixes cannot block a renumbering and a flood cannot take away those in use.
fn make_room(addresses: &mut Addresses) -> bool {
    if addresses.of_origin(Slaac).count() < MAX_PREFIXES {
        return true;
    }
    let deprecated = addresses.of_origin(Slaac).filter(|it| it.deprecated);
    let Some(oldest) = deprecated.min_by_key(|it| it.expiry.valid) else { return false };
    forget_prefix(addresses, oldest.assignment.prefix());
    true
}

/// An advertisement that anyone could have sent cannot cut an address's life below two hours.
fn two_hour_rule(now: Instant, current: Instant, offered: Instant) -> Instant {
    offered.max(current.min(now + TWO_HOURS))
}

/// How long before a temporary address is deprecated its successor is made (RFC 8981 §3.8).
pub(super) fn regen_advance(cx: &Context) -> Duration {
    Duration::from_secs(2) + cx.variables.retrans_timer * 3 * cx.config.nd.dad_transmits.into()
}

/// Makes a temporary address in `prefix`, unless one will be preferred for a while yet
/// (RFC 8981 §3.4). `attempt` counts the duplicates before it.
pub(super) fn keep_temporary(
    addresses: &mut Addresses,
    cx: &mut Context,
    prefix: Prefix,
    attempt: u8,
    optimistic: bool,
) {
    let in_prefix =
        |origin| addresses.of_origin(origin).filter(|it| it.assignment.prefix() == prefix);
    let soon = cx.now + regen_advance(cx);
    let host = &cx.config.host;
    let Some(stable) = in_prefix(Slaac).next().filter(|_| host.temporary_addresses) else { return };
    if in_prefix(Temporary).any(|it| it.expiry.preferred > soon) {
        return;
    }
    let desync = host.temporary_preferred_lifetime.mul_f64(cx.rng.random_range(0.0..0.4));
    let latest = Expiry {
        preferred: cx.now + (host.temporary_preferred_lifetime - desync),
        valid: cx.now + host.temporary_valid_lifetime,
    };
    let expiry = stable.expiry.min(latest);
    if expiry.preferred <= soon {
        return;
    }
    if in_prefix(Temporary).count() >= MAX_TEMPORARY
        && let Some(oldest) = in_prefix(Temporary).min_by_key(|it| it.latest.valid)
    {
        addresses.remove(oldest.address());
    }
    let assignment = identifier::address_in(prefix, identifier::random(&mut cx.rng));
    let new = Entry::new(assignment, Temporary);
    addresses.insert(
        cx,
        Entry { expiry, latest, optimistic, attempt: Some(attempt), ..new },
        false,
    );
}
