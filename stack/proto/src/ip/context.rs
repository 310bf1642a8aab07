//! What the slow lane works with: the stack, the worker's own state, the time and the way out.

use rand::{SeedableRng, rngs::StdRng};

use super::{IpState, icmp_error, icmp_limit::ErrorLimit, loopback};
use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    config::{InterfaceId, LinkType},
    counters::{Counters, DropReason, Origin},
    interface::Link,
    link::{Outgoing, Output},
    metadata::ResolvedRoute,
    route::RouteReader,
    trace::{PacketTrace, Tracer},
    wire::{ethernet, ipv6},
};

/// Packets a second, and in a burst, for which one worker considers a redirect.
const REDIRECT_RATE: u32 = 1000;
/// Resets a second, and in a burst, that one worker sends for connections that do not exist.
const RESET_RATE: u32 = 1000;

/// The bytes after which a worker transmits before it runs more timers or jobs.
const BYTES_AT_ONCE: usize = 256 << 10;

/// Where the pipeline puts the frames that it makes or has held back.
///
/// They must leave before the frames of the current batch, so that flows keep their order.
pub trait Egress {
    /// Queues a frame of `length` bytes, and gives it to be filled. `None` if there is no buffer.
    fn frame(&mut self, interface: InterfaceId, origin: Origin, length: usize)
    -> Option<&mut [u8]>;

    /// Whether an interface's device cuts [bundles](crate::wire::tcp::GsoPacket) itself.
    fn supports_gso(&self, _interface: InterfaceId) -> bool {
        false
    }

    /// Like [`Self::frame`], for a bundle of the node's own. `None` also if the device takes none.
    fn gso(
        &mut self,
        _interface: InterfaceId,
        _length: usize,
        _segment_size: u16,
    ) -> Option<&mut [u8]> {
        None
    }
}

/// What a worker keeps from one batch to the next.
pub(crate) struct WorkerState {
    pub worker: usize,
    pub routes: RouteReader,
    pub rng: StdRng,
    pub error_limit: ErrorLimit,
    pub too_big_limit: ErrorLimit,
    pub redirect_limit: TokenBucket,
    reset_limit: TokenBucket,
    pub loopback: loopback::Queue,
    /// Room for a bundle of our own that is to be cut, and for one segment of a received one.
    pub gso: Vec<u8>,
    pub segment: Vec<u8>,
    pub tracer: Tracer,
}

impl WorkerState {
    pub fn new(ip: &IpState, worker: usize) -> Self {
        Self {
            worker,
            routes: ip.routes.lock().reader(),
            rng: StdRng::from_seed(ip.workers[worker].seed),
            error_limit: ErrorLimit::new(ip.icmp),
            too_big_limit: ErrorLimit::new(ip.icmp),
            redirect_limit: TokenBucket::new(REDIRECT_RATE, REDIRECT_RATE),
            reset_limit: TokenBucket::new(RESET_RATE, RESET_RATE),

            loopback: loopback::Queue::default(),
            gso: Vec::new(),
            segment: Vec::with_capacity(ethernet::HEADER + ipv6::HEADER + ipv6::MAX_PAYLOAD),
            tracer: Tracer::new(ip.shared.subscriptions.clone(), worker),
        }
    }
}

pub(crate) struct WorkerContext<'a> {
    pub ip: &'a IpState,
    pub state: &'a mut WorkerState,
    pub counters: &'a Counters,
    pub now: Instant,
    egress: &'a mut dyn Egress,
    /// The bytes that it has queued for sending.
    sent: usize,
}

impl<'a> WorkerContext<'a> {
    #[inline]
    pub fn new(
        ip: &'a IpState,
        state: &'a mut WorkerState,
        now: Instant,
        egress: &'a mut dyn Egress,
    ) -> Self {
        state.tracer.begin(now);
        Self { ip, counters: &ip.workers[state.worker].counters, state, now, egress, sent: 0 }
    }

    /// Counts the received frame that is in hand as dropped.
    pub fn drop_received(&mut self, reason: DropReason) {
        self.counters.dropped(Origin::Transit, reason, 1);
        self.state.tracer.dropped(reason);
    }

    /// Counts a packet of the node's own that has no frame as dropped.
    pub fn drop_local(&mut self, packet: &[u8], reason: DropReason) {
        self.counters.dropped(Origin::Local, reason, 1);
        self.state.tracer.stayed(packet, Some(reason));
    }

    /// Runs `send`, whose frames continue `trace` for those who watch.
    #[inline]
    pub fn continuing<R>(
        &mut self,
        trace: Option<PacketTrace>,
        send: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.state.tracer.building(trace);
        let result = send(self);
        self.state.tracer.building(None);
        result
    }

    /// Runs `work` under an interface's lock, and then does what that left to be done.
    pub fn with_link<R>(&mut self, interface: InterfaceId, work: impl FnOnce(&mut Link) -> R) -> R {
        let (result, outputs) = self.ip.interface(interface).work(self.now, work);
        for output in outputs {
            match output {
                Output::Frame(frame) => self.transmit(interface, Origin::Local, &frame),
                Output::Undelivered(waiting, error) => {
                    icmp_error::report_undelivered(self, interface, &waiting, error)
                }
            }
        }
        result
    }

    /// Sends the frames that this worker had queued for neighbours that are now resolved.
    #[inline]
    pub fn drain_mailbox(&mut self) {
        let mailbox = &self.ip.shared.mailboxes[self.state.worker];
        if mailbox.has_frames() {
            for Outgoing { interface, origin, frame, trace } in mailbox.take() {
                let trace = self.state.tracer.released(origin, trace);
                self.continuing(trace, |cx| cx.transmit(interface, origin, &frame));
            }
        }
    }

    /// Sends a finished frame. Where the link has no multicast, each peer gets a copy instead.
    pub fn transmit(&mut self, interface: InterfaceId, origin: Origin, frame: &[u8]) {
        let config = &self.ip.interface(interface).config();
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

    /// Takes a token of the rate limit on resets for connections that do not exist.
    pub fn may_send_reset(&mut self) -> bool {
        self.state.reset_limit.take(self.now)
    }

    pub fn has_sent_enough(&self) -> bool {
        self.sent >= BYTES_AT_ONCE
    }

    pub fn supports_gso(&self, interface: InterfaceId) -> bool {
        self.egress.supports_gso(interface)
    }

    /// Queues a bundle of the node's own, and gives it to be filled.
    pub fn gso(&mut self, route: &ResolvedRoute, length: usize, size: u16) -> Option<&mut [u8]> {
        let frame = self.egress.gso(route.interface, length, size)?;
        self.state.tracer.queued_gso(route);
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
                self.state.tracer.queued(interface, origin);
            }
            None => {
                self.counters.dropped(origin, DropReason::NoBuffer, 1);
                self.state.tracer.had_no_buffer(interface, origin, length, write);
            }
        }
    }
}
