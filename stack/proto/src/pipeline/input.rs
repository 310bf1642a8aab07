//! The slow lane's entrance: checks a frame, and decides whether it is for this node.

use super::{Arrival, Forward, Lane, forward, local};
use crate::{
    Stack,
    counters::DropReason,
    icmp,
    interface::Interface,
    wire::{
        address, ethernet, extension,
        icmp::{Refusal, kind},
        ipv6::{Packet, protocol},
    },
};

/// Deals with a frame that the fast lane has left, and counts what became of it.
pub(super) fn receive(
    lane: &mut Lane<'_>,
    ingress: &Interface,
    frame: &mut [u8],
) -> Option<Forward> {
    let (arrival, packet) = match validate(ingress, frame) {
        Ok(valid) => valid,
        Err(reason) => {
            lane.drop_received(reason);
            return None;
        }
    };
    let refusal = match is_local(lane.stack, ingress, packet) {
        Ok(true) => {
            local::deliver(lane, arrival, packet).map(|()| lane.counters.delivered()).err()?
        }
        Ok(false) => match forward::forward(lane, arrival, packet) {
            Ok(next) => return next.map(|next| next.rewrite(frame)),
            Err(refusal) => refusal,
        },
        Err(reason) => reason.into(),
    };
    let Refusal { reason, error } = refusal;
    lane.drop_received(reason);
    icmp::send_error(lane, arrival, packet, error?);
    None
}

pub(crate) fn validate<'a>(
    ingress: &Interface,
    frame: &'a [u8],
) -> Result<(Arrival, Packet<'a>), DropReason> {
    let station = ingress.published.station();
    let (mac, packet) = ethernet::parse(frame)?;
    let link_multicast = mac.is_group();
    if !(link_multicast || mac == station.mac() || ingress.config().extra_macs.contains(&mac)) {
        return Err(DropReason::OtherStation);
    }
    let packet = Packet::new(packet)?;
    let (source, destination) = (packet.source(), packet.destination());
    if source.is_multicast() || address::is_internal(source) {
        return Err(DropReason::BadSource);
    }
    if destination.is_unspecified() || address::is_internal(destination) {
        return Err(DropReason::BadDestination);
    }
    if !station.is_up() {
        return Err(DropReason::LinkDown);
    }
    Ok((Arrival { interface: ingress.id, link_multicast, checksum_trusted: false }, packet))
}

pub(crate) fn is_local(
    stack: &Stack,
    ingress: &Interface,
    packet: Packet<'_>,
) -> Result<bool, DropReason> {
    let destination = packet.destination();
    // A socket would answer itself. ICMPv6 has its own rules for what a link sends back.
    if stack.own_address(packet.source(), ingress.id).is_some_and(|own| !own.anycast)
        && matches!(extension::upper_layer(packet), Some((protocol::TCP | protocol::UDP, _)))
    {
        return Err(DropReason::BadSource);
    }
    if destination.is_multicast() {
        return ingress
            .read()
            .listens_to(destination)
            .then_some(true)
            .ok_or(DropReason::NotListening);
    }
    let is_proxied_probe = || {
        let is_solicitation = |(protocol, at)| {
            protocol == protocol::ICMP
                && packet.bytes().get(at) == Some(&kind::NEIGHBOR_SOLICITATION)
        };
        ingress.config().proxy.iter().any(|prefix| prefix.contains(destination))
            && extension::upper_layer(packet).is_some_and(is_solicitation)
    };
    Ok(stack.own_address(destination, ingress.id).is_some() || is_proxied_probe())
}
