//! Received GSO packets, each of which stands for several TCP segments.
//!
//! A GSO packet for this node is delivered whole. One in transit is routed like its first segment.
//! It stays whole if the egress device supports GSO, and is segmented otherwise.

use super::{input, local};
use crate::{
    counters::{DropReason, Origin},
    interface::Interface,
    metadata::{Forward, RxMeta},
    transport::TransportContext,
    wire::{ethernet, ipv6, tcp::GsoPacket},
};

const HOP_LIMIT: usize = ethernet::HEADER + ipv6::HOP_LIMIT;

/// Processes one GSO packet, and counts its outcome.
pub(super) fn receive(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &mut [u8],
    segment_size: u16,
) -> Option<Forward> {
    let mut first = std::mem::take(&mut cx.state.segment);
    let verdict = decide(cx, ingress, frame, segment_size, &mut first).unwrap_or_else(|reason| {
        cx.drop_received(reason);
        None
    });
    if verdict.is_some() {
        copy_rewriting(&first, frame);
    }
    cx.state.segment = first;
    verdict
}

/// If the packet is to be forwarded whole, `segment` is left holding its rewritten first segment.
fn decide(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &[u8],
    segment_size: u16,
    segment: &mut Vec<u8>,
) -> Result<Option<Forward>, DropReason> {
    let (rx, packet) = input::validate(ingress, frame)?;
    let gso = GsoPacket::new(packet, segment_size)?;
    if input::is_local(cx.ip, ingress, packet)? {
        let rx = RxMeta { checksum_trusted: true, ..rx };
        local::deliver(cx, rx, packet).map_err(|reject| reject.reason)?;
        cx.counters.delivered();
        return Ok(None);
    }
    let mut route = |cx: &mut TransportContext<'_>, number| {
        segment.resize(ethernet::HEADER + gso.length(number), 0);
        segment[..ethernet::HEADER].copy_from_slice(&frame[..ethernet::HEADER]);
        gso.write(number, &mut segment[ethernet::HEADER..]);
        let forward = input::receive(cx, ingress, segment)?;
        // Devices are not asked to find TCP behind extension headers.
        let whole = number == 0
            && packet.next_header() == ipv6::protocol::TCP
            && cx.supports_gso(forward.interface);
        cx.drain_mailbox();
        if !whole {
            cx.transmit(forward.interface, Origin::Transit, segment);
        }
        Some((forward.interface, whole))
    };
    let first = route(cx, 0);
    if let Some((interface, true)) = first {
        let length = (ethernet::HEADER + packet.bytes().len()) as u32;
        return Ok(Some(Forward { interface, length }));
    }
    // From here on each segment has an outcome of its own, so each counts as received.
    let rest = 1..gso.count();
    cx.counters.traffic().received(ingress.id(), rest.len(), 0);
    match first {
        // The other segments also wait for address resolution, or are dropped for the same reason.
        None => rest.for_each(|number| _ = route(cx, number)),
        Some((interface, _)) => rest.for_each(|number| {
            let length = ethernet::HEADER + gso.length(number);
            cx.build(interface, Origin::Transit, length, |frame| {
                gso.write(number, &mut frame[ethernet::HEADER..]);
                copy_rewriting(segment, frame);
            });
        }),
    }
    Ok(None)
}

/// Copies the MAC addresses and the hop limit of a `forwarded` frame to `frame`.
fn copy_rewriting(forwarded: &[u8], frame: &mut [u8]) {
    frame[..ethernet::HEADER].copy_from_slice(&forwarded[..ethernet::HEADER]);
    frame[HOP_LIMIT] = forwarded[HOP_LIMIT];
}
