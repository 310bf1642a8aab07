//! ICMPv6 (RFC 4443): echo, errors, and the hand-over to Neighbor Discovery and MLD.

mod error;
mod limit;

use std::net::Ipv6Addr;

pub(crate) use error::{Complaint, report_undelivered, send_error};
pub(crate) use limit::ErrorLimit;

use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    nd::{self, Received, destination::Interest, next_hop::Query},
    pipeline::{Arrival, Delivery, Lane, output},
    transport::echo,
    wire::{
        self,
        icmp::{HEADER, Refusal, kind},
        ipv6::protocol,
        mld,
        nd::{Body, Message},
    },
};

pub(crate) fn receive(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), Refusal> {
    let kind = *delivery.message.first().ok_or(DropReason::Truncated)?;
    let result = match kind {
        _ if wire::nd::fixed_length(kind).is_some() => receive_nd(lane, delivery),
        _ if delivery.message.len() < HEADER => Err(DropReason::Truncated),
        _ if kind::is_error(kind) => error::receive(lane, delivery),
        kind::ECHO_REQUEST => answer_echo(lane, delivery),
        kind::ECHO_REPLY => {
            lane.counters.event(Event::EchoRepliesIn);
            echo::receive_reply(lane, delivery)
        }
        kind::MLD_QUERY | kind::MLD_V1_REPORT => receive_mld(lane, delivery, kind),
        _ => Err(DropReason::UnknownIcmp),
    };
    Ok(result?)
}

/// The source for an answer to a packet sent to `destination`: that address if it is one of the
/// node's unicast addresses, and otherwise one to be chosen (§2.2).
fn answering_source(
    lane: &Lane<'_>,
    destination: Ipv6Addr,
    ingress: InterfaceId,
) -> Option<Ipv6Addr> {
    let own = lane.stack.own_address(destination, ingress).filter(|own| !own.anycast);
    (own.is_some() || destination.is_loopback()).then_some(destination)
}

/// Why the node has lately sent from `source` to `destination`, if it has.
fn interest_in(
    lane: &Lane<'_>,
    source: Ipv6Addr,
    destination: Ipv6Addr,
    zone: InterfaceId,
) -> Option<Interest> {
    let caches = lane.stack.workers.iter().map(|worker| &worker.destinations);
    caches.filter_map(|cache| cache.lock().interest_in(source, destination, zone)).max()
}

fn answer_echo(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), DropReason> {
    let Delivery { arrival, packet, message, .. } = delivery;
    if packet.source().is_unspecified() {
        return Err(DropReason::BadSource);
    }
    lane.counters.event(Event::EchoRequestsIn);
    let source = answering_source(lane, packet.destination(), arrival.interface);
    let mut reply = message.to_vec();
    reply[..2].copy_from_slice(&[kind::ECHO_REPLY, 0]);
    // A reply that cannot be sent is counted as unsent; the request has been delivered.
    _ = output::answer(
        lane,
        Query::answer(source, packet.source(), arrival.interface),
        protocol::ICMP,
        &mut reply,
    );
    Ok(())
}

fn receive_nd(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), DropReason> {
    let Delivery { arrival: Arrival { interface, .. }, packet, authenticated, .. } = delivery;
    if delivery.fragmented {
        return Err(DropReason::NdFragmented);
    }
    let authentication = &lane.stack.interface(interface).config().authentication;
    if !authenticated && authentication.as_ref().is_some_and(|it| it.required) {
        return Err(DropReason::NdUnauthenticated);
    }
    let message = Message::parse(packet, delivery.message)?;
    let (source, destination) = (packet.source(), packet.destination());
    // This asks every interface, so it is done before one of them is locked.
    let first_hop = match message.body {
        Body::Redirect { destination: about, .. } => {
            let ours = answering_source(lane, destination, interface);
            let query = Query { destination: about, source: ours, zone: Some(interface) };
            let way = output::find_way(lane, query, &mut Vec::new()).ok();
            way.filter(|way| way.next_hop == source).map(|way| {
                let interest = interest_in(lane, way.source, about, interface);
                (way.routed_hop, interest.unwrap_or(Interest::Passing))
            })
        }
        _ => None,
    };
    let received = Received { source, destination, message, authenticated, first_hop };
    lane.with_link(interface, |link| nd::receive(link, &received))
}

fn receive_mld(lane: &mut Lane<'_>, delivery: Delivery<'_>, kind: u8) -> Result<(), DropReason> {
    let Delivery { arrival, packet, message, router_alert, .. } = delivery;
    // RFC 3810 §6.2.
    if !packet.source().is_unicast_link_local() || packet.hop_limit() != 1 || !router_alert {
        return Err(DropReason::BadMld);
    }
    if kind == kind::MLD_QUERY {
        let query = mld::Query::parse(message)?;
        lane.counters.event(Event::MldQueriesIn);
        lane.with_link(arrival.interface, |link| link.listener.receive_query(&mut link.cx, query));
    } else {
        let group = mld::v1_group(message)?;
        lane.with_link(arrival.interface, |link| link.listener.receive_v1_report(group));
    }
    Ok(())
}
