//! What the slow lane works with: the stack, the worker's own state, the time and the way out.

use std::sync::Arc;

use rand::{SeedableRng, rngs::StdRng};

use super::{Egress, loopback};
use crate::{
    Stack,
    config::{InterfaceId, LinkType},
    counters::{Counters, DropReason, Origin},
    icmp,
    interface::{Link, Output},
    nd::next_hop::Way,
    observe::{PacketTrace, Witness},
    rate::TokenBucket,
    route::RouteReader,
    signals::Outgoing,
    time::Instant,
    transport::tcp,
    wire::{ethernet, ipv6},
};

/// Packets a second, and in a burst, for which one worker considers a redirect.
const REDIRECT_RATE: u32 = 1000;
/// Resets a second, and in a burst, that one worker sends for connections that do not exist.
const RESET_RATE: u32 = 1000;

/// The bytes after which a worker transmits before it runs more timers or jobs.
const BYTES_AT_ONCE: usize = 256 << 10;

/// How a packet came in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Arrival {
    pub interface: InterfaceId,
    /// Whether its frame was addressed to a group.
    pub link_multicast: bool,
    /// Whether it never crossed a wire, or a device has checked it. Its checksum is then not read.
    pub checksum_trusted: bool,
}

/// What a worker keeps from one batch to the next.
pub(crate) struct LaneState {
    pub worker: usize,
    pub routes: RouteReader,
    pub rng: StdRng,
    pub error_limit: icmp::ErrorLimit,
    pub too_big_limit: icmp::ErrorLimit,
    pub redirect_limit: TokenBucket,
    pub reset_limit: TokenBucket,
    /// The connections that this batch brought segments for.
    pub touched: Vec<Arc<tcp::Shared>>,
    pub loopback: loopback::Queue,
    /// Room for a bundle of our own that is to be cut, and for one segment of a received one.
    pub gso: Vec<u8>,
    pub segment: Vec<u8>,
    pub witness: Witness,
}

impl LaneState {
    pub fn new(stack: &Stack, worker: usize) -> Self {
        Self {
            worker,
            routes: stack.routes.lock().reader(),
            rng: StdRng::from_seed(stack.workers[worker].seed),
            error_limit: icmp::ErrorLimit::new(stack.icmp),
            too_big_limit: icmp::ErrorLimit::new(stack.icmp),
            redirect_limit: TokenBucket::new(REDIRECT_RATE, REDIRECT_RATE),
            reset_limit: TokenBucket::new(RESET_RATE, RESET_RATE),
            touched: Vec::new(),
            loopback: loopback::Queue::default(),
            gso: Vec::new(),
            segment: Vec::with_capacity(ethernet::HEADER + ipv6::HEADER + ipv6::MAX_PAYLOAD),
            witness: Witness::new(stack.signals.clone(), worker),
        }
    }
}

pub(crate) struct Lane<'a> {
    pub stack: &'a Stack,
    pub state: &'a mut LaneState,
    pub counters: &'a Counters,
    pub now: Instant,
    egress: &'a mut dyn Egress,
    /// The bytes that it has queued for sending.
    sent: usize,
}

impl<'a> Lane<'a> {
    #[inline]
    pub fn new(
        stack: &'a Stack,
        state: &'a mut LaneState,
        now: Instant,
        egress: &'a mut dyn Egress,
    ) -> Self {
        state.witness.begin(now, &stack.signals);
        Self { stack, counters: &stack.workers[state.worker].counters, state, now, egress, sent: 0 }
    }

    /// Counts the received frame that is in hand as dropped.
    pub fn drop_received(&mut self, reason: DropReason) {
        self.counters.dropped(Origin::Transit, reason, 1);
        self.state.witness.dropped(reason);
    }

    /// Counts a packet of the node's own that has no frame as dropped.
    pub fn drop_own(&mut self, packet: &[u8], reason: DropReason) {
        self.counters.dropped(Origin::Local, reason, 1);
        self.state.witness.stayed(packet, Some(reason));
    }

    /// Runs `send`, whose frames continue `trace` for those who watch.
    #[inline]
    pub fn continuing<R>(
        &mut self,
        trace: Option<PacketTrace>,
        send: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.state.witness.building(trace);
        let result = send(self);
        self.state.witness.building(None);
        result
    }

    /// Runs `work` under an interface's lock, and then does what that left to be done.
    pub fn with_link<R>(&mut self, interface: InterfaceId, work: impl FnOnce(&mut Link) -> R) -> R {
        let (result, outputs) = self.stack.interface(interface).work(self.now, work);
        for output in outputs {
            match output {
                Output::Frame(frame) => self.transmit(interface, Origin::Local, &frame),
                Output::Undelivered(waiting, error) => {
                    icmp::report_undelivered(self, interface, &waiting, error)
                }
            }
        }
        result
    }

    /// Sends the frames that this worker had queued for neighbours that are now resolved.
    #[inline]
    pub fn collect_mail(&mut self) {
        let mailbox = &self.stack.signals.mailboxes[self.state.worker];
        if mailbox.has_mail() {
            for Outgoing { interface, origin, frame, trace } in mailbox.take() {
                let trace = self.state.witness.released(origin, trace);
                self.continuing(trace, |lane| lane.transmit(interface, origin, &frame));
            }
        }
    }

    /// Sends a finished frame. Where the link has no multicast, each peer gets a copy instead.
    pub fn transmit(&mut self, interface: InterfaceId, origin: Origin, frame: &[u8]) {
        let config = &self.stack.interface(interface).config();
        let to_group = ethernet::parse(frame).is_ok_and(|(mac, _)| mac.is_group());
        if !(to_group && config.link_type == LinkType::NonMulticast) {
            self.build(interface, origin, frame.len(), |buffer| buffer.copy_from_slice(frame));
            return;
        }
        for peer in &config.peers {
            self.build(interface, origin, frame.len(), |buffer| {
                buffer.copy_from_slice(frame);
                buffer[..peer.0.len()].copy_from_slice(&peer.0);
            });
        }
    }

    pub fn has_sent_enough(&self) -> bool {
        self.sent >= BYTES_AT_ONCE
    }

    pub fn supports_gso(&self, interface: InterfaceId) -> bool {
        self.egress.supports_gso(interface)
    }

    /// Queues a bundle of the node's own, and gives it to be filled.
    pub fn gso(&mut self, way: &Way, length: usize, size: u16) -> Option<&mut [u8]> {
        let frame = self.egress.gso(way.interface, length, size)?;
        self.state.witness.queued_gso(way);
        self.sent += length;
        Some(frame)
    }

    /// Sends the frame that `write` makes, if there is a buffer for it.
    pub fn build(
        &mut self,
        interface: InterfaceId,
        origin: Origin,
        length: usize,
        write: impl FnOnce(&mut [u8]),
    ) {
        self.sent += length;
        match self.egress.frame(interface, origin, length) {
            Some(buffer) => {
                write(buffer);
                self.state.witness.queued(interface, origin);
            }
            None => {
                self.counters.dropped(origin, DropReason::NoBuffer, 1);
                self.state.witness.had_no_buffer(interface, origin, length, write);
            }
        }
    }
}
