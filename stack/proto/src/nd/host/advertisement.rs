//! Receipt of a Router Advertisement (RFC 4861 §6.3.4).

use std::{cell::Cell, net::Ipv6Addr, time::Duration};

use super::{Solicitor, leases::Sender};
use crate::{
    address::slaac::Circumstances,
    counters::DropReason,
    interface::Link,
    nd::{Received, Variables, neighbor::Cause},
    wire::{
        nd::{Body, NeighborAdvertisement, RouterAdvertisement},
        nd_option::NdOption,
    },
};

pub(in crate::nd) fn receive_advertisement(
    link: &mut Link,
    received: &Received,
    advertisement: RouterAdvertisement,
) -> Result<(), DropReason> {
    if !link.cx.config.host.accept_advertisements {
        return Err(DropReason::NdIgnored);
    }
    let proven = link.neighbors.is_proven(received.source);
    if proven || !link.learned.vetting.is_wary(link.cx.now) {
        take(link, received, advertisement, proven);
    }
    // Also if this very advertisement has made the host wary: a part of it found no room.
    let is_held = !proven && link.learned.vetting.is_wary(link.cx.now);
    let result = if is_held { link.learned.vetting.hold(&mut link.cx, received) } else { Ok(()) };
    link.learned.settle(&link.cx);
    result
}

/// Clears a suspect that has answered, and takes its advertisement if that was held back. The
/// Neighbor Cache is to see the answer afterwards, and so comes to know the router as proven.
pub(in crate::nd) fn receive_answer(link: &mut Link, answer: NeighborAdvertisement) {
    if !answer.solicited || !link.learned.vetting.awaits(answer.target) {
        return;
    }
    if let Some(held) = link.learned.vetting.clear(answer.target)
        && let Body::RouterAdvertisement(advertisement) = held.message.body
    {
        take(link, &held, advertisement, true);
    }
    link.learned.settle(&link.cx);
}

fn take(link: &mut Link, received: &Received, advertisement: RouterAdvertisement, proven: bool) {
    let Link { cx, addresses, neighbors, learned, solicitor, .. } = link;
    let (address, options) = (received.source, &received.message.options);
    let suspects = &learned.vetting.suspects;
    let sender = Sender { address, proven, suspects, overflowed: Cell::new(false) };
    let hop_limit_before = cx.variables.hop_limit;
    cx.variables.adopt(&advertisement);
    if cx.variables.hop_limit != hop_limit_before {
        cx.signals.paths_changed();
    }
    learned.managed = advertisement.managed;
    learned.other_config = advertisement.other_config;
    learned.routers.update(cx, neighbors, &sender, &advertisement, options);
    neighbors.hear(
        cx,
        address,
        received.message.source_mac(),
        Some(true),
        Cause::RouterAdvertisement,
    );
    if let Some(lifetime) = learned.routers.default_route_of(address, cx.now) {
        solicitor.hear_router(cx, lifetime);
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
        become_wary(link, address);
    }
}

/// Acts on an advertisement from `sender` that has overflowed a list.
fn become_wary(link: &mut Link, sender: Ipv6Addr) {
    let Link { cx, neighbors, learned, solicitor, .. } = link;
    if learned.vetting.is_wary(cx.now) {
        return learned.vetting.stay_wary(cx.now);
    }
    let mut advertisers = learned.advertisers();
    advertisers.insert(sender);
    // A lone router crowds nobody out. A host that never probes, as in a replay, gets no answers.
    if advertisers.len() == 1 || cx.config.nd.delay_first_probe == Duration::MAX {
        return;
    }
    learned.vetting.stay_wary(cx.now);
    advertisers.retain(|address| !neighbors.is_proven(*address));
    if advertisers.is_empty() {
        return;
    }
    cx.warn(format_args!("too much is advertised: only routers that answer are believed"));
    for address in advertisers {
        learned.vetting.suspect(cx.now, address, neighbors.mac_of(address));
    }
    // A suspect may have set these. The real routers are asked to say them again.
    cx.variables = Variables::new(&cx.config, cx.role);
    cx.publish_station();
    *solicitor = Solicitor::Off;
    solicitor.update(cx);
}
