//! Receipt of a Router Advertisement (RFC 4861 §6.3.4).

use std::{cell::Cell, net::Ipv6Addr, time::Duration};

use sixhop_dhcp::Flags;

use super::{advertised_list::Sender, dhcp_notice::RoutersAndPrefixes};
use crate::{
    address::Addresses,
    address::slaac::AdvertisementContext,
    counters::DropReason,
    link::Context,
    link::Variables,
    nd::NeighborDiscovery,
    nd::Received,
    trace::Cause,
    wire::{
        nd::{Body, NeighborAdvertisement, RouterAdvertisement},
        nd_option::NdOption,
    },
};

/// Processes an advertisement, unless the flood guard holds it back.
pub(in crate::nd) fn receive_advertisement(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    received: &Received,
    advertisement: RouterAdvertisement,
) -> Result<(), DropReason> {
    if !cx.config.host.accept_advertisements {
        return Err(DropReason::NdIgnored);
    }
    let confirmed = nd.neighbors.is_confirmed(received.source);
    if confirmed || !nd.learned.flood_guard.is_active(cx.now) {
        take(nd, cx, addresses, received, advertisement, confirmed);
    }
    // This advertisement itself may have started flood protection by overflowing a list.
    let is_held = !confirmed && nd.learned.flood_guard.is_active(cx.now);
    let result = if is_held { nd.learned.flood_guard.hold(cx, received) } else { Ok(()) };
    nd.learned.settle(cx);
    result
}

/// Passes a Neighbor Advertisement to the attachment check and the flood guard, and returns whether
/// either had asked for it. If the flood guard held the router's advertisement back, that is now
/// processed. The Neighbor Cache must see the answer afterwards, to record the router as confirmed.
pub(in crate::nd) fn receive_answer(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    answer: NeighborAdvertisement,
) -> bool {
    if !answer.solicited {
        return false;
    }
    let step = nd.learned.attachment.note_answer(answer.target);
    step.into_iter().for_each(|step| nd.learned.apply(cx, addresses, step));
    if step.is_none() && !nd.learned.flood_guard.awaits(answer.target) {
        return false;
    }
    if let Some(held) = nd.learned.flood_guard.clear(answer.target)
        && let Body::RouterAdvertisement(advertisement) = held.message.body
    {
        take(nd, cx, addresses, &held, advertisement, true);
    }
    nd.learned.settle(cx);
    true
}

/// Applies an advertisement to the host variables, the lists and the addresses.
fn take(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    received: &Received,
    advertisement: RouterAdvertisement,
    confirmed: bool,
) {
    let NeighborDiscovery { neighbors, learned, rs_sender, .. } = nd;
    let (address, options) = (received.source, &received.message.options);
    let known = cx.config.dhcp.is_some().then(|| RoutersAndPrefixes::of(learned, addresses));
    let unconfirmed = &learned.flood_guard.unconfirmed;
    let sender = Sender { address, confirmed, unconfirmed, overflowed: Cell::new(false) };
    let hop_limit_before = cx.variables.hop_limit;
    cx.variables.adopt(&advertisement);
    if cx.variables.hop_limit != hop_limit_before {
        cx.shared.paths_changed();
    }
    learned.managed = advertisement.managed;
    learned.other_config = advertisement.other_config;
    learned.routers.update(cx, neighbors, &sender, &advertisement, options);
    neighbors.update_link_address(
        cx,
        address,
        received.message.source_mac(),
        Some(true),
        Cause::RouterAdvertisement,
    );
    if let Some(lifetime) = learned.routers.default_route_of(address, cx.now) {
        rs_sender.note_default_router(cx, lifetime);
    }
    let context = AdvertisementContext {
        authenticated: received.authenticated,
        multicast: received.destination.is_multicast(),
        router_is_resolved: learned.routers.resolved_default().is_some(),
    };
    for option in options {
        learned.options.take(cx, &sender, option);
        if let NdOption::Prefix(information) = option {
            learned.options.autoconfigure(cx, addresses, &sender, (information, context));
        }
    }
    learned.options.order_as_listed(cx, &sender, options);
    let has_prefix = options.iter().any(|option| matches!(option, NdOption::Prefix(_)));
    learned.attachment.note_advertisement(cx.now, address, has_prefix || advertisement.managed);
    let flags = Flags { managed: advertisement.managed, other: advertisement.other_config };
    learned.dhcp_notice.advertisement = Some((address, flags));
    learned.dhcp_notice.link_changed |=
        known.is_some_and(|before| before != RoutersAndPrefixes::of(learned, addresses));
    if sender.overflowed.get() {
        start_flood_protection(nd, cx, address);
    }
}

/// Starts or prolongs flood protection, after an advertisement from `sender` has overflowed a list.
fn start_flood_protection(nd: &mut NeighborDiscovery, cx: &mut Context, sender: Ipv6Addr) {
    let NeighborDiscovery { neighbors, learned, rs_sender, .. } = nd;
    if learned.flood_guard.is_active(cx.now) {
        return learned.flood_guard.activate(cx.now);
    }
    let mut advertisers = learned.advertisers();
    advertisers.insert(sender);
    // A single router cannot crowd out any other. A host that never probes, as in a replay, could
    // never confirm a router.
    if advertisers.len() == 1 || cx.config.nd.delay_first_probe == Duration::MAX {
        return;
    }
    learned.flood_guard.activate(cx.now);
    advertisers.retain(|address| !neighbors.is_confirmed(*address));
    if advertisers.is_empty() {
        return;
    }
    cx.warn(format_args!(
        "too much is advertised: only routers that answer a solicitation are accepted"
    ));
    for address in advertisers {
        learned.flood_guard.add_unconfirmed(cx.now, address, neighbors.mac_of(address));
    }
    // A forged advertisement may have set the variables, so they are reset and the real routers are
    // solicited.
    cx.variables = Variables::new(&cx.config, cx.role);
    cx.publish_link_state();
    rs_sender.restart(cx);
}
