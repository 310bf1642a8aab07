//! The queues of packets that wait for address resolution (RFC 4861 §7.2.2).

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv6Addr,
};

use crate::{
    counters::DropReason,
    link::{Context, Outgoing, Output, PendingPacket},
    wire::{Mac, ethernet, icmp::Error},
};

/// When the queues of one interface hold more than this, each neighbor keeps only its newest
/// packet.
const MAX_BYTES: usize = 8 << 20;
/// The memory that a queued frame is assumed to take in addition to its bytes.
const OVERHEAD: usize = 64;

/// One queue for each neighbor that is being resolved.
#[derive(Default)]
pub(super) struct Queues {
    queues: BTreeMap<Ipv6Addr, VecDeque<PendingPacket>>,
    bytes: usize,
}

impl Queues {
    /// Queues a packet. If the queue overflows, its oldest packets are dropped.
    pub fn push(&mut self, cx: &Context, neighbor: Ipv6Addr, waiting: PendingPacket) {
        let queue = self.queues.entry(neighbor).or_default();
        self.bytes += cost(&waiting);
        queue.push_back(waiting);
        while (queue.len() > cx.config.nd.queue_length
            || (self.bytes > MAX_BYTES && queue.len() > 1))
            && let Some(oldest) = queue.pop_front()
        {
            self.bytes -= cost(&oldest);
            oldest.count_dropped(cx, neighbor, DropReason::NeighborQueueFull);
        }
    }

    pub fn len_of(&self, neighbor: Ipv6Addr) -> usize {
        self.queues.get(&neighbor).map_or(0, VecDeque::len)
    }

    pub fn transit_packets(&self) -> usize {
        self.queues.values().flatten().filter(|waiting| waiting.ingress.is_some()).count()
    }

    fn take(&mut self, neighbor: Ipv6Addr) -> VecDeque<PendingPacket> {
        let queue = self.queues.remove(&neighbor).unwrap_or_default();
        self.bytes -= queue.iter().map(cost).sum::<usize>();
        queue
    }

    /// Sends the neighbor's packets to `mac` in order, each through the worker that queued it.
    /// Returns whether any was sent.
    pub fn release(&mut self, cx: &mut Context, neighbor: Ipv6Addr, mac: Mac) -> bool {
        let mut sent = false;
        for mut waiting in self.take(neighbor) {
            // The MTU may have been lowered while the packet waited.
            if waiting.packet().len() > cx.mtu().into() {
                waiting.count_dropped(cx, neighbor, DropReason::TooBig);
                cx.outputs.push(Output::Undelivered(waiting, Error::too_big(cx.mtu())));
                continue;
            }
            ethernet::write_header(&mut waiting.frame, mac, cx.mac);
            let (interface, origin) = (cx.id, waiting.origin());
            let PendingPacket { frame, worker, trace, is_from_link, .. } = waiting;
            cx.shared.post(worker, Outgoing { interface, origin, frame, trace, is_from_link });
            sent = true;
        }
        sent
    }

    /// Drops the neighbor's packets. If address resolution failed, each one triggers an ICMPv6
    /// Address Unreachable.
    pub fn discard(&mut self, cx: &mut Context, neighbor: Ipv6Addr, reason: DropReason) {
        for waiting in self.take(neighbor) {
            waiting.count_dropped(cx, neighbor, reason);
            if reason == DropReason::NeighborUnreachable {
                cx.outputs.push(Output::Undelivered(waiting, Error::ADDRESS_UNREACHABLE));
            }
        }
    }
}

fn cost(packet: &PendingPacket) -> usize {
    packet.frame.len() + OVERHEAD
}
