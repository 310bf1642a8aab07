//! Receipt of Neighbor Solicitations and Advertisements (RFC 4861 §7.2.3 to §7.2.5).

use std::net::Ipv6Addr;

use super::{
    Received,
    announcer::{Answer, Claim},
    neighbor::{Cause, Update},
};
use crate::{
    counters::DropReason,
    interface::Link,
    wire::{address::ALL_NODES, nd::NeighborAdvertisement},
};

pub(super) fn receive_solicitation(
    link: &mut Link,
    received: &Received,
    target: Ipv6Addr,
) -> Result<(), DropReason> {
    let Link { cx, addresses, neighbors, announcer, .. } = link;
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
    neighbors.hear(cx, asker, mac, None, Cause::NeighborSolicitation);
    let answer = Answer { target, to: asker, solicited: true };
    if claim == Claim::Shared && received.destination.is_multicast() {
        announcer.answer_later(cx, answer);
    } else {
        // A cache without room for the asker is no reason to leave it unanswered.
        answer.send(cx, mac.filter(|_| neighbors.mac_of(asker).is_none()));
    }
    Ok(())
}

pub(super) fn receive_advertisement(
    link: &mut Link,
    received: &Received,
    advertisement: NeighborAdvertisement,
) -> Result<(), DropReason> {
    let Link { cx, addresses, neighbors, learned, redirects, .. } = link;
    let (target, mac) = (advertisement.target, received.message.target_mac());
    let own = cx.published.address(target);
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
    let update = neighbors.advertise(cx, advertisement, mac);
    if !advertisement.router && update != Update::Declined {
        redirects.forget_router(cx, target);
        if learned.routers.remove(cx, target) {
            return Ok(());
        }
    }
    match update {
        // The first packet for a new host then need not wait (RFC 9131 §6.1.1).
        Update::NoEntry if cx.is_router() && mac.is_some() => {
            neighbors.hear(cx, target, mac, Some(advertisement.router), Cause::Announcement);
            Ok(())
        }
        Update::NoEntry => Err(DropReason::NdUnknownNeighbor),
        Update::Declined | Update::Taken => Ok(()),
    }
}
