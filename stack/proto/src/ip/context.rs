//! The context of the slow path: the shared state, the worker's own state, the time, and the
//! transmit queues.

use rand::{SeedableRng, rngs::StdRng};

use super::{
    IpState,
    filter::{self, WorkerFilter},
    icmp_error,
    icmp_limit::ErrorLimit,
    loopback,
    policer::Policer,
};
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

/// The rate per second, and the burst, of packets for which one worker considers a Redirect.
const REDIRECT_RATE: u32 = 1000;
/// The rate per second, and the burst, of the resets that one worker sends for connections that do
/// not exist.
const RESET_RATE: u32 = 1000;

/// After queuing this many bytes, a worker transmits them before it runs more timers or jobs.
const BYTES_AT_ONCE: usize = 256 << 10;

/// The transmit queues for frames that the pipeline creates or had held back.
///
/// These frames must be transmitted before the forwarded frames of the current batch, so that flows
/// keep their order.
pub trait Egress {
    /// Queues a frame of `length` bytes, and returns it for the caller to fill. Returns `None` if
    /// there is no buffer.
    fn frame(&mut self, interface: InterfaceId, origin: Origin, length: usize)
    -> Option<&mut [u8]>;

    /// Returns whether an interface's device segments [GSO packets](crate::wire::tcp::GsoPacket)
    /// itself.
    fn supports_gso(&self, _interface: InterfaceId) -> bool {
        false
    }

    /// Like [`Self::frame`], for a locally originated GSO packet. It also returns `None` if the
    /// device does not support GSO.
    fn gso(
        &mut self,
        _interface: InterfaceId,
        _length: usize,
        _segment_size: u16,
    ) -> Option<&mut [u8]> {
        None
    }
}

/// The state that a worker keeps from one batch to the next.
pub(crate) struct WorkerState {
    pub worker: usize,
    pub routes: RouteReader,
    pub rng: StdRng,
    pub filter: WorkerFilter,
    pub policer: Policer,
    pub error_limit: ErrorLimit,
    pub too_big_limit: ErrorLimit,
    pub redirect_limit: TokenBucket,
    reset_limit: TokenBucket,
    pub loopback: loopback::Queue,
    /// Scratch buffers for a local GSO packet that is to be segmented, and for one segment of a
    /// received one.
    pub gso: Vec<u8>,
    pub segment: Vec<u8>,
    pub tracer: Tracer,
}

impl WorkerState {
    pub fn new(ip: &IpState, worker: usize) -> Self {
        let filter = WorkerFilter::new(ip, worker);
        Self {
            worker,
            filter,
            routes: ip.routes.lock().reader(),
            rng: StdRng::from_seed(ip.workers[worker].seed),
            policer: Policer::new(ip.limits.policer_rate.try_into().unwrap_or(u32::MAX)),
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

/// Everything that the slow path needs during one batch or one poll.
pub(crate) struct WorkerContext<'a> {
    pub ip: &'a IpState,
    pub state: &'a mut WorkerState,
    pub counters: &'a Counters,
    pub now: Instant,
    egress: &'a mut dyn Egress,
    /// The bytes that have been queued for transmission through this context.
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
        state.filter.refresh(ip);
        Self { ip, counters: &ip.workers[state.worker].counters, state, now, egress, sent: 0 }
    }

    /// Counts the received frame that is being processed as dropped.
    pub fn drop_received(&mut self, reason: DropReason) {
        self.counters.dropped(Origin::Transit, reason, 1);
        self.state.tracer.dropped(reason);
    }

    /// Counts a locally originated packet as dropped, before it has become a frame.
    pub fn drop_local(&mut self, packet: &[u8], reason: DropReason) {
        self.counters.dropped(Origin::Local, reason, 1);
        self.state.tracer.stayed(packet, Some(reason));
    }

    /// Runs `send`, and attributes the frames that it queues to `trace`.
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

    /// Runs `work` under an interface's lock. After unlocking, it sends the frames and ICMPv6
    /// errors that `work` has produced.
    pub fn with_link<R>(&mut self, interface: InterfaceId, work: impl FnOnce(&mut Link) -> R) -> R {
        let (result, outputs) = self.ip.interface(interface).work(self.now, work);
        for output in outputs {
            match output {
                Output::Frame(frame) => self.transmit_for_link(interface, frame),
                Output::Undelivered(waiting, error) => {
                    icmp_error::report_undelivered(self, interface, &waiting, error)
                }
            }
        }
        result
    }

    /// Sends the frames that this worker had queued for neighbors that are now resolved.
    #[inline]
    pub fn drain_mailbox(&mut self) {
        let mailbox = &self.ip.shared.mailboxes[self.state.worker];
        if mailbox.has_frames() {
            for Outgoing { interface, origin, frame, trace, is_from_link } in mailbox.take() {
                let trace = self.state.tracer.released(origin, trace);
                self.continuing(trace, |cx| match is_from_link {
                    true => cx.transmit_for_link(interface, frame),
                    false => cx.transmit(interface, origin, &frame),
                });
            }
        }
    }

    /// Filters and sends a frame that one of an interface's own protocols, such as ND, has built.
    fn transmit_for_link(&mut self, interface: InterfaceId, mut frame: Vec<u8>) {
        if filter::output::to_link(self, interface, &mut frame[ethernet::HEADER..], true).is_ok() {
            self.transmit(interface, Origin::Local, &frame);
        }
    }

    /// Sends a complete frame. On a link without multicast, a multicast frame is copied to each
    /// peer instead.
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

    /// Queues a locally originated GSO packet, and returns its frame for the caller to fill.
    pub fn gso(&mut self, route: &ResolvedRoute, length: usize, size: u16) -> Option<&mut [u8]> {
        let frame = self.egress.gso(route.interface, length, size)?;
        self.state.tracer.queued_gso(route);
        self.sent += length;
        Some(frame)
    }

    /// Queues a frame of `length` bytes, and has `write` fill it. If there is no buffer, the frame
    /// is counted as dropped.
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
