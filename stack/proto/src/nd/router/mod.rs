//! The router's part of Router Discovery (RFC 4861 §6.2).

mod advertiser;
mod consistency;
mod content;
mod delegation;
mod prefixes;
mod withdrawals;

pub(crate) use advertiser::Advertiser;

use super::Received;
use crate::{
    counters::{DropReason, Event},
    link::Context,
    nd::NeighborDiscovery,
    trace::Cause,
    wire::nd::RouterAdvertisement,
};

/// Processes a Router Solicitation (§6.2.6).
pub(super) fn receive_solicitation(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    received: &Received,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, advertiser, .. } = nd;
    let host = received.source;
    if cx.is_router() && !host.is_unspecified() {
        neighbors.update_link_address(
            cx,
            host,
            received.message.source_mac(),
            Some(false),
            Cause::RouterSolicitation,
        );
    }
    // An interface that does not advertise only updates its Neighbor Cache.
    if !advertiser.is_advertising() {
        return Err(DropReason::NdIgnored);
    }
    // For a host that is not in the cache, multicast is quicker than address resolution.
    let must_resolve = cx.config.advertise.as_ref().is_some_and(|it| it.unicast_only);
    let by_unicast = neighbors.mac_of(host).is_some() || (must_resolve && !host.is_unspecified());
    advertiser.answer(cx, by_unicast.then_some(host));
    Ok(())
}

/// Checks another router's advertisement against ours (§6.2.7).
pub(super) fn receive_advertisement(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    received: &Received,
    theirs: RouterAdvertisement,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, advertiser, .. } = nd;
    let router = received.source;
    // The MAC address only updates an existing entry, so that forged advertisements cannot fill the
    // cache.
    let mac = received.message.source_mac().filter(|_| neighbors.state(router).is_some());
    neighbors.update_link_address(cx, router, mac, Some(true), Cause::RouterAdvertisement);
    let (ours, our_options) = advertiser.for_comparison(cx).ok_or(DropReason::NdIgnored)?;
    let mut conflicts = consistency::of_headers(&ours, &theirs);
    conflicts.extend(consistency::of_options(&our_options, &received.message.options));
    if !conflicts.is_empty() {
        cx.count(Event::InconsistentAdvertisements);
        cx.warn(format_args!("router {router} advertises {}", conflicts.join("; ")));
    }
    Ok(())
}
