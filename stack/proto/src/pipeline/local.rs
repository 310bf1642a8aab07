//! Local delivery: extension headers, reassembly, authentication, and dispatch to the upper layer.

use super::icmp_input;
use crate::{
    counters::DropReason,
    ip::{filter, fragment, icmp_error, loopback},
    metadata::{LocalPacket, RxMeta},
    transport::{TransportContext, kernel_interface, tcp, udp},
    wire::{
        authentication, checksum,
        extension::{self, Chain},
        icmp::{Problem, Reject},
        ipv6::{Packet, protocol},
    },
};

pub(super) fn deliver(
    cx: &mut TransportContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
) -> Result<(), Reject> {
    let chain = extension::process(packet)?;
    let Some(header) = chain.fragment else { return deliver_whole(cx, rx, packet, chain) };
    let Some(whole) = fragment::reassemble(cx, rx, packet, chain.last, header)? else {
        return Ok(());
    };
    // The last fragment is counted with the verdict of the reassembled packet.
    Ok(deliver_reassembled(cx, rx, Packet::new(&whole)?)?)
}

/// Delivers a packet that came in fragments. An ICMPv6 error quotes the whole packet.
pub(super) fn deliver_reassembled(
    cx: &mut TransportContext<'_>,
    rx: RxMeta,
    whole: Packet<'_>,
) -> Result<(), DropReason> {
    let result = extension::process(whole).and_then(|chain| match chain.fragmented {
        true => Err(DropReason::BadFragment.into()),
        false => deliver_whole(cx, rx, whole, Chain { fragmented: true, ..chain }),
    });
    result.map_err(|Reject { reason, error }| {
        if let Some(error) = error {
            icmp_error::send_error(cx, rx, whole, error);
        }
        reason
    })
}

fn deliver_whole(
    cx: &mut TransportContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    chain: Chain,
) -> Result<(), Reject> {
    if kernel_interface::offer(cx, rx, packet, chain.last)? {
        cx.state.tracer.passed_to_kernel();
        return Ok(());
    }
    if let Some(offset) = chain.authentication {
        let config = &cx.ip.interface(rx.interface).config().authentication;
        authentication::verify(config.as_ref().map_or(&[], |it| &it.keys), packet, offset)?;
    }
    let receive = match chain.last.protocol {
        protocol::ICMP => icmp_input::receive,
        protocol::TCP => tcp::receive,
        protocol::UDP => udp::receive,
        protocol::NONE => return Ok(()),
        _ => {
            return Err(Problem::NextHeader
                .at(chain.last.named_at)
                .reject(DropReason::UnknownProtocol));
        }
    };
    let message = &packet.bytes()[chain.last.offset..];
    if !rx.checksum_trusted
        && !checksum::verify(packet.source(), packet.destination(), chain.last.protocol, message)
    {
        return Err(DropReason::BadChecksum.into());
    }
    let Chain { fragmented, router_alert, .. } = chain;
    let authenticated = chain.authentication.is_some();
    receive(cx, LocalPacket { rx, packet, message, fragmented, router_alert, authenticated })
}

/// Delivers the packets that are in the loopback queue now. Replies to them wait for the next call.
pub(super) fn deliver_loopback(cx: &mut TransportContext<'_>) {
    for (interface, mut packet, hook_state) in cx.state.loopback.take() {
        if filter::output::from_loopback(cx, interface, &mut packet, hook_state).is_err() {
            continue;
        }
        let Ok(packet) = Packet::new(&packet) else { continue };
        let rx = RxMeta { interface, sender: None, link_multicast: false, checksum_trusted: true };
        if let Err(Reject { reason, error }) = deliver(cx, rx, packet)
            && !packet.destination().is_multicast()
        {
            cx.drop_local(packet.bytes(), reason);
            error.into_iter().for_each(|error| loopback::report(cx, interface, packet, error));
        } else {
            cx.state.tracer.stayed(packet.bytes(), None);
        }
    }
    tcp::flush(cx);
}
