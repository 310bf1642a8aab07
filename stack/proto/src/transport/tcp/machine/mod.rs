//! smoltcp's state machine for one connection, steered from outside where it falls short.
//!
//! smoltcp scans an interface's sockets for each segment, so each socket has an interface to
//! itself. It is steered by two means: acknowledgements that say nothing beyond what the peer has
//! said, and a clock that jumps to make its retransmission timer fire.

mod arrival;

use std::{io, sync::Arc, time::Duration};

use smoltcp::{
    iface::{Config, Interface, PollResult},
    socket::tcp::{CongestionControl, Socket, State},
    time::Instant as SmolInstant,
    wire::{HardwareAddress, IpCidr, TcpRepr, TcpSeqNumber as Sequence},
};

use super::{
    Tuple,
    budget::{Budget, Footprint, RESERVE},
    cookie::Offset,
    device::{Device, Sender},
    flow::{Flow, HEADERS, distance},
    memory::{CAPACITY, MappedSocket},
    recovery::{MAX_TIMEOUT, Recovery},
};
use crate::{
    base::time::Instant,
    counters::DropReason,
    ip::output,
    metadata::{LocalPacket, ResolvedRoute},
    transport::TransportContext,
    wire::ipv6,
};

/// What one connection sends before the worker turns to other work.
const BYTES_AT_ONCE: usize = 192 << 10;
const SEGMENTS_AT_ONCE: usize = 64;
/// What can be queued for sending however small the peer's window is.
const MIN_SEND_QUEUE: usize = 64 << 10;

pub(super) struct Machine {
    tuple: Tuple,
    interface: Interface,
    socket: MappedSocket,
    /// What the receive buffer and the send buffer cost.
    incoming: Footprint,
    outgoing: Footprint,
    pub flow: Flow,
    recovery: Recovery,
    /// As last found.
    pub route: Result<ResolvedRoute, DropReason>,
    mtu: u16,
    /// The latest time that it has been told. Workers' clocks can arrive out of order.
    now: Instant,
    /// How far smoltcp's clock has jumped.
    ahead: Duration,
    /// Whether the last of the data is sent without waiting for acknowledgements.
    pub nodelay: bool,
    /// Whether only the congestion window held data back when it last sent.
    congested: bool,
    /// How much data has arrived in order.
    received: usize,
    /// How much of ours has been acknowledged.
    delivered: usize,
    /// When our SYN was first sent.
    began: Instant,
    pub offset: Offset,
    /// Whether what smoltcp sends has been sent already, as a cookie.
    catching_up: bool,
}

impl Machine {
    /// One that sends a SYN, or else waits for the one that is about to be given to it. Its first
    /// sequence number comes from `seed`.
    pub fn new(tuple: Tuple, seed: u64, connect: bool, budget: &Arc<Budget>) -> io::Result<Self> {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = seed;
        let mut interface = Interface::new(config, &mut Device::default(), SmolInstant::ZERO);
        interface.update_ip_addrs(|all| _ = all.push(IpCidr::new(tuple.local.into(), 128)));
        let mut mapped = MappedSocket::new()?;
        let socket = mapped.get_mut();
        socket.set_congestion_control(CongestionControl::Cubic);
        // A batch of segments is acknowledged once as it is.
        socket.set_ack_delay(None);
        let (remote, local) = ((tuple.remote, tuple.remote_port), (tuple.local, tuple.local_port));
        match connect {
            true => socket.connect(interface.context(), remote, local).map_err(io::Error::other)?,
            false => socket.listen(local).map_err(io::Error::other)?,
        }
        Ok(Self {
            tuple,
            interface,
            socket: mapped,
            incoming: Footprint::new(budget),
            outgoing: Footprint::new(budget),
            flow: Flow::default(),
            recovery: Recovery::new(),
            route: Err(DropReason::NoRoute),
            mtu: ipv6::MIN_MTU,
            now: Instant::START,
            ahead: Duration::ZERO,
            nodelay: false,
            congested: false,
            received: 0,
            delivered: 0,
            began: Instant::NEVER,
            offset: Offset::default(),
            catching_up: false,
        })
    }

