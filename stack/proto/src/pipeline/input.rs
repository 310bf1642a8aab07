//! The start of the slow path: validates a frame, and decides whether to deliver or forward it.

use super::local;
use crate::{
    config::InterfaceId,
    counters::DropReason,
    interface::Interface,
    ip::{IpState, forward, icmp_error},
    metadata::{Forward, RxMeta},
    transport::TransportContext,
    wire::{
        address, ethernet, extension,
        icmp::{Reject, kind},
        ipv6::{Packet, protocol},
    },
};

/// Processes a frame that the fast path did not forward, and counts the result.
pub(super) fn receive(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &mut [u8],
) -> Option<Forward> {
    let (rx, packet) = match validate(ingress, frame) {
        Ok(valid) => valid,
        Err(reason) => {
            cx.drop_received(reason);
            return None;
        }
    };
    let reject = match is_local(cx.ip, ingress, packet) {
        Ok(true) => local::deliver(cx, rx, packet).map(|()| cx.counters.delivered()).err()?,
        Ok(false) => match forward::forward(cx, rx, packet) {
            Ok(next) => return next.map(|next| next.rewrite(frame)),
            Err(reject) => reject,
        },
        Err(reason) => reason.into(),
    };
    let Reject { reason, error } = reject;
    cx.drop_received(reason);
    icmp_error::send_error(cx, rx, packet, error?);
    None
}

#[inline(always)]
pub(crate) fn validate<'a>(
    ingress: &Interface,
    frame: &'a [u8],
) -> Result<(RxMeta, Packet<'a>), DropReason> {
    let mac_and_mtu = ingress.fast_path.mac_and_mtu();
    let (mac, packet) = ethernet::parse(frame)?;
    if ingress.id() == InterfaceId::NONE {
        return Err(DropReason::VlanUntagged);
    }
    let link_multicast = mac.is_group();
    if !(link_multicast || mac == mac_and_mtu.mac() || ingress.config().extra_macs.contains(&mac)) {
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
    if !mac_and_mtu.is_up() {
        return Err(DropReason::LinkDown);
    }
    let sender = ethernet::source(frame);
    Ok((
        RxMeta { interface: ingress.id(), sender, link_multicast, checksum_trusted: false },
        packet,
    ))
}

pub(crate) fn is_local(
    ip: &IpState,
    ingress: &Interface,
    packet: Packet<'_>,
) -> Result<bool, DropReason> {
    let destination = packet.destination();
    // TCP or UDP from one of our own addresses would make a socket reply to itself. ICMPv6 has its
    // own rules for reflected packets.
    if ip.own_address(packet.source(), ingress.id()).is_some_and(|own| !own.anycast)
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
    Ok(ip.own_address(destination, ingress.id()).is_some() || is_proxied_probe())
}
