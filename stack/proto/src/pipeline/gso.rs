//! Received GSO packets, each of which stands for several TCP segments.
//!
//! A GSO packet for this node is delivered whole. One in transit is routed like its first segment.
//! It stays whole if the egress device supports GSO, and is segmented otherwise.

use super::{filter_hooks, filter_input, input, local, policing};
use crate::{
    counters::{DropReason, Origin},
    interface::Interface,
    ip::filter::HookState,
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
    let mut hook_state = cx.state.filter.is_on().then(HookState::default);
    let verdict = decide(cx, ingress, frame, segment_size, &mut first, hook_state.as_mut());
    let verdict = verdict.unwrap_or_else(|reason| {
        cx.drop_received(reason);
        None
    });
    if verdict.is_some() {
        copy_rewriting(&first, frame);
        hook_state.inspect(|it| it.clamp(&mut frame[ethernet::HEADER..], false));
    }
    cx.state.segment = first;
    verdict
}

/// If the packet is to be forwarded whole, `segment` is left holding its rewritten first segment.
/// There is a `hook_state` while the filter is on. The filter sees the packet once, and whole.
fn decide(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &[u8],
    segment_size: u16,
    segment: &mut Vec<u8>,
    mut hook_state: Option<&mut HookState>,
) -> Result<Option<Forward>, DropReason> {
    let (rx, packet) = input::validate(ingress, frame)?;
    let gso = GsoPacket::new(packet, segment_size)?;
    let (rx, is_local) =
        (RxMeta { checksum_trusted: true, ..rx }, input::is_local(cx.ip, ingress, packet));
    if let Some(hook_state) = &mut hook_state
        && !filter_hooks::admit_gso(cx, rx, packet, is_local == Ok(true), hook_state)
    {
        return Ok(None);
    }
    if is_local? {
        local::deliver(cx, rx, packet).map_err(|reject| reject.reason)?;
        cx.counters.delivered();
        return Ok(None);
    }
    let mut route = |cx: &mut TransportContext<'_>, number, hook_state: Option<&mut HookState>| {
        segment.resize(ethernet::HEADER + gso.length(number), 0);
        segment[..ethernet::HEADER].copy_from_slice(&frame[..ethernet::HEADER]);
        gso.write(number, &mut segment[ethernet::HEADER..]);
        let forward = match hook_state {
            Some(hook_state) => {
                filter_input::receive(cx, ingress, segment, Some(packet), hook_state)
            }
            None => police_and_receive(cx, ingress, segment),
        }?;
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
    let first = route(cx, 0, hook_state.as_deref_mut());
    if hook_state.as_ref().is_some_and(|it| it.is_denied()) {
        return Ok(None);
    }
    if let Some((interface, true)) = first {
        let length = (ethernet::HEADER + packet.bytes().len()) as u32;
        return Ok(Some(Forward { interface, length }));
    }
    // From here on each segment has an outcome of its own, so each counts as received.
    let rest = 1..gso.count();
    cx.counters.traffic().received(ingress.id(), rest.len(), 0);
    match first {
        // The other segments also wait for address resolution, or are dropped for the same reason.
        None => rest.for_each(|number| _ = route(cx, number, hook_state.as_deref_mut())),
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

/// Like [`input::receive`], for a frame that has not passed the policer yet.
fn police_and_receive(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &mut [u8],
) -> Option<Forward> {
    if let Ok((rx, packet)) = input::validate(ingress, frame)
        && let Err(reason) = policing::check(cx, ingress, rx, packet)
    {
        cx.drop_received(reason);
        return None;
    }
    input::receive(cx, ingress, frame)
}
