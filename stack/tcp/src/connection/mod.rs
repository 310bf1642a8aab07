//! A connection: the states of RFC 9293 §3.3.2 around a sender and a receiver.
//!
//! This file has the state and the user calls. `input` processes arriving segments, and `output`
//! builds departing ones.

mod challenge;
pub mod cookie;
mod input;
mod options;
mod output;
pub mod secret;
mod timestamps;

use std::{sync::Arc, time::Duration};

use challenge::ChallengeLimit;
use cookie::Cookie;
pub use input::Effect;
use options::Options;
use secret::Secret;
use timestamps::Timestamps;

use crate::{
    base::{
        budget::Budget,
        segment::{Header, MIN_MTU},
        sequence,
        statistics::Statistics,
        time::Instant,
    },
    receiver::Receiver,
    sender::Sender,
};

/// The states of RFC 9293 §3.3.2. LISTEN is the caller's business.
///
/// A connection that has been closed stays in its state until its FIN is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum State {
    SynSent,
    SynReceived,
    Established,
    FinWait1,
    FinWait2,
    CloseWait,
    Closing,
    LastAck,
    TimeWait,
    Closed,
}

/// What a new connection needs from its node.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    /// The secret of the connection's endpoints: see [`Secret::derive`].
    pub secret: Secret,
    /// The memory that its buffers are charged to.
    pub budget: &'a Arc<Budget>,
}

/// The transmissions of our SYN.
#[derive(Debug)]
struct Handshake {
    /// ISS. An active open chooses it when it first sends, because only then is the time known.
    sequence: Option<u32>,
    first_sent_at: Option<Instant>,
    /// Copies that were sent after the first.
    retransmissions: u32,
    /// Expiries of the timer.
    timeouts: u32,
    retransmit_at: Instant,
}

/// The segments without data that are due.
#[derive(Debug, Default)]
struct Pending {
    syn: bool,
    ack: bool,
    keep_alive: bool,
    reset: Option<Header>,
}

/// One TCP connection: the Transmission Control Block of RFC 9293 §3.3.1.
pub struct Connection {
    state: State,
    /// The latest time that the caller has given. Threads may give times out of order.
    now: Instant,
    mtu: u16,
    secret: Secret,
    options: Options,
    handshake: Handshake,
    sender: Sender,
    receiver: Receiver,
    timestamps: Timestamps,
    /// Whether Congestion Experienced is being echoed to the peer (RFC 3168 §6.1.3).
    echoes_congestion: bool,
    pending: Pending,
    challenge_limit: ChallengeLimit,
}

impl Connection {
    /// Begins an active open. With `request_ecn`, the SYN asks for ECN.
    pub fn connect(setup: Setup<'_>, request_ecn: bool) -> Self {
        Self {
            state: State::SynSent,
            now: Instant::default(),
            mtu: MIN_MTU,
            secret: setup.secret,
            options: Options::offer(request_ecn),
            handshake: Handshake {
                sequence: None,
                first_sent_at: None,
                retransmissions: 0,
                timeouts: 0,
                retransmit_at: Instant::NEVER,
            },
            sender: Sender::new(setup.budget),
            receiver: Receiver::new(setup.budget),
            timestamps: Timestamps::new(setup.secret.timestamp_offset()),
            echoes_congestion: false,
            pending: Pending { syn: true, ..Pending::default() },
            challenge_limit: ChallengeLimit::default(),
        }
    }

    /// Begins a passive open in answer to `syn`. ECN is used if the peer asks for it.
    pub fn accept(setup: Setup<'_>, now: Instant, syn: &Header) -> Self {
        let mut connection = Self { state: State::SynReceived, now, ..Self::connect(setup, true) };
        connection.take_syn(syn);
        connection
    }

    /// Recreates the half-open connection that `cookie` stands for. The segment that returned the
    /// cookie must be given to [`Self::receive`] next.
    pub fn from_cookie(setup: Setup<'_>, cookie: Cookie) -> Self {
        let mut connection = Self {
            state: State::SynReceived,
            options: cookie.options,
            pending: Pending::default(),
            ..Self::connect(setup, false)
        };
        connection.set_initial_sequence(cookie.our_sequence);
        connection.synchronize(cookie.peer_sequence);
        connection
    }

    fn set_initial_sequence(&mut self, number: u32) {
        self.handshake.sequence = Some(number);
        self.sender.set_first(sequence::initial(number) + 1);
    }

    /// Takes the sequence number and the options of the peer's SYN. Data on a SYN is ignored, and
    /// the peer retransmits it.
    fn take_syn(&mut self, syn: &Header) {
        self.options = self.options.negotiate(syn);
        self.synchronize(syn.sequence);
        if let Some(timestamp) = syn.timestamp {
            self.timestamps.record(self.now, timestamp.tsval);
        }
    }

    fn synchronize(&mut self, peer_sequence: u32) {
        let next = sequence::initial(peer_sequence) + 1;
        self.receiver.synchronize(next, self.options.window_scale.is_some());
    }

