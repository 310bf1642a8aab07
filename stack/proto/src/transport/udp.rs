//! UDP: what arrives for a socket or for a built-in service.

use rand::Rng;

use super::{Failure, Received, service::Service};
use crate::{
    counters::DropReason,
    icmp::Complaint,
    nd::next_hop::Query,
    pipeline::{Delivery, Lane, output},
    wire::{
        icmp::{Error, Refusal},
        ipv6::protocol,
        udp::Datagram,
    },
};

/// The longest answer of chargen (RFC 864).
const MAX_CHARGEN: usize = 512;
/// Clients use ports from here up.
const FIRST_USER_PORT: u16 = 1024;

pub(crate) fn receive(lane: &mut Lane<'_>, delivery: Delivery<'_>) -> Result<(), Refusal> {
    let Delivery { arrival, packet, message, .. } = delivery;
    let request = Datagram::parse(message)?;
    let (services, port) = (&lane.stack.services, request.destination_port);
    let Some(service) = Service::at(services, port) else {
        let socket = lane.stack.transport.udp.find(packet.destination(), port, arrival.interface);
        let delivered = socket.ok_or(DropReason::NoListener).and_then(|socket| {
            let received = Received::new(lane.now, delivery, request.source_port, request.payload);
            socket.deliver(arrival.interface, received)
        });
        return delivered.map_err(|reason| match reason {
            DropReason::NoListener => Error::PORT_UNREACHABLE.refusal(reason),
            _ => reason.into(),
        });
    };
    // Two services that answer each other would never stop.
    let from_service = request.source_port < FIRST_USER_PORT
        || Service::at(services, request.source_port).is_some();
    let mut characters = [0; MAX_CHARGEN];
    let payload = match service {
        Service::Discard => return Ok(()),
        _ if from_service || packet.destination().is_multicast() => {
            return Err(DropReason::ServiceLoop.into());
        }
        _ if packet.source().is_unspecified() => return Err(DropReason::BadSource.into()),
        Service::Echo => request.payload,
        Service::Chargen(mut chargen) => {
            chargen.fill(&mut characters);
            &characters[..lane.state.rng.random_range(1..=MAX_CHARGEN)]
        }
    };
    let answer = Datagram {
        source_port: request.destination_port,
        destination_port: request.source_port,
        payload,
    };
    let query = Query::answer(Some(packet.destination()), packet.source(), arrival.interface);
    // An answer that cannot be sent is counted as unsent; the request has been delivered.
    _ = output::answer(lane, query, protocol::UDP, &mut answer.emit());
    Ok(())
}

pub(crate) fn receive_error(lane: &Lane<'_>, complaint: &Complaint<'_>) {
    let interface = complaint.delivery.arrival.interface;
    if let Some(((local, local_port), (remote, remote_port))) = complaint.ends()
        && let Some(failure) = Failure::of_icmp(complaint.error)
        && let Some(socket) = lane.stack.transport.udp.find(local, local_port, interface)
    {
        socket.fail(remote, remote_port, interface, failure);
    }
}
