//! Receipt of Neighbor Solicitations and Advertisements (RFC 4861 §7.2.3 to §7.2.5).

use std::{net::Ipv6Addr, time::Duration};

use super::{
    NeighborDiscovery, Received,
    na_sender::{Answer, Claim},
    neighbor_cache::{
        Need, NeighborCache,
        Reachability::{self, *},
    },
};
use crate::{
    address::Addresses,
    counters::DropReason,
    link::Context,
    trace::Cause,
    wire::{
        Mac,
        address::{self, ALL_NODES},
        nd::{Body, Message, NeighborAdvertisement},
        nd_option::NdOption,
    },
};

/// Finds the MAC for a packet that is about to be sent to `address`. Without one, resolution
/// is under way and the packet can be given to [`Self::enqueue`].
///
/// `source` is the packet's source, unless it is an ND message.
pub(crate) fn resolve(
    cache: &mut NeighborCache,
    cx: &mut Context,
    address: Ipv6Addr,
    source: Option<Ipv6Addr>,
) -> Result<Option<Mac>, DropReason> {
    let state = cache.state(address);
    match state {
        _ if !cx.up => return Err(DropReason::LinkDown),
        None if !cache.make_room(cx, address, Need::Resolution { source }) => {
            return Err(DropReason::NeighborCacheFull);
        }
        None => {
            cache.enter(cx, address, Incomplete { solicitations: 1, source }, Cause::PacketWaits)
        }
        Some(Stale { mac }) => cache.enter(cx, address, Delay { mac }, Cause::PacketSent),
        Some(Incomplete { .. }) => {}
        Some(_) if cx.fast_path.neighbors.get(address).is_usable() => {}
        Some(state) => cx.fast_path.neighbors.set(address, state.adjacency()),
    }
    Ok(state.and_then(Reachability::mac))
}

/// Solicits `target`, at `mac` for a probe (§7.2.2), and says how long to wait for an answer.
pub(crate) fn solicit(
    cx: &mut Context,
    target: Ipv6Addr,
    source: Option<Ipv6Addr>,
    mac: Option<Mac>,
) -> Duration {
    let is_assigned = |source: &Ipv6Addr| {
        cx.fast_path.address(*source).is_some_and(|it| !it.optimistic && !it.anycast)
    };
    if let Some(source) = source.filter(is_assigned).or(cx.source) {
        let message = Message {
            body: Body::NeighborSolicitation { target },
            options: vec![NdOption::SourceLinkAddress(cx.mac_for(target))],
        };
        match mac {
            Some(mac) => cx.send_nd_to(mac, source, target, &message),
            None => cx.send_nd(source, address::solicited_node(target), &message),
        }
    }
    cx.variables.retrans_timer
}

pub(super) fn receive_solicitation(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    received: &Received,
    target: Ipv6Addr,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, na_sender, .. } = nd;
    let (asker, mac) = (received.source, received.message.source_mac());
    if asker.is_unspecified() {
        if received.message.nonce().is_some_and(|nonce| addresses.is_own_probe(cx, target, nonce)) {
            return Err(DropReason::NdLoopedBack);
        }
        if addresses.contest(cx, target) {
            return Ok(());
        }
    }
    let claim = Claim::of(cx, target).ok_or(DropReason::NdNotOurTarget)?;
    if asker.is_unspecified() {
        // Never delayed: the asker takes the address if it hears nothing for a second.
        Answer { target, to: ALL_NODES, solicited: false }.send(cx, None);
        return Ok(());
    }
    neighbors.update_link_address(cx, asker, mac, None, Cause::NeighborSolicitation);
    let answer = Answer { target, to: asker, solicited: true };
    if claim == Claim::Shared && received.destination.is_multicast() {
        na_sender.answer_later(cx, answer);
    } else {
        // A cache without room for the asker is no reason to leave it unanswered.
        answer.send(cx, mac.filter(|_| neighbors.mac_of(asker).is_none()));
    }
    Ok(())
}

pub(super) fn receive_advertisement(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    received: &Received,
    advertisement: NeighborAdvertisement,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, learned, redirects, .. } = nd;
    let (target, mac) = (advertisement.target, received.message.target_mac());
    let own = cx.fast_path.address(target);
    if mac.is_some_and(|mac| cx.owns_mac(mac)) && Claim::of(cx, target).is_some() {
        return Err(DropReason::NdLoopedBack);
    }
    if addresses.contest(cx, target) {
        return Ok(());
    }
    if let Some(own) = own {
        if !own.anycast {
            cx.warn(format_args!("another node advertises our address {target}"));
        }
        return Err(DropReason::NdIgnored);
    }
    let update = handle_advertisement(neighbors, cx, advertisement, mac);
    if !advertisement.router && update != Update::Declined {
        redirects.forget_router(cx, target);
        if learned.routers.remove(cx, target) {
            return Ok(());
        }
    }
    match update {
        // The first packet for a new host then need not wait (RFC 9131 §6.1.1).
        Update::NoEntry if cx.is_router() && mac.is_some() => {
            neighbors.update_link_address(
                cx,
                target,
                mac,
                Some(advertisement.router),
                Cause::Announcement,
            );
            Ok(())
        }
        Update::NoEntry => Err(DropReason::NdUnknownNeighbor),
        Update::Declined | Update::Taken => Ok(()),
    }
}

/// What a Neighbor Advertisement did to the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Update {
    /// There is no entry for its target.
    NoEntry,
    /// It may not change the entry's content.
    Declined,
    /// The entry took its Router flag, and whatever else it said.
    Taken,
}

/// Applies a Neighbor Advertisement whose link-layer option is `offered` (§7.2.5).
fn handle_advertisement(
    cache: &mut NeighborCache,
    cx: &mut Context,
    advertisement: NeighborAdvertisement,
    offered: Option<Mac>,
) -> Update {
    let NeighborAdvertisement { target, router, solicited, overrides } = advertisement;
    let Some(state) = cache.state(target) else { return Update::NoEntry };
    let cached = state.mac();
    let Some(mac) = offered.or(cached) else {
        cache.set_router(target, router);
        return Update::Taken;
    };
    let differs = cached != Some(mac);
    match state {
        Static { .. } if differs => return Update::Declined,
        Static { .. } => {}
        _ if differs && cached.is_some() && !overrides => {
            if let Reachable { mac } = state {
                cache.enter(cx, target, Stale { mac }, Cause::Conflict);
            }
            return Update::Declined;
        }
        _ if solicited => cache.enter(cx, target, Reachable { mac }, Cause::Answer),
        _ if differs => cache.enter(cx, target, Stale { mac }, Cause::Announcement),
        _ => {}
    }
    cache.set_router(target, router);
    Update::Taken
}
