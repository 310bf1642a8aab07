//! The slow path for a received frame while the filter is on.

use super::{
    filter_fragments,
    filter_hooks::{DropCause, decide, refuse},
    input, local,
};
use crate::{
    interface::Interface,
    ip::{
        filter::HookState,
        forward::{self, Forwardable},
        fragment::defrag,
    },
    metadata::{Forward, RxMeta},
    transport::TransportContext,
    wire::{ethernet, ipv6::Packet},
};

/// Like [`input::receive`], with the hooks that `hook_state` has not seen yet. If the frame is a segment
/// of a GSO packet, the hooks see that `whole` packet in its place.
pub(super) fn receive(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    frame: &mut [u8],
    whole: Option<Packet<'_>>,
    hook_state: &mut HookState,
) -> Option<Forward> {
    let (rx, length) = match input::validate(ingress, frame) {
        Ok((rx, packet)) => {
            if let Some(fragment) = defrag::applies(cx, rx, packet) {
                filter_fragments::receive_fragment(cx, ingress, &fragment);
                return None;
            }
            (rx, packet.bytes().len())
        }
        Err(reason) => {
            cx.drop_received(reason);
            return None;
        }
    };
    hook_state.is_broadcast = frame.starts_with(&[0xff; 6]);
    let bytes = &mut frame[ethernet::HEADER..][..length];
    match process(cx, ingress, rx, bytes, whole, hook_state) {
        Ok(next) => next.map(|next| next.rewrite(frame)),
        Err(cause) => {
            refuse(cx, rx, Packet::new(bytes).ok()?, hook_state, cause);
            None
        }
    }
}

/// Delivers or forwards the packet in `bytes`. Returns its next hop, if it can be transmitted now.
fn process(
    cx: &mut TransportContext<'_>,
    ingress: &Interface,
    rx: RxMeta,
    bytes: &mut [u8],
    whole: Option<Packet<'_>>,
    hook_state: &mut HookState,
) -> Result<Option<Forwardable>, DropCause> {
    let packet = Packet::new(bytes)?;
    let route = decide(cx, ingress, rx, packet, whole.unwrap_or(packet), hook_state)?;
    hook_state.clamp(bytes, true);
    let packet = Packet::new(bytes)?;
    let Some((route, from)) = route else {
        local::deliver(cx, rx, packet)?;
        cx.counters.delivered();
        return Ok(None);
    };
    Ok(forward::send(cx, rx, packet, route, from)?)
}
