//! The life cycle of a connection: who owns it, how it closes, and when it times out.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use sixhop_tcp::{Connection, Control, Segment, State};

use super::{Backlog, output, table::TableState, tcp_time, tuple::Tuple};
use crate::{
    base::{time::Instant, timer_queue::PAUSE},
    counters::DropReason,
    ip,
    metadata::ResolvedRoute,
    nd::unreachability_detection,
    transport::{Failure, TransportContext, service::Service},
};

/// How long a peer may stay silent, or accept no data from a connection that has been closed.
const TIMEOUT: Duration = Duration::from_secs(120);
/// The silence allowed to a peer with a zero window, which may be probed only once a minute.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a peer has to complete a handshake that it began.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const TIME_WAIT: Duration = Duration::from_secs(10);
const SERVICE_KEEP_ALIVE: Duration = Duration::from_secs(30);
/// A connection times out after this many keep-alive intervals of silence.
const KEEP_ALIVE_INTERVALS: u32 = 4;
/// How long empty buffers keep their memory.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// The least time between two reachability confirmations, each of which takes a lock.
const HINT_INTERVAL: Duration = Duration::from_millis(250);
/// What one connection sends before the worker turns to other work.
const BYTES_AT_ONCE: usize = 192 << 10;
const PACKETS_AT_ONCE: usize = 64;

/// Who reads and writes a connection's data.
pub(super) enum Owner {
    Service(Service),
    /// The connection joins this queue when its handshake is complete.
    Listener(Weak<Backlog>),
    Program,
    /// The program has closed the connection, which goes on only to deliver what was written.
    Orphan,
}

/// A TCP state machine, with its owner, its route and the timeouts that the node imposes on it.
pub(super) struct Socket {
    pub connection: Connection,
    owner: Owner,
    /// The route as it was last resolved.
    route: Result<ResolvedRoute, DropReason>,
    /// Whether a FIN is to follow the data.
    pub write_closed: bool,
    /// Whether arriving data is discarded.
    pub read_closed: bool,
    /// Why the connection ended, unless it closed normally.
    pub failure: Option<Failure>,
    /// The last ICMPv6 error since the peer was heard from. It is reported in place of a timeout.
    soft_error: Option<Failure>,
    has_ended: bool,
    /// When the peer was last heard from, or last had nothing to answer.
    heard_at: Instant,
    /// For an orphan: when it became one, or when the peer last acknowledged data.
    progress_at: Instant,
    keep_alive: Option<Duration>,
    keep_alive_sent_at: Instant,
    next_hint: Instant,
    /// Whether the buffers have been used since the last run.
    pub was_used: bool,
    /// Whether a buffer could not be freed when it fell idle, because it held data.
    pub holds_memory: bool,
    release_at: Instant,
    /// Whether the peer owed an acknowledgment at the last run.
    awaited_ack: bool,
    /// When the last run asked for the next.
    due: Instant,
}

impl Socket {
    pub fn new(mut connection: Connection, owner: Owner) -> Self {
        let is_service = matches!(owner, Owner::Service(_));
        connection.set_nodelay(is_service);
        Self {
            connection,
            owner,
            route: Err(DropReason::NoRoute),
            write_closed: false,
            read_closed: false,
            failure: None,
            soft_error: None,
            has_ended: false,
            heard_at: Instant::NEVER,
            progress_at: Instant::NEVER,
            keep_alive: is_service.then_some(SERVICE_KEEP_ALIVE),
            keep_alive_sent_at: Instant::START,
            next_hint: Instant::START,
            was_used: false,
            holds_memory: false,
            release_at: Instant::NEVER,
            awaited_ack: false,
            due: Instant::NEVER,
        }
    }

    pub fn table_state(&self) -> TableState {
        match self.connection.state() {
            _ if self.has_ended => TableState::Closed,
            State::SynReceived if !self.belongs_to_program() => TableState::HalfOpen,
            State::TimeWait => TableState::TimeWait,
            _ => TableState::Open,
        }
    }

    fn belongs_to_program(&self) -> bool {
        matches!(self.owner, Owner::Program | Owner::Orphan)
    }

    /// Whether the peer has acknowledged all data and the FIN, or never will.
    pub fn is_done_sending(&self) -> bool {
        use State::{Closed, FinWait2, TimeWait};
        self.has_ended || matches!(self.connection.state(), FinWait2 | TimeWait | Closed)
    }

    /// Whether the program has finished writing, and its data is still on its way.
    pub fn is_delivering(&self) -> bool {
        self.belongs_to_program() && self.write_closed && !self.is_done_sending()
    }

