//! One connection's life: who has it, how it closes, and when it is given up.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use smoltcp::{
    socket::tcp::State,
    wire::{TcpControl, TcpRepr, TcpSeqNumber},
};

use super::{Backlog, machine::Machine, table::Standing};
use crate::{
    base::{time::Instant, timer_queue::PAUSE},
    counters::DropReason,
    metadata::LocalPacket,
    nd::unreachability_detection,
    transport::TransportContext,
    transport::{Failure, service::Service},
};

/// How long a peer may stay silent, or take no data from a connection that has been closed.
const TIMEOUT: Duration = Duration::from_secs(120);
/// The silence allowed to a peer whose window is shut, which is asked only once a minute.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a peer has to complete a handshake that it began.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
const TIME_WAIT: Duration = Duration::from_secs(10);
const SERVICE_KEEP_ALIVE: Duration = Duration::from_secs(30);
/// A peer is given up after this many keep-alive intervals of silence.
const KEEP_ALIVE_INTERVALS: u32 = 4;
/// How long empty buffers keep their pages.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// The least time between two reachability confirmations, each of which takes a lock.
const HINT_INTERVAL: Duration = Duration::from_millis(250);

pub(super) enum Owner {
    Service(Service),
    /// It joins this queue when its handshake is complete.
    Listener(Weak<Backlog>),
    Program,
    /// Its program has closed it, and it goes on only to deliver what was written.
    Nobody,
}

pub(super) struct Connection {
    pub machine: Machine,
    owner: Owner,
    /// A FIN is to follow the data.
    pub write_closed: bool,
    /// What arrives is thrown away.
    pub read_closed: bool,
    /// Why it ended, unless that was in good order.
    pub failure: Option<Failure>,
    /// What the network has said since the peer was last heard. It explains a timeout.
    warning: Option<Failure>,
    over: bool,
    /// When the peer was last heard, or had nothing to answer.
    heard_at: Instant,
    /// Once its program has closed it: when that was, or the peer last took data.
    progress_at: Instant,
    next_hint: Instant,
    /// Whether the buffers have been used since a worker last looked.
    pub touched: bool,
    /// Whether they have pages that were kept because they held data.
    pub holds_pages: bool,
    release_at: Instant,
    /// Whether the peer owed an answer when a worker last looked.
    expecting: bool,
    /// When it asked to be run again.
    due: Instant,
}

impl Connection {
    pub fn new(mut machine: Machine, owner: Owner) -> Self {
        if let Owner::Service(_) = owner {
            machine.nodelay = true;
            machine.socket_mut().set_keep_alive(Some(SERVICE_KEEP_ALIVE.into()));
        }
        Self {
            machine,
            owner,
            write_closed: false,
            read_closed: false,
            failure: None,
            warning: None,
            over: false,
            heard_at: Instant::START,
            progress_at: Instant::NEVER,
            next_hint: Instant::START,
            touched: false,
            holds_pages: false,
            release_at: Instant::NEVER,
            expecting: false,
            due: Instant::NEVER,
        }
    }

    pub fn standing(&self) -> Standing {
        match self.machine.state() {
            _ if self.over => Standing::Over,
            State::Listen | State::SynReceived if !self.is_programs() => Standing::HalfOpen,
            State::TimeWait => Standing::TimeWait,
            _ => Standing::Open,
        }
    }

    fn is_programs(&self) -> bool {
        matches!(self.owner, Owner::Program | Owner::Nobody)
    }

    /// Whether nothing that we have to send is outstanding any more, for good or ill.
    pub fn is_done_sending(&self) -> bool {
        use State::{Closed, FinWait2, TimeWait};
        self.over || matches!(self.machine.state(), FinWait2 | TimeWait | Closed)
    }

    pub fn is_delivering(&self) -> bool {
        self.is_programs() && self.write_closed && !self.is_done_sending()
    }

    pub fn set_keep_alive(&mut self, interval: Option<Duration>) {
        self.machine.socket_mut().set_keep_alive(interval.map(Into::into));
        if !self.expecting && self.standing() == Standing::Open {
            // The silence so far was not asked about.
            self.heard_at = Instant::NEVER;
        }
    }

    /// The program is done with it.
    pub fn close(&mut self) {
        (self.owner, self.write_closed, self.read_closed) = (Owner::Nobody, true, true);
        if self.machine.is_opening() {
            self.abort(Failure::Aborted);
        }
    }

    /// Has the next [`Self::run`] reset it.
    pub fn abort(&mut self, failure: Failure) {
        match self.machine.state() {
            State::Closed | State::TimeWait => {}
            State::SynSent => self.end(failure),
            _ => {
                self.failure.get_or_insert(failure);
                self.machine.socket_mut().abort();
            }
        }
    }

    /// Ends it without a word to the peer.
    pub fn end(&mut self, failure: Failure) {
        if !std::mem::replace(&mut self.over, true) && self.machine.state() != State::TimeWait {
            self.failure.get_or_insert(failure);
        }
    }