    pub fn socket(&self) -> &Socket<'static> {
        self.socket.get()
    }

    pub fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.socket.get_mut()
    }

    pub fn state(&self) -> State {
        self.socket().state()
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.state(), State::Listen | State::SynSent | State::SynReceived)
    }

    /// How much may be queued for sending: a peer that does not read, or does not acknowledge, is
    /// not given a full buffer.
    fn send_limit(&self) -> usize {
        (2 * self.flow.window)
            .min(MIN_SEND_QUEUE.saturating_add(self.delivered))
            .clamp(MIN_SEND_QUEUE, CAPACITY)
    }

    pub fn send_room(&self) -> usize {
        let queued = self.socket().send_queue();
        let room = self.send_limit().saturating_sub(queued);
        match self.outgoing.ceiling() {
            None => room,
            // The budget may have run out since the memory was last settled.
            Some(_) if queued == 0 => RESERVE,
            Some(ceiling) => room.min(ceiling.saturating_sub(self.written())),
        }
    }

    /// A writer is woken for a good part of the buffer, not for every acknowledgement.
    pub fn has_room_worth_waking_for(&self) -> bool {
        self.socket().send_queue() == 0 || self.send_room() >= self.send_limit() / 4
    }

    fn written(&self) -> usize {
        self.delivered.saturating_add(self.socket().send_queue())
    }

    /// Whether there is data that has never been sent.
    pub fn has_unsent(&self) -> bool {
        self.socket().send_queue() > self.flow.in_flight()
    }

    /// Gives back the pages of each buffer that is empty. Says whether both were.
    pub fn release_memory(&mut self) -> bool {
        self.release(true, true)
    }

    /// Charges for what has been written, and gives back the pages that the budget is short of.
    pub fn settle_memory(&mut self) {
        self.outgoing.extend(self.written());
        self.release(self.incoming.is_wanted_back(), self.outgoing.is_wanted_back());
    }

    fn release(&mut self, receive: bool, send: bool) -> bool {
        let receive = receive && self.socket().recv_queue() == 0 && !self.flow.has_gap();
        let send = send && self.socket().send_queue() == 0;
        if receive || send {
            self.socket.release(receive, send);
        }
        if receive {
            self.incoming.release(self.received);
        }
        if send {
            self.outgoing.release(self.delivered);
        }
        receive && send
    }

    fn clock(&self) -> SmolInstant {
        SmolInstant::from_micros(((self.now + self.ahead).as_nanos() / 1000) as i64)
    }

    /// Follows the time and the way. A flight that the path has shrunk under is sent again.
    pub fn prepare(&mut self, cx: &mut TransportContext<'_>) {
        // smoltcp would empty the receive buffer at the end of TIME-WAIT, read or not.
        if self.state() != State::TimeWait {
            self.now = self.now.max(cx.now);
        }
        self.settle_memory();
        self.route = output::route(cx, self.tuple.key());
        let size = self.flow.segment_size(self.mtu);
        self.mtu = self.route.map_or(self.mtu, |route| route.mtu.max(ipv6::MIN_MTU));
        let new_size = self.flow.segment_size(self.mtu);
        if new_size < size && self.flow.in_flight() > new_size.into() {
            self.resend();
        }
    }

    /// Without Nagle's rule smoltcp fills every sliver of window, whose acknowledgement opens the
    /// next sliver. So the rule holds while a whole segment waits (RFC 9293 §3.8.6.2.1).
    fn avoid_silly_window(&mut self) {
        let waits =
            !self.nodelay || self.flow.leaves_whole_segment(self.socket().send_queue(), u16::MAX);
        self.socket_mut().set_nagle_enabled(waits);
    }

    fn poll(&mut self, cx: &mut TransportContext<'_>, arrived: Option<&[u8]>) -> bool {
        self.avoid_silly_window();
        let now = self.clock();
        let Self { tuple, interface, socket, flow, recovery, .. } = self;
        let (route, mtu, offset, muted) = (self.route, self.mtu, self.offset, self.catching_up);
        let sender = Sender { cx, tuple, route, mtu, flow, recovery, offset, muted };
        let mut device = Device { arrived, sender: Some(sender) };
        if arrived.is_some() {
            interface.poll_ingress_single(now, &mut device, socket.set());
            return true;
        }
        interface.poll_egress(now, &mut device, socket.set()) != PollResult::None
    }

    /// Gives smoltcp an empty segment as if from the peer.
    fn replay(
        &mut self,
        cx: &mut TransportContext<'_>,
        sequence: Sequence,
        ack: Sequence,
        window: u16,
    ) {
        let mut packet = [0; HEADERS as usize];
        self.tuple.write_arriving(&mut packet, sequence, ack, window);
        self.poll(cx, Some(&packet));
    }

    /// Has smoltcp send an acknowledgement, as it does for a byte that it has had before.
    fn acknowledge(&mut self, cx: &mut TransportContext<'_>) {
        let (mut packet, flow) = ([0; HEADERS as usize + 1], &mut self.flow);
        flow.narrowed = false;
        let old = flow.expected - 1;
        self.tuple.write_arriving(&mut packet, old, flow.unacknowledged, flow.window_field);
        self.poll(cx, Some(&packet));
    }

    /// Has smoltcp send the oldest segment again (RFC 5681 §3.2).
    fn resend_oldest(&mut self, cx: &mut TransportContext<'_>, sequence: Sequence) {
        for _ in 0..3 {
            self.replay(cx, sequence, self.flow.unacknowledged, self.flow.window_field);
        }
    }

    /// Has smoltcp send the whole flight again, from slow start.
    fn resend(&mut self) {
        self.recovery.resend(self.now, &self.flow);
        if self.flow.window > 0 || self.socket().send_queue() == 0 {
            self.ahead += MAX_TIMEOUT;
        }
    }

    /// Goes through the first half of a handshake in which `syn` was answered with `cookie`.
    pub fn catch_up(
        &mut self,
        cx: &mut TransportContext<'_>,
        inbound: LocalPacket<'_>,
        syn: &TcpRepr<'_>,
        cookie: Sequence,
    ) {
        self.catching_up = true;
        self.prepare(cx);
        self.receive(cx, inbound, syn);
        self.poll(cx, None);
        self.catching_up = false;
        self.offset = Offset::between(self.flow.unacknowledged, cookie);
        // The round trip is not known.
        self.began = Instant::START;
    }

    /// Sends a bounded share of what there is to send.
    pub fn send(&mut self, cx: &mut TransportContext<'_>) {
        if self.recovery.deadline(&self.flow) <= self.now {
            self.recovery.back_off();
            self.resend();
            // When the peer takes back its window, smoltcp can be left with no timer running.
            if !self.poll(cx, None) && self.socket().send_queue() > 0 {
                self.resend_oldest(cx, self.flow.expected);
            }
        }
        let owes_window = self.owes_window();
        let enough = self.flow.last_sent.max(self.flow.unacknowledged) + BYTES_AT_ONCE;
        self.congested = false;
        for _ in 0..SEGMENTS_AT_ONCE {
            if !self.poll(cx, None) {
                let sendable = self.socket().send_queue().min(self.flow.window);
                self.congested = self.flow.leaves_whole_segment(sendable, self.mtu);
                break;
            }
            if self.flow.last_sent >= enough {
                break;
            }
        }
        if owes_window && self.owes_window() {
            self.acknowledge(cx);
        }
        // smoltcp's timer for probing a shut window outlives our FIN, and then stays due for ever.
        if self.state() == State::FinWait2 && self.flow.window == 0 {
            self.replay(cx, self.flow.expected, self.flow.unacknowledged, 1);
        }
        self.began = self.began.min(self.now);
    }

    /// Follows what has been read. Says whether the peer should hear of the room that this made.
    fn owes_window(&mut self) -> bool {
        self.settle_memory();
        let unread = self.socket().recv_queue();
        self.flow.widen(self.received - unread, self.incoming.ceiling());
        let receives =
            matches!(self.state(), State::Established | State::FinWait1 | State::FinWait2);
        receives && self.flow.owes_window(unread)
    }

    /// Whether it has something to send without waiting for a timer.
    pub fn is_due(&mut self) -> bool {
        self.owes_window() || self.deadline() <= self.now
    }

    /// When [`Self::send`] is next needed.
    pub fn deadline(&mut self) -> Instant {
        if self.state() == State::TimeWait {
            return Instant::NEVER;
        }
        self.avoid_silly_window();
        let delay = self.interface.poll_delay(self.clock(), self.socket.set());
        let its_own = delay.map_or(Instant::NEVER, |delay| self.now + Duration::from(delay));
        its_own.min(self.recovery.deadline(&self.flow))
    }
}
