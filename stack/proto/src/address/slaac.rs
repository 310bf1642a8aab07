//! Stateless Address Autoconfiguration, or SLAAC (RFC 4862 §5.5), and temporary addresses (RFC
//! 8981).

use std::{net::Ipv6Addr, time::Duration};

use rand::Rng;

use super::{
    Addresses,
    entry::{Entry, Expiry},
    identifier,
};
use crate::{
    base::time::{Instant, Lifetime},
    link::Context,
    report::AddressOrigin::{self, Slaac, Temporary},
    wire::{Prefix, address, nd_option::PrefixInformation},
};

const TWO_HOURS: Duration = Duration::from_secs(2 * 3600);
/// The most prefixes in which an interface autoconfigures addresses.
pub(crate) const MAX_PREFIXES: usize = 16;
/// The most temporary addresses in one prefix. Beyond that, the oldest is evicted.
const MAX_TEMPORARY: usize = 8;

/// The facts about a Router Advertisement that affect SLAAC.
#[derive(Debug, Clone, Copy)]
pub(crate) struct AdvertisementContext {
    pub authenticated: bool,
    /// Whether it was multicast, in which case DAD starts after a random delay (RFC 4862 §5.4.2).
    pub multicast: bool,
    /// Whether the MAC address of a default router is known. Optimistic DAD requires that (RFC 4429
    /// §3.3).
    pub router_is_resolved: bool,
}

/// Processes one Prefix Information option (RFC 4862 §5.5.3). Returns false if there is no room for
/// another prefix.
pub(crate) fn take_prefix(
    addresses: &mut Addresses,
    cx: &mut Context,
    information: &PrefixInformation,
    context: AdvertisementContext,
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
    let optimistic = cx.config.nd.optimistic_dad && context.router_is_resolved;
    let offered = Expiry { preferred: cx.now + preferred, valid: cx.now + valid };
    let made = made_in(addresses, prefix);
    for &(address, _, until) in &made {
        let valid = match context.authenticated {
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
        addresses.insert(cx, entry, context.multicast);
    }
    keep_temporary(addresses, cx, prefix, 0, optimistic);
    true
}

/// Returns the prefixes in which the interface has autoconfigured addresses.
pub(crate) fn prefixes(addresses: &Addresses) -> impl Iterator<Item = Prefix> {
    addresses.of_origin(Slaac).map(|it| it.assignment.prefix())
}

/// Deprecates the addresses that were made in `prefix`, and has them expire within two hours.
pub(crate) fn deprecate_prefix(addresses: &mut Addresses, cx: &Context, prefix: Prefix) {
    for (address, _, valid) in made_in(addresses, prefix) {
        let expiry = Expiry { preferred: cx.now, valid: valid.min(cx.now + TWO_HOURS) };
        addresses.set_expiry(cx, address, expiry);
    }
}

/// Returns each address that was made in `prefix`, with its origin and the end of its validity.
fn made_in(addresses: &Addresses, prefix: Prefix) -> Vec<(Ipv6Addr, AddressOrigin, Instant)> {
    let made = addresses.of_origin(Slaac).chain(addresses.of_origin(Temporary));
    let made = made.filter(|it| it.assignment.prefix() == prefix);
    made.map(|it| (it.address(), it.origin, it.expiry.valid)).collect()
}

/// Removes the addresses that were made in `prefix`.
pub(crate) fn forget_prefix(addresses: &mut Addresses, prefix: Prefix) {
    addresses.remove_all(|it| {
        matches!(it.origin, Slaac | Temporary) && it.assignment.prefix() == prefix
    });
}

/// Returns whether there is room for one more prefix. Only a deprecated prefix is evicted, so old
/// prefixes cannot block a renumbering and a flood cannot remove the prefixes in use.
fn make_room(addresses: &mut Addresses) -> bool {
    if addresses.of_origin(Slaac).count() < MAX_PREFIXES {
        return true;
    }
    let deprecated = addresses.of_origin(Slaac).filter(|it| it.deprecated);
    let Some(oldest) = deprecated.min_by_key(|it| it.expiry.valid) else { return false };
    forget_prefix(addresses, oldest.assignment.prefix());
    true
}

/// An unauthenticated advertisement cannot shorten a valid lifetime to less than two hours (RFC
/// 4862 §5.5.3 e).
fn two_hour_rule(now: Instant, current: Instant, offered: Instant) -> Instant {
    offered.max(current.min(now + TWO_HOURS))
}

/// Returns REGEN_ADVANCE: how long before a temporary address is deprecated the next one is
/// generated (RFC 8981 §3.8).
pub(super) fn regen_advance(cx: &Context) -> Duration {
    Duration::from_secs(2) + cx.variables.retrans_timer * 3 * cx.config.nd.dad_transmits.into()
}

/// Generates a temporary address in `prefix`, unless an existing one stays preferred for long
/// enough (RFC 8981 §3.4). `attempt` counts the earlier ones that were duplicates.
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
