//! Echo Requests of the node's programs, and what comes back for them (RFC 4443 §4).

use super::Received;
use crate::{
    counters::DropReason,
    icmp::Complaint,
    pipeline::{Delivery, Lane},
    wire::icmp::{Error, HEADER, kind},
};

/// A request, with no checksum yet.
pub(super) fn request(identifier: u16, sequence: u16, payload: &[u8]) -> Vec<u8> {
    let numbers = [identifier, sequence].map(u16::to_be_bytes);
    [&[kind::ECHO_REQUEST, 0, 0, 0], numbers.as_flattened(), payload].concat()
}

pub(crate) fn receive_reply(lane: &Lane<'_>, delivery: Delivery<'_>) -> Result<(), DropReason> {
    deliver(lane, delivery, delivery.message, None)
}

pub(crate) fn receive_error(lane: &Lane<'_>, complaint: &Complaint<'_>) {
    if complaint.message.first() == Some(&kind::ECHO_REQUEST) {
        _ = deliver(lane, complaint.delivery, complaint.message, Some(complaint.error));
    }
}

fn deliver(
    lane: &Lane<'_>,
    delivery: Delivery<'_>,
    echo: &[u8],
    error: Option<Error>,
) -> Result<(), DropReason> {
    let (header, payload) = echo.split_first_chunk::<HEADER>().ok_or(DropReason::Truncated)?;
    let [identifier, sequence] = [4, 6].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
    let (local, interface) = (delivery.packet.destination(), delivery.arrival.interface);
    let Some(socket) = lane.stack.transport.echo.find(local, identifier, interface) else {
        return Ok(());
    };
    let received = Received::new(lane.now, delivery, sequence, payload);
    socket.deliver(interface, Received { error, ..received })
}
