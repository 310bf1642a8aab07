//! Address resolution (RFC 4861 §7.2): sending Neighbor Solicitations, and processing received
//! solicitations and advertisements.
//!
//! Packets wait for the result in a [resolution queue](super::resolution_queue).

use std::{net::Ipv6Addr, time::Duration};

use super::{
    NeighborDiscovery, Received,
    na_sender::{Answer, Ownership},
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

/// The packet that needs a neighbor's MAC address.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Prompt {
    /// A packet from this source. While a scan fills the cache, it may be given priority.
    Packet(Ipv6Addr),
    /// An ND message from this source. Any sender can cause one, so it never has priority.
    NdMessage(Ipv6Addr),
    /// A packet that has already been sent.
    None,
}

/// Returns the MAC address for a packet that is about to be sent to `address`. `None` means that
/// address resolution is in progress, and the packet can be given to [`NeighborCache::enqueue`].
pub(crate) fn resolve(
    cache: &mut NeighborCache,
    cx: &mut Context,
    address: Ipv6Addr,
    prompt: Prompt,
) -> Result<Option<Mac>, DropReason> {
    let (source, need) = match prompt {
        Prompt::Packet(source) => (Some(source), Need::Resolution { source: Some(source) }),
        Prompt::NdMessage(source) => (Some(source), Need::Resolution { source: None }),
        Prompt::None => (None, Need::Resolution { source: None }),
    };
    let state = cache.state(address);
    match state {
        _ if !cx.up => return Err(DropReason::LinkDown),
        None if !cache.make_room(cx, address, need) => {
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

/// Sends a Neighbor Solicitation for `target`, and returns how long to wait for the answer. With a
/// `mac` it is a unicast probe. Its source is the prompting packet's `source` if that is assigned
/// to this interface (§7.2.2).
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
        cx.shared.solicited.insert(target);
        match mac {
            Some(mac) => cx.send_nd_to(mac, source, target, &message),
            None => cx.send_nd(source, address::solicited_node(target), &message),
        }
    }
    cx.variables.retrans_timer
}

/// Processes a Neighbor Solicitation (§7.2.3), which may be a DAD probe (RFC 4862 §5.4.3).
pub(super) fn receive_solicitation(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    addresses: &mut Addresses,
    received: &Received,
    target: Ipv6Addr,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, na_sender, .. } = nd;
    let (solicitor, mac) = (received.source, received.message.source_mac());
    if solicitor.is_unspecified() {
        if received.message.nonce().is_some_and(|nonce| addresses.is_own_probe(cx, target, nonce)) {
            return Err(DropReason::NdLoopedBack);
        }
        if addresses.handle_conflict(cx, target) {
            return Ok(());
        }
    }
    let ownership = Ownership::of(cx, target).ok_or(DropReason::NdNotOurTarget)?;
    if solicitor.is_unspecified() {
        // The answer to a DAD probe is never delayed: the sender takes the address if it hears
        // nothing for a second.
        Answer { target, to: ALL_NODES, solicited: false }.send(cx, None);
        return Ok(());
    }
    neighbors.update_link_address(cx, solicitor, mac, None, Cause::NeighborSolicitation);
    let answer = Answer { target, to: solicitor, solicited: true };
    if ownership == Ownership::Shared && received.destination.is_multicast() {
        na_sender.answer_later(cx, answer);
    } else {
        // If the cache had no room for the sender, the answer goes directly to the MAC address in
        // the solicitation.
        answer.send(cx, mac.filter(|_| neighbors.mac_of(solicitor).is_none()));
    }
    Ok(())
}

/// Processes a Neighbor Advertisement (§7.2.5), which may reveal a duplicate address
/// (RFC 4862 §5.4.4).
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
    if mac.is_some_and(|mac| cx.owns_mac(mac)) && Ownership::of(cx, target).is_some() {
        return Err(DropReason::NdLoopedBack);
    }
    if addresses.handle_conflict(cx, target) {
        return Ok(());
    }
    if let Some(own) = own {
        if !own.anycast {
            cx.warn(format_args!("another node advertises our address {target}"));
        }
        return Err(DropReason::NdIgnored);
    }
    let update = handle_advertisement(neighbors, cx, advertisement, mac);
    // A router that has become a host is removed from the Default Router List (§7.3.3).
    if !advertisement.router && update != Update::Declined {
        redirects.forget_router(cx, target);
        if learned.routers.remove(cx, target) {
            return Ok(());
        }
    }
    match update {
        // A router creates an entry for an unknown target, so that the first packet to a new host
        // need not wait (RFC 9131 §6.1.1).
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
    /// The cache has no entry for the target.
    NoEntry,
    /// The advertisement has a different MAC address and may not override the entry.
    Declined,
    /// The entry has been updated from the advertisement.
    Taken,
}

/// Applies a Neighbor Advertisement to the cache (§7.2.5). `offered` is its Target Link-Layer
/// Address option.
fn handle_advertisement(
    cache: &mut NeighborCache,
    cx: &mut Context,
    advertisement: NeighborAdvertisement,
    offered: Option<Mac>,
) -> Update {
    let NeighborAdvertisement { target, router, solicited, overrides } = advertisement;
    let Some(state) = cache.state(target) else { return Update::NoEntry };
    let cached = state.mac();
    // Without a MAC address, an INCOMPLETE entry takes only the Router flag (appendix C).
    let Some(mac) = offered.or(cached) else {
        cache.set_router(target, router);
        return Update::Taken;
    };
    let differs = cached != Some(mac);
    match state {
        Static { .. } if differs => return Update::Declined,
        Static { .. } => {}
        // Rule I: a different MAC address without the Override flag is not recorded.
        _ if differs && cached.is_some() && !overrides => {
            if let Reachable { mac } = state {
                cache.enter(cx, target, Stale { mac }, Cause::Conflict);
            }
            return Update::Declined;
        }
        // Rule II, which also covers an INCOMPLETE entry.
        _ if solicited => cache.enter(cx, target, Reachable { mac }, Cause::Answer),
        _ if differs => cache.enter(cx, target, Stale { mac }, Cause::Announcement),
        _ => {}
    }
    cache.set_router(target, router);
    Update::Taken
}
