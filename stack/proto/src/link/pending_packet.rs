//! A packet that waits for address resolution.

use std::net::Ipv6Addr;

use super::Context;
use crate::{
    config::InterfaceId,
    counters::{DropReason, Origin},
    trace::{PacketTrace, Verdict},
    wire::ethernet,
};

/// A frame that is complete except for its Ethernet header.
#[derive(Debug)]
pub(crate) struct PendingPacket {
    pub frame: Vec<u8>,
    /// The worker that queued the frame, and that will transmit it.
    pub worker: usize,
    /// The interface on which the packet arrived, or `None` if it is locally originated.
    pub ingress: Option<InterfaceId>,
    /// Whether one of the interface's own protocols built the frame. Those run under its lock, so the
    /// filter sees their frames only just before they are transmitted.
    pub is_from_link: bool,
    /// The packet's trace so far, if there is a subscriber.
    pub trace: Option<Box<PacketTrace>>,
}

impl PendingPacket {
    pub fn origin(&self) -> Origin {
        if self.ingress.is_some() { Origin::Transit } else { Origin::Local }
    }

    pub fn packet(&self) -> &[u8] {
        &self.frame[ethernet::HEADER..]
    }

    /// Counts and traces the packet as dropped while it waited for `neighbor`.
    pub fn count_dropped(&self, cx: &Context, neighbor: Ipv6Addr, reason: DropReason) {
        cx.counters.dropped(self.origin(), reason, 1);
        if !cx.shared.subscriptions.are_on_packets() {
            return;
        }
        let so_far = match &self.trace {
            Some(trace) => PacketTrace { waited_until: Some(cx.now), ..**trace },
            None => PacketTrace::new(cx.now, self.worker, self.origin()),
        };
        let verdict = Verdict::Dropped(reason);
        let trace =
            PacketTrace { egress: Some(cx.id), next_hop: Some(neighbor), verdict, ..so_far };
        cx.shared.subscriptions.dropped_pending(cx.now, trace, &self.frame);
    }
}
