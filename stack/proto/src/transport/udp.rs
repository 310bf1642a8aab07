//! Delivers received UDP datagrams to sockets and to the built-in services.

use std::net::Ipv6Addr;

use rand::Rng;
use sixhop_dhcp::wire::{ALL_SERVERS, CLIENT_PORT, SERVER_PORT};

use super::{Failure, Received, Transport, service::Service};
use crate::{
    config::InterfaceId,
    counters::DropReason,
    ip::output,
    metadata::{LocalPacket, ReceivedIcmpError, RouteKey},
    transport::TransportContext,
    wire::{
        address,
        icmp::{Error, Reject},
        ipv6::protocol,
        udp::Datagram,
    },
};

/// The longest answer of chargen (RFC 864).
const MAX_CHARGEN: usize = 512;
/// The first port above the system ports.
const FIRST_USER_PORT: u16 = 1024;

pub(crate) fn receive(
    cx: &mut TransportContext<'_>,
    inbound: LocalPacket<'_>,
) -> Result<(), Reject> {
    let LocalPacket { rx, packet, message, .. } = inbound;
    let request = Datagram::parse(message)?;
    let destination = packet.destination();
    if is_for_dhcp_client(cx.transport, destination, request.destination_port, rx.interface) {
        let result = cx.with_link(rx.interface, |link| {
            link.dhcp.receive(&mut link.cx, &mut link.addresses, destination, request.payload)
        });
        // A socket on the same port gets the datagrams that are not for the client.
        let has_socket = cx.transport.udp.find(destination, CLIENT_PORT, rx.interface).is_some();
        if result.is_ok() || !has_socket {
            return Ok(result?);
        }
    }
    // The stateless DHCPv6 server leaves the port to a socket. A server behind a kernel interface
    // has already been given the datagram.
    if (packet.destination(), request.destination_port) == (ALL_SERVERS, SERVER_PORT)
        && cx
            .ip
            .interface(rx.interface)
            .config()
            .advertise
            .as_ref()
            .is_some_and(|it| it.dhcp_server)
        && cx.transport.udp.find(ALL_SERVERS, SERVER_PORT, rx.interface).is_none()
    {
        let client = (packet.source(), request.source_port);
        return Ok(cx.with_link(rx.interface, |link| {
            link.dhcp_server.receive(&mut link.cx, client, request.payload)
        })?);
    }
    let (services, port) = (&cx.transport.services, request.destination_port);
    let Some(service) = Service::at(services, port) else {
        let socket = cx.transport.udp.find(packet.destination(), port, rx.interface);
        let delivered = socket.ok_or(DropReason::NoListener).and_then(|socket| {
            let received = Received::new(cx.now, inbound, request.source_port, request.payload);
            socket.deliver(rx.interface, received)
        });
        return delivered.map_err(|reason| match reason {
            DropReason::NoListener => Error::PORT_UNREACHABLE.reject(reason),
            _ => reason.into(),
        });
    };
    // Two services that replied to each other would loop for ever.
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
            &characters[..cx.state.rng.random_range(1..=MAX_CHARGEN)]
        }
    };
    let answer = Datagram {
        source_port: request.destination_port,
        destination_port: request.source_port,
        payload,
    };
    let key = RouteKey::reply(Some(packet.destination()), packet.source(), rx.interface);
    // A reply that cannot be sent is counted as an output drop. The request still counts as
    // delivered.
    _ = output::reply(cx, key, protocol::UDP, &mut answer.emit());
    Ok(())
}

/// Returns whether a datagram for `local` and `port` belongs to the DHCPv6 client of `interface`. The
/// client uses only its link-local address, so no packet from beyond the link reaches it.
pub(super) fn is_for_dhcp_client(
    transport: &Transport,
    local: Ipv6Addr,
    port: u16,
    interface: InterfaceId,
) -> bool {
    port == CLIENT_PORT
        && address::needs_zone(local)
        && transport.ip.interface(interface).config().dhcp.is_some()
}

pub(crate) fn receive_error(cx: &TransportContext<'_>, icmp_error: &ReceivedIcmpError<'_>) {
    let interface = icmp_error.inbound.rx.interface;
    if let Some(((local, local_port), (remote, remote_port))) = icmp_error.ends()
        && let Some(failure) = Failure::of_icmp(icmp_error.error)
        && let Some(socket) = cx.transport.udp.find(local, local_port, interface)
    {
        socket.fail(remote, remote_port, interface, failure);
    }
}
