//! Receipt of a Router Advertisement (RFC 4861 §6.3.4).

use std::{cell::Cell, net::Ipv6Addr, time::Duration};

use super::{RsSender, advertised_list::Sender};
use crate::{
    address::Addresses,
    address::slaac::Circumstances,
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
    // Also if this very advertisement has made the host wary: a part of it found no room.
    let is_held = !confirmed && nd.learned.flood_guard.is_active(cx.now);
    let result = if is_held { nd.learned.flood_guard.hold(cx, received) } else { Ok(()) };
    nd.learned.settle(cx);
    result
}

/// Clears a suspect that has answered, and takes its advertisement if that was held back. The
/// Neighbor Cache is to see the answer afterwards, and so comes to know the router as proven.
pub(in crate::nd) fn receive_answer(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    answer: NeighborAdvertisement,
) {
    if !answer.solicited || !nd.learned.flood_guard.awaits(answer.target) {
        return;
    }
    if let Some(held) = nd.learned.flood_guard.clear(answer.target)
        && let Body::RouterAdvertisement(advertisement) = held.message.body
    {
        take(nd, cx, addresses, &held, advertisement, true);
    }
    nd.learned.settle(cx);
}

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
        rs_sender.hear_router(cx, lifetime);
    }
    let circumstances = Circumstances {
        authenticated: received.authenticated,
        multicast: received.destination.is_multicast(),
        router_is_resolved: learned.routers.resolved_default().is_some(),
    };
    for option in options {
        learned.options.take(cx, &sender, option);
        if let NdOption::Prefix(information) = option {
            learned.options.autoconfigure(cx, addresses, &sender, (information, circumstances));
        }
    }
    if sender.overflowed.get() {
        start_flood_protection(nd, cx, address);
    }
}

/// Acts on an advertisement from `sender` that has overflowed a list.
fn start_flood_protection(nd: &mut NeighborDiscovery, cx: &mut Context, sender: Ipv6Addr) {
    let NeighborDiscovery { neighbors, learned, rs_sender, .. } = nd;
    if learned.flood_guard.is_active(cx.now) {
        return learned.flood_guard.activate(cx.now);
    }
    let mut advertisers = learned.advertisers();
    advertisers.insert(sender);
    // A lone router crowds nobody out. A host that never probes, as in a replay, gets no answers.
    if advertisers.len() == 1 || cx.config.nd.delay_first_probe == Duration::MAX {
        return;
    }
    learned.flood_guard.activate(cx.now);
    advertisers.retain(|address| !neighbors.is_confirmed(*address));
    if advertisers.is_empty() {
        return;
    }
    cx.warn(format_args!("too much is advertised: only routers that answer are believed"));
    for address in advertisers {
        learned.flood_guard.suspect(cx.now, address, neighbors.mac_of(address));
    }
    // A suspect may have set these. The real routers are asked to say them again.
    cx.variables = Variables::new(&cx.config, cx.role);
    cx.publish_link_state();
    *rs_sender = RsSender::Off;
    rs_sender.update(cx);
}