    /// Takes a segment. If that completes a handshake, gives the queue that it is to join.
    pub fn receive(
        &mut self,
        cx: &mut TransportContext<'_>,
        inbound: LocalPacket<'_>,
        segment: &TcpRepr<'_>,
    ) -> Result<Option<Arc<Backlog>>, DropReason> {
        let (before, reset) = (self.machine.state(), segment.control == TcpControl::Rst);
        if self.over || before == State::Closed {
            return Err(DropReason::NoListener);
        }
        let backlog = if let Owner::Listener(it) = &self.owner { it.upgrade() } else { None };
        if !reset && backlog.as_ref().is_some_and(|backlog| backlog.is_full()) {
            return Err(DropReason::BacklogFull);
        }
        self.machine.prepare(cx);
        let effect = self.machine.receive(cx, inbound, segment);
        let now = cx.now;
        self.touched |= effect.acknowledged || !segment.payload.is_empty();
        if effect.heard {
            (self.heard_at, self.warning) = (now, None);
        }
        if effect.acknowledged && matches!(self.owner, Owner::Nobody) {
            self.progress_at = now;
        }
        if (effect.acknowledged || effect.data) && !reset {
            self.confirm_reachability(cx);
        }
        match (before, self.machine.state()) {
            (State::LastAck, State::Closed) if !reset => self.over = true,
            (State::TimeWait, State::Closed) => self.over = true,
            (State::SynSent, State::Closed) => self.end(Failure::Refused),
            (_, State::Closed | State::Listen) => self.end(Failure::Reset),
            // All that we wrote has arrived, and the peer should stop sending to nobody.
            (_, State::FinWait2) if effect.data && self.read_closed => self.abort(Failure::Aborted),
            _ if self.machine.is_opening() || !matches!(self.owner, Owner::Listener(_)) => {}
            _ if backlog.is_none() => self.abort(Failure::Aborted),
            _ => {
                self.owner = Owner::Program;
                return Ok(backlog);
            }
        }
        Ok(None)
    }

    /// New data or a new acknowledgement shows that our packets arrive (RFC 4861 §7.3.1).
    fn confirm_reachability(&mut self, cx: &mut TransportContext<'_>) {
        if let Ok(route) = self.machine.route
            && !route.loopback
            && self.next_hint <= cx.now
        {
            self.next_hint = cx.now + HINT_INTERVAL;
            cx.with_link(route.interface, |it| {
                unreachability_detection::confirm(&mut it.nd.neighbors, &mut it.cx, route.next_hop)
            });
        }
    }

    /// Takes an ICMPv6 error that quotes `sequence`, which must be in flight (RFC 5927 §4.1).
    /// Only a connection that is still opening ends of it (RFC 5461 §4).
    pub fn warn(&mut self, sequence: TcpSeqNumber, failure: Failure) {
        let flow = &self.machine.flow;
        if flow.started && flow.unacknowledged <= sequence && sequence <= flow.highest_sent {
            if self.machine.is_opening() { self.end(failure) } else { self.warning = Some(failure) }
        }
    }

    /// Does what is due and sends what there is to send. Says when to run again.
    pub fn run(&mut self, cx: &mut TransportContext<'_>) -> Instant {
        let now = cx.now;
        self.forgive_pause(now);
        if !self.over {
            self.machine.prepare(cx);
            self.watch_the_time(now);
        }
        if !self.over {
            self.exchange(cx);
            self.over = self.machine.state() == State::Closed;
            self.watch_the_time(now);
        }
        if std::mem::take(&mut self.touched) {
            (self.release_at, self.holds_pages) = (now + IDLE_TIME, false);
        } else if self.release_at <= now {
            (self.release_at, self.holds_pages) = (Instant::NEVER, !self.machine.release_memory());
        }
        let due = self.machine.deadline().min(self.give_up_at()).min(self.release_at);
        self.due = due.max(now);
        due
    }

    /// The peer does not answer for the time in which this process was paused and asked nothing.
    fn forgive_pause(&mut self, now: Instant) {
        let late = now - self.due;
        for moment in [&mut self.heard_at, &mut self.progress_at] {
            if late > PAUSE && *moment < now {
                *moment = now.min(*moment + late);
            }
        }
    }

    fn exchange(&mut self, cx: &mut TransportContext<'_>) {
        let room = self.machine.send_room();
        let socket = self.machine.socket_mut();
        if let Owner::Service(service) = &mut self.owner {
            self.write_closed |= service.serve(socket, room);
        }
        while self.read_closed && socket.can_recv() {
            _ = socket.recv(|data| (data.len(), ()));
        }
        self.machine.nodelay |= self.write_closed;
        self.machine.send(cx);
        // Not sooner, because in LAST-ACK smoltcp does not notice a window that opens.
        if self.write_closed && self.machine.socket().may_send() && !self.machine.has_unsent() {
            self.machine.socket_mut().close();
            self.machine.send(cx);
        }
    }

    /// Starts the timeouts when the wait for the peer starts, and acts when one has passed.
    fn watch_the_time(&mut self, now: Instant) {
        let expecting = self.machine.is_opening()
            || self.machine.flow.in_flight() > 0
            || self.machine.socket().send_queue() > 0;
        if (expecting && !self.expecting) || self.heard_at == Instant::NEVER {
            self.heard_at = now;
        }
        self.expecting = expecting;
        if matches!(self.owner, Owner::Nobody) {
            self.progress_at = self.progress_at.min(now);
        }
        if self.give_up_at() <= now {
            let failure = self.warning.or(self.machine.route.err().map(Failure::from));
            let failure = failure.unwrap_or(Failure::TimedOut);
            match self.standing() {
                Standing::Open => self.abort(failure),
                _ => self.end(failure),
            }
        }
    }

    fn give_up_at(&self) -> Instant {
        let keep_alive = self.machine.socket().keep_alive().map(Duration::from);
        let stalled = self.machine.flow.window == 0 && !self.machine.is_opening();
        let patience = match (self.standing(), keep_alive) {
            (Standing::HalfOpen, _) => HANDSHAKE_TIMEOUT,
            (Standing::TimeWait, _) => return self.heard_at + TIME_WAIT,
            _ if self.expecting && stalled => STALL_TIMEOUT,
            _ if self.expecting => TIMEOUT,
            (_, Some(interval)) => interval.saturating_mul(KEEP_ALIVE_INTERVALS),
            (_, None) => Duration::MAX,
        };
        (self.heard_at + patience).min(self.progress_at + TIMEOUT)
    }
}
