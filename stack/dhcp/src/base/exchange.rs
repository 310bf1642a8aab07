//! The retransmission of one message until it is answered (RFC 8415 §15).

use std::time::Duration;

use rand::Rng;

use super::{
    context::Context,
    time::{Instant, secs},
};
use crate::wire::{Duid, Message, MessageType};

/// The time without an answer after which the operator is told.
const SILENCE: Duration = secs(5);
/// The shortest interval between attempts that a change on the link sets off (§18.2.12).
pub(crate) const REFRESH_INTERVAL: Duration = secs(30);

/// The retransmission parameters of §7.6.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Schedule {
    /// IRT.
    initial: Duration,
    /// MRT.
    longest: Duration,
    /// MRC.
    count: u32,
    /// MRD.
    duration: Duration,
}

impl Schedule {
    pub const REQUEST: Self = Self { count: 10, ..Self::endless(1, 30) };
    pub const CONFIRM: Self = Self { duration: secs(10), ..Self::endless(1, 4) };
    /// For a Renew or a Rebind, which the lease's timers end.
    pub const EXTEND: Self = Self::endless(10, 600);
    /// For a Release or a Decline.
    pub const RELEASE: Self = Self { count: 4, ..Self::endless(1, 60) };
    /// For a Solicit or an Information-request. SOL_MAX_RT or INF_MAX_RT limits the timeout.
    pub const SOLICIT: Self = Self::endless(1, 86_400);
    /// For a Solicit while the client still has leases, which it must not let expire unnoticed.
    pub const SOLICIT_WITH_LEASES: Self = Self::endless(1, 600);

    const fn endless(initial: u64, longest: u64) -> Self {
        Self {
            initial: secs(initial),
            longest: secs(longest),
            count: u32::MAX,
            duration: Duration::MAX,
        }
    }
}

/// A message that awaits its answer.
#[derive(Debug)]
pub(crate) struct Exchange {
    /// The options that stay the same in every transmission.
    pub message: Message,
    schedule: Schedule,
    /// The time of the first transmission.
    started: Instant,
    sent: u32,
    /// RT.
    timeout: Duration,
    /// The time of the next transmission, or of the failure.
    due: Instant,
    /// Whether a server has answered the latest transmission, without ending the exchange.
    is_answered: bool,
}

impl Exchange {
    /// Returns an exchange whose first transmission is due at `start`.
    pub fn new(message: Message, schedule: Schedule, start: Instant) -> Self {
        let timeout = Duration::ZERO;
        Self { message, schedule, started: start, sent: 0, timeout, due: start, is_answered: false }
    }

    /// Returns an exchange of a new message for `server`, or for all servers, that starts now.
    pub fn start(
        cx: &mut Context,
        kind: MessageType,
        server: Option<&Duid>,
        schedule: Schedule,
    ) -> Self {
        Self::new(cx.message(kind, server), schedule, cx.now)
    }

    pub fn kind(&self) -> MessageType {
        self.message.kind
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn transmissions(&self) -> u32 {
        self.sent
    }

    /// Returns whether the last timeout that the schedule allows has ended.
    pub fn has_failed(&self, now: Instant) -> bool {
        self.due <= now
            && self.sent > 0
            && (self.sent >= self.schedule.count || self.started + self.schedule.duration <= now)
    }

    /// Returns whether a timeout has ended without any answer, and not for the first few seconds.
    pub fn is_unanswered(&self, now: Instant) -> bool {
        self.due <= now && self.sent > 0 && !self.is_answered && self.started + SILENCE <= now
    }

    /// Cuts a long wait short, without restarting the backoff. Returns whether there was one.
    pub fn retransmit_soon(&mut self, now: Instant) -> bool {
        let soon = now + secs(1);
        let is_long = (self.timeout > REFRESH_INTERVAL || self.sent == 0) && self.due > soon;
        if is_long {
            self.due = soon;
        }
        is_long
    }

    /// Returns whether `answer` has this exchange's transaction ID and identifiers (§16.3, §16.10).
    pub fn accept(&mut self, answer: &Message) -> bool {
        let ours = &self.message;
        let matches = self.sent > 0
            && (answer.transaction, &answer.client_id) == (ours.transaction, &ours.client_id)
            && (ours.server_id.is_none() || answer.server_id == ours.server_id)
            && (answer.kind == MessageType::Reply || ours.kind == MessageType::Solicit);
        self.is_answered |= matches;
        matches
    }

    /// Starts the next timeout, and returns the message to transmit.
    pub fn transmit(&mut self, cx: &mut Context) -> Message {
        let Schedule { initial, longest, duration, .. } = self.schedule;
        if self.sent == 0 {
            self.started = cx.now;
        }
        let timeout = match (self.sent, self.kind()) {
            // Advertise messages are collected for longer than IRT (§18.2.1).
            (0, MessageType::Solicit) => initial + initial * cx.rng.random_range(1..=100) / 1000,
            (0, _) => cx.randomize(initial, initial),
            _ => cx.randomize(2 * self.timeout, self.timeout),
        };
        let longest = match self.kind() {
            MessageType::Solicit => longest.min(cx.sol_max_rt.value),
            MessageType::InformationRequest => longest.min(cx.inf_max_rt.value),
            _ => longest,
        };
        self.timeout = if timeout > longest { cx.randomize(longest, longest) } else { timeout };
        self.due = (cx.now + self.timeout).min(self.started + duration);
        self.sent = self.sent.saturating_add(1);
        self.is_answered = false;
        let hundredths = cx.now.since(self.started).as_millis() / 10;
        Message { elapsed: Some(hundredths.try_into().unwrap_or(u16::MAX)), ..self.message.clone() }
    }
}
