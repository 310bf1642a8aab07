//! Delivery to the node itself: extension headers, reassembly, authentication, the upper layer.

use super::{Arrival, Lane};
use crate::{
    counters::DropReason,
    fragment, icmp,
    transport::{mirror, tcp, udp},
    wire::{
        authentication, checksum,
        extension::{self, Chain},
        icmp::{Problem, Refusal},
        ipv6::{Packet, protocol},
    },
};

/// An upper-layer message whose checksum is right, and how it came.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub arrival: Arrival,
    pub packet: Packet<'a>,
    pub message: &'a [u8],
    pub fragmented: bool,
    pub router_alert: bool,
    pub authenticated: bool,
}

pub(super) fn deliver(
    lane: &mut Lane<'_>,
    arrival: Arrival,
    packet: Packet<'_>,
) -> Result<(), Refusal> {
    let chain = extension::process(packet)?;
    let Some(piece) = chain.piece else { return deliver_whole(lane, arrival, packet, chain) };
    let Some(whole) = fragment::reassemble(lane, arrival, packet, chain.last, piece)? else {
        return Ok(());
    };
    // The last fragment shares the fate of the packet, but an error must quote the whole of that.
    let whole = Packet::new(&whole)?;
    let result = extension::process(whole).and_then(|chain| match chain.fragmented {
        true => Err(DropReason::BadFragment.into()),
        false => deliver_whole(lane, arrival, whole, Chain { fragmented: true, ..chain }),
    });
    result.map_err(|Refusal { reason, error }| {
        if let Some(error) = error {
            icmp::send_error(lane, arrival, whole, error);
        }
        reason.into()
    })
}

fn deliver_whole(
    lane: &mut Lane<'_>,
    arrival: Arrival,
    packet: Packet<'_>,
    chain: Chain,
) -> Result<(), Refusal> {
    if mirror::offer(lane, arrival, packet, chain.last)? {
        lane.state.witness.mirrored();
        return Ok(());
    }
    if let Some(offset) = chain.authentication {
        let config = &lane.stack.interface(arrival.interface).config().authentication;
        authentication::verify(config.as_ref().map_or(&[], |it| &it.keys), packet, offset)?;
    }
    let receive = match chain.last.protocol {
        protocol::ICMP => icmp::receive,
        protocol::TCP => tcp::receive,
        protocol::UDP => udp::receive,
        protocol::NONE => return Ok(()),
        _ => {
            return Err(Problem::NextHeader
                .at(chain.last.named_at)
                .refusal(DropReason::UnknownProtocol));
        }
    };
    let message = &packet.bytes()[chain.last.offset..];
    if !arrival.checksum_trusted
        && !checksum::verify(packet.source(), packet.destination(), chain.last.protocol, message)
    {
        return Err(DropReason::BadChecksum.into());
    }
    let Chain { fragmented, router_alert, .. } = chain;
    let authenticated = chain.authentication.is_some();
    receive(lane, Delivery { arrival, packet, message, fragmented, router_alert, authenticated })
}