    /// Returns the state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Whether the handshake is still under way.
    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynReceived)
    }

    /// Sets the path MTU as the IP layer knows it. It is 1280 until this is called.
    pub fn set_path_mtu(&mut self, mtu: u16) {
        if std::mem::replace(&mut self.mtu, mtu) != mtu && !self.is_opening() {
            self.sender.set_segment_size(self.options.segment_size(mtu));
        }
    }

    /// Returns the data that has arrived in order and has not been consumed, in two parts.
    pub fn unread(&self) -> [&[u8]; 2] {
        self.receiver.unread()
    }

    /// Returns the length of [`Self::unread`].
    pub fn unread_len(&self) -> usize {
        self.receiver.unread_len()
    }

    /// Removes up to `count` bytes from the front of [`Self::unread`].
    pub fn consume(&mut self, count: usize) {
        self.receiver.consume(count.min(self.unread_len()));
    }

    /// Whether the peer's FIN and all data before it have arrived.
    pub fn has_peer_finished(&self) -> bool {
        self.receiver.is_finished()
    }

    /// Whether consuming data has opened the window so far that the peer should be told now.
    pub fn needs_window_update(&self) -> bool {
        matches!(self.state, State::Established | State::FinWait1 | State::FinWait2)
            && self.receiver.needs_window_update(self.sender.mss())
    }

    /// Returns the number of bytes that a write would take now.
    pub fn send_room(&self) -> usize {
        match self.state {
            State::Established | State::CloseWait => self.sender.room(),
            _ => 0,
        }
    }

    /// Whether a good part of the send buffer is free, so that it is worth waking a writer.
    pub fn is_writable(&self) -> bool {
        self.send_room() >= self.sender.queue_limit() / 4
    }

    /// Queues up to `count` bytes, which `fill` writes in one or two parts. Returns the number
    /// queued.
    pub fn write_with(&mut self, count: usize, fill: impl FnMut(&mut [u8])) -> usize {
        self.sender.write_with(count.min(self.send_room()), fill)
    }

    /// Queues as much of `data` as there is room for. Returns the number of bytes queued.
    pub fn write(&mut self, mut data: &[u8]) -> usize {
        self.write_with(data.len(), |part| {
            let (front, rest) = data.split_at(part.len());
            part.copy_from_slice(front);
            data = rest;
        })
    }

    /// Returns the number of bytes that have been written and not acknowledged.
    pub fn unacknowledged_len(&self) -> usize {
        self.sender.queued()
    }

    /// Whether the peer has yet to acknowledge a SYN, data or a FIN.
    pub fn awaits_ack(&self) -> bool {
        self.is_opening() || self.sender.queued() > 0 || !self.sender.outstanding().is_empty()
    }

    /// Whether the peer advertises a window of zero.
    pub fn is_peer_window_closed(&self) -> bool {
        !self.is_opening() && self.sender.is_window_closed()
    }

    /// Whether `number` has been sent and not acknowledged. An ICMP error that quotes any other
    /// sequence number is to be ignored (RFC 5927 §4.1).
    pub fn is_in_flight(&self, number: u32) -> bool {
        let outstanding = self.sender.outstanding();
        match self.is_opening() {
            true => self.handshake.sequence == Some(number),
            false => (outstanding.start..=outstanding.end)
                .contains(&sequence::extend(number, outstanding.start)),
        }
    }

    /// Whether `syn` may begin a new connection in place of this one in TIME-WAIT (RFC 6191 §2).
    pub fn is_superseded_by(&self, syn: &Header) -> bool {
        let next = self.receiver.next();
        match syn.timestamp.and_then(|it| self.timestamps.lead(self.now, it.tsval)) {
            // Some peers choose a new timestamp offset for each connection, so an older timestamp
            // does not rule the SYN out.
            Some(1..) => true,
            _ => sequence::extend(syn.sequence, next) >= next,
        }
    }

    /// Whether Nagle's algorithm is off.
    pub fn nodelay(&self) -> bool {
        self.sender.nodelay
    }

    /// Sets [`Self::nodelay`].
    pub fn set_nodelay(&mut self, nodelay: bool) {
        self.sender.nodelay = nodelay;
    }

    /// Queues a keep-alive, which the peer must acknowledge (RFC 9293 §3.8.4).
    pub fn send_keep_alive(&mut self) {
        self.pending.keep_alive = true;
    }

    /// Queues a FIN after the data that has been written.
    pub fn close(&mut self) {
        self.sender.close();
    }

    /// Closes the connection at once, and queues a reset if the peer needs one (RFC 9293 §3.10.5).
    pub fn abort(&mut self) {
        let is_known = !matches!(self.state, State::SynSent | State::TimeWait | State::Closed);
        if is_known && self.handshake.sequence.is_some() {
            self.pending.reset = Some(self.reset());
        }
        self.state = State::Closed;
    }

    /// Frees each buffer that is empty. Returns whether both are free.
    pub fn release_memory(&mut self) -> bool {
        self.receiver.release_memory() & self.sender.release_memory()
    }

    /// Returns the counts since the last call.
    pub fn take_statistics(&mut self) -> Statistics {
        std::mem::take(&mut self.sender.statistics)
    }

    /// Returns the congestion window, in bytes.
    pub fn congestion_window(&self) -> u64 {
        self.sender.congestion_window()
    }

    /// Returns the smoothed round-trip time, once it has been measured.
    pub fn smoothed_rtt(&self) -> Option<Duration> {
        self.sender.rtt.smoothed()
    }
}