    /// Whether a read would return at once.
    pub fn is_readable(&self) -> bool {
        let connection = &self.connection;
        connection.unread_len() > 0
            || connection.has_peer_finished()
            || self.read_closed
            || self.has_ended
    }

    pub fn set_keep_alive(&mut self, interval: Option<Duration>) {
        self.keep_alive = interval;
        if !self.awaited_ack && self.table_state() == TableState::Open {
            // The peer has not been probed so far, so its silence must not count.
            self.heard_at = Instant::NEVER;
        }
    }

    /// Closes both directions, and makes the connection an orphan.
    pub fn close(&mut self) {
        (self.owner, self.write_closed, self.read_closed) = (Owner::Orphan, true, true);
        if self.connection.is_opening() {
            self.abort(Failure::Aborted);
        }
    }

    /// Makes the next [`Self::run`] reset the connection.
    pub fn abort(&mut self, failure: Failure) {
        if !matches!(self.connection.state(), State::Closed | State::TimeWait) {
            self.failure.get_or_insert(failure);
            self.connection.abort();
        }
    }

    /// Ends the connection without telling the peer.
    pub fn end(&mut self, failure: Failure) {
        if !std::mem::replace(&mut self.has_ended, true)
            && self.connection.state() != State::TimeWait
        {
            self.failure.get_or_insert(failure);
        }
    }

    /// Processes a segment. If it completes a passive open, returns the queue that the connection
    /// is to join.
    pub fn receive(
        &mut self,
        cx: &mut TransportContext<'_>,
        tuple: &Tuple,
        segment: &Segment<'_>,
    ) -> Result<Option<Arc<Backlog>>, DropReason> {
        let before = self.connection.state();
        if self.has_ended || before == State::Closed {
            return Err(DropReason::NoListener);
        }
        let backlog = if let Owner::Listener(it) = &self.owner { it.upgrade() } else { None };
        if segment.header.control != Control::Rst && backlog.as_ref().is_some_and(|it| it.is_full())
        {
            return Err(DropReason::BacklogFull);
        }
        let effect = self.connection.receive(tcp_time(cx.now), segment);
        self.was_used |= effect.acknowledged || !segment.payload.is_empty();
        if effect.accepted {
            (self.heard_at, self.soft_error) = (cx.now, None);
        }
        if effect.acknowledged && matches!(self.owner, Owner::Orphan) {
            self.progress_at = cx.now;
        }
        if effect.acknowledged || effect.delivered {
            self.confirm_reachability(cx);
        }
        if effect.answer_now {
            self.resolve_route(cx, tuple);
            self.transmit(cx, tuple, 1);
        }
        match (before, self.connection.state()) {
            (State::SynSent, State::Closed) => self.end(Failure::Refused),
            (_, State::Closed) if effect.reset && before != State::TimeWait => {
                self.end(Failure::Reset)
            }
            (_, State::Closed) => self.has_ended = true,
            // All of our data has arrived, and the peer should stop sending what nobody will read.
            (_, State::FinWait2) if effect.delivered && self.read_closed => {
                self.abort(Failure::Aborted)
            }
            _ if self.connection.is_opening() || !matches!(self.owner, Owner::Listener(_)) => {}
            _ if backlog.is_none() => self.abort(Failure::Aborted),
            _ => {
                self.owner = Owner::Program;
                return Ok(backlog);
            }
        }
        Ok(None)
    }

    /// New data or a new acknowledgment shows that the next hop is reachable (RFC 4861 §7.3.1).
    fn confirm_reachability(&mut self, cx: &mut TransportContext<'_>) {
        if let Ok(route) = self.route
            && !route.loopback
            && self.next_hint <= cx.now
        {
            self.next_hint = cx.now + HINT_INTERVAL;
            cx.with_link(route.interface, |it| {
                unreachability_detection::confirm(&mut it.nd.neighbors, &mut it.cx, route.next_hop)
            });
        }
    }

    /// Takes an ICMPv6 error that quotes `sequence`, which must be in flight (RFC 5927 §4.1). The
    /// error ends the connection only during the handshake (RFC 5461 §4).
    pub fn receive_error(&mut self, sequence: u32, failure: Failure) {
        match self.connection.is_in_flight(sequence) {
            true if self.connection.is_opening() => self.end(failure),
            true => self.soft_error = Some(failure),
            false => {}
        }
    }

