//! Echo sockets: their requests, and the replies and errors that come back (RFC 4443 §4).

use super::Received;
use crate::{
    counters::DropReason,
    metadata::{LocalPacket, ReceivedIcmpError},
    transport::TransportContext,
    wire::icmp::{Error, HEADER, kind},
};

/// Returns an Echo Request without its checksum.
pub(super) fn request(identifier: u16, sequence: u16, payload: &[u8]) -> Vec<u8> {
    let numbers = [identifier, sequence].map(u16::to_be_bytes);
    [&[kind::ECHO_REQUEST, 0, 0, 0], numbers.as_flattened(), payload].concat()
}

pub(crate) fn receive_reply(
    cx: &TransportContext<'_>,
    inbound: LocalPacket<'_>,
) -> Result<(), DropReason> {
    deliver(cx, inbound, inbound.message, None)
}

pub(crate) fn receive_error(cx: &TransportContext<'_>, icmp_error: &ReceivedIcmpError<'_>) {
    if icmp_error.message.first() == Some(&kind::ECHO_REQUEST) {
        _ = deliver(cx, icmp_error.inbound, icmp_error.message, Some(icmp_error.error));
    }
}

fn deliver(
    cx: &TransportContext<'_>,
    inbound: LocalPacket<'_>,
    echo: &[u8],
    error: Option<Error>,
) -> Result<(), DropReason> {
    let (header, payload) = echo.split_first_chunk::<HEADER>().ok_or(DropReason::Truncated)?;
    let [identifier, sequence] = [4, 6].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
    let (local, interface) = (inbound.packet.destination(), inbound.rx.interface);
    let Some(socket) = cx.transport.echo.find(local, identifier, interface) else {
        return Ok(());
    };
    let received = Received::new(cx.now, inbound, sequence, payload);
    socket.deliver(interface, Received { error, ..received })
}