    /// Runs the timers that are due, and sends what there is to send. Returns when to run again.
    pub fn run(&mut self, cx: &mut TransportContext<'_>, tuple: &Tuple) -> Instant {
        let (now, mut has_more) = (cx.now, false);
        self.discount_pause(now);
        if !self.has_ended {
            self.resolve_route(cx, tuple);
            self.exchange_data();
            self.check_timeouts(now);
        }
        if !self.has_ended {
            has_more = self.transmit(cx, tuple, PACKETS_AT_ONCE);
            self.has_ended |= self.connection.state() == State::Closed;
            self.start_timeouts(now);
        }
        output::count(cx.counters, self.connection.take_statistics());
        if std::mem::take(&mut self.was_used) {
            (self.release_at, self.holds_memory) = (now + IDLE_TIME, false);
        } else if self.release_at <= now {
            (self.release_at, self.holds_memory) =
                (Instant::NEVER, !self.connection.release_memory());
        }
        let timers = [self.timeout_at(), self.keep_alive_at(), self.release_at];
        let due = timers
            .into_iter()
            .fold(Instant::from_nanos(self.connection.deadline().0), Instant::min);
        self.due = if has_more { now } else { due.max(now) };
        self.due
    }

    fn resolve_route(&mut self, cx: &mut TransportContext<'_>, tuple: &Tuple) {
        self.route = ip::output::route(cx, tuple.route_key());
        if let Ok(route) = self.route {
            self.connection.set_path_mtu(route.mtu);
        }
    }

    /// Does the reading and writing of a built-in service, and applies a shutdown.
    fn exchange_data(&mut self) {
        if let Owner::Service(service) = &mut self.owner {
            self.write_closed |= service.serve(&mut self.connection);
        }
        if self.read_closed {
            self.connection.consume(usize::MAX);
        }
        if self.write_closed {
            self.connection.close();
        }
    }

    /// Sends up to `packets` packets. Returns whether the connection may have more to send.
    fn transmit(&mut self, cx: &mut TransportContext<'_>, tuple: &Tuple, packets: usize) -> bool {
        let mut bytes = 0;
        for _ in 0..packets {
            let Some(transmit) = self.connection.poll_transmit(tcp_time(cx.now)) else {
                return false;
            };
            let sent = output::send(cx, tuple, &self.route, &transmit);
            bytes += transmit.length();
            // The answer to a rejected segment tells the connection what has happened.
            if sent == Err(DropReason::FilterDrop) {
                self.soft_error = Some(Failure::Filtered);
                if self.connection.state() == State::SynSent {
                    self.end(Failure::Filtered);
                    return false;
                }
            }
            if bytes >= BYTES_AT_ONCE {
                break;
            }
        }
        true
    }

    /// Excludes from the timeouts the time for which this process was paused, and sent nothing
    /// that the peer could have answered.
    fn discount_pause(&mut self, now: Instant) {
        let late = now - self.due;
        for moment in [&mut self.heard_at, &mut self.progress_at] {
            if late > PAUSE && *moment < now {
                *moment = now.min(*moment + late);
            }
        }
    }

    /// Starts the timeouts if the wait for the peer has just begun.
    fn start_timeouts(&mut self, now: Instant) {
        let awaits_ack = self.connection.awaits_ack();
        if (awaits_ack && !self.awaited_ack) || self.heard_at == Instant::NEVER {
            self.heard_at = now;
        }
        self.awaited_ack = awaits_ack;
        if matches!(self.owner, Owner::Orphan) {
            self.progress_at = self.progress_at.min(now);
        }
    }

    fn check_timeouts(&mut self, now: Instant) {
        self.start_timeouts(now);
        if self.timeout_at() <= now {
            let failure = self.soft_error.or(self.route.err().map(Failure::from));
            let failure = failure.unwrap_or(Failure::TimedOut);
            match self.table_state() {
                TableState::Open => self.abort(failure),
                _ => self.end(failure),
            }
        } else if self.keep_alive_at() <= now {
            self.keep_alive_sent_at = now;
            self.connection.send_keep_alive();
        }
    }

    fn keep_alive_at(&self) -> Instant {
        match self.keep_alive {
            Some(interval) if !self.awaited_ack && self.table_state() == TableState::Open => {
                self.heard_at.max(self.keep_alive_sent_at) + interval
            }
            _ => Instant::NEVER,
        }
    }

    fn timeout_at(&self) -> Instant {
        let silence = match (self.table_state(), self.keep_alive) {
            (TableState::HalfOpen, _) => HANDSHAKE_TIMEOUT,
            (TableState::TimeWait, _) => return self.heard_at + TIME_WAIT,
            _ if self.awaited_ack && self.connection.is_peer_window_closed() => STALL_TIMEOUT,
            _ if self.awaited_ack => TIMEOUT,
            (_, Some(interval)) => interval.saturating_mul(KEEP_ALIVE_INTERVALS),
            (_, None) => Duration::MAX,
        };
        (self.heard_at + silence).min(self.progress_at + TIMEOUT)
    }
}
