//! Obtaining and keeping leases (RFC 8415 §18.2).
//!
//! One state machine serves the addresses and the prefixes. This file has its timers and the
//! messages that it sends, and `answers` has the receipt of Advertise and Reply messages.

mod answers;
mod binding;
mod offer;
mod releases;

use std::{net::Ipv6Addr, time::Duration};

pub(crate) use binding::{Binding, Timers};
use offer::Offer;
pub(crate) use releases::Releases;

use crate::{
    base::{
        config::AddressPolicy,
        context::Context,
        event::{Event, Problem},
        exchange::{Exchange, Schedule},
        lease::Kind,
        settings::Settings,
        state::DhcpState,
        time::{Instant, secs},
    },
    wire::{Ia, IaLease, Message, MessageType, Prefix},
};

/// The time between attempts to extend the leases, once T1 has passed, while the client solicits.
const EXTENSION_INTERVAL: Duration = secs(600);

/// The state machine's phase, with what only that phase has.
#[derive(Debug, Default)]
enum Phase {
    /// The next step is a Solicit or, if there are leases, their verification.
    #[default]
    Idle,
    /// The offers are sorted, the best first.
    Soliciting(Exchange, Vec<Offer>),
    /// The Request is for the first offer.
    Requesting(Exchange, Vec<Offer>),
    Bound,
    /// A Renew or a Rebind. `reconfigured` tells whether the server asked for it.
    Extending {
        exchange: Exchange,
        reconfigured: bool,
    },
    /// A Confirm or a Rebind after a restart or a link change (§18.2.12), or a brief Renew or Rebind
    /// between Solicits.
    Verifying {
        exchange: Exchange,
        /// Whether a server has answered a Confirm with NotOnLink.
        refused: bool,
        /// The Solicit that continues if this exchange fails.
        solicit: Option<Box<Exchange>>,
    },
    Released,
}

/// The part of the client that holds leases.
#[derive(Debug, Default)]
pub(crate) struct Stateful {
    pub binding: Binding,
    phase: Phase,
    pub problem: Option<Problem>,
    /// The attempts in a row that ended without a lease, although a server answered.
    failures: u32,
    /// When to ask again, before T1, for a lease that the server did not provide.
    retry_at: Option<Instant>,
    /// When to interrupt the Solicits, and try to extend the leases that the client still has.
    extend_at: Instant,
    /// Whether the next Renew asks for a prefix length that the configuration has changed to.
    pub has_new_length: bool,
    /// What the latest message asked for.
    asked_length: Option<u8>,
    asked_for_address: bool,
    /// Whether the M flag is ignored, because asking for an address would cost the prefix.
    omits_address: bool,
}

impl Stateful {
    /// Returns whether the client asks for leases of `kind`. While the flags are unknown, it keeps
    /// asking for the addresses that it has.
    pub fn wants(&self, cx: &Context, kind: Kind) -> bool {
        match (kind, cx.config.address) {
            (Kind::Prefix, _) => cx.config.prefix_length.is_some(),
            (_, AddressPolicy::Auto) if self.omits_address && self.wants(cx, Kind::Prefix) => false,
            (_, AddressPolicy::Auto) => cx.flags.map_or(self.binding.holds(kind), |it| it.managed),
            (_, policy) => policy == AddressPolicy::Always,
        }
    }

    pub fn wanted(&self, cx: &Context) -> Vec<Kind> {
        Kind::ALL.into_iter().filter(|kind| self.wants(cx, *kind)).collect()
    }

    fn holds_wanted(&self, cx: &Context) -> bool {
        self.wanted(cx).into_iter().any(|kind| self.binding.holds(kind))
    }

    /// Returns the earliest T1 and T2 of the leases that the client wants to keep (§18.2.4).
    pub fn timers(&self, cx: &Context) -> Timers {
        let kept = self.wanted(cx).into_iter().filter(|kind| self.binding.holds(*kind));
        kept.map(|kind| self.binding.timers[kind as usize]).fold(Timers::NEVER, Timers::min)
    }

    pub fn state(&self) -> DhcpState {
        match (&self.phase, self.exchange().map(Exchange::kind)) {
            (Phase::Idle, _) => DhcpState::Idle,
            (Phase::Released, _) => DhcpState::Released,
            (_, None) => DhcpState::Bound,
            (_, Some(MessageType::Solicit)) => DhcpState::Soliciting,
            (_, Some(MessageType::Request)) => DhcpState::Requesting,
            (_, Some(MessageType::Renew)) => DhcpState::Renewing,
            (_, Some(MessageType::Confirm)) => DhcpState::Confirming,
            (_, Some(_)) => DhcpState::Rebinding,
        }
    }

    pub fn exchange(&self) -> Option<&Exchange> {
        match &self.phase {
            Phase::Soliciting(exchange, _)
            | Phase::Requesting(exchange, _)
            | Phase::Extending { exchange, .. }
            | Phase::Verifying { exchange, .. } => Some(exchange),
            Phase::Idle | Phase::Bound | Phase::Released => None,
        }
    }

    fn exchange_mut(&mut self) -> Option<&mut Exchange> {
        match &mut self.phase {
            Phase::Soliciting(exchange, _)
            | Phase::Requesting(exchange, _)
            | Phase::Extending { exchange, .. }
            | Phase::Verifying { exchange, .. } => Some(exchange),
            Phase::Idle | Phase::Bound | Phase::Released => None,
        }
    }

    /// Abandons any exchange. The leases are kept, and are verified when the client next can.
    pub fn interrupt(&mut self) {
        if !matches!(self.phase, Phase::Released) {
            self.phase = Phase::Idle;
        }
        (self.problem, self.failures, self.retry_at) = (None, 0, None);
        self.omits_address = false;
    }

    /// Stops asking for leases until [`Self::renew`] is called.
    pub fn stop(&mut self) {
        self.interrupt();
        self.phase = Phase::Released;
        self.binding.expired.clear();
    }

    /// Extends the leases now, or looks for a server now if there are none.
    pub fn renew(&mut self, cx: &mut Context) {
        self.failures = 0;
        match self.phase {
            Phase::Bound | Phase::Extending { .. } => self.extend(cx, MessageType::Renew, false),
            _ => self.phase = Phase::Idle,
        }
    }

    /// Asks the server again soon, because something has changed. Returns false if the client is
    /// about to send anyway, or has nothing to ask.
    pub fn refresh(&mut self, cx: &mut Context) -> bool {
        if self.state() == DhcpState::Bound {
            self.extend(cx, MessageType::Renew, false);
            return true;
        }
        self.exchange_mut().is_some_and(|exchange| exchange.retransmit_soon(cx.now))
    }

    /// Returns whether the client is bound, but now wants something that it has not asked for.
    pub fn has_unrequested_ia(&self, cx: &Context) -> bool {
        self.state() == DhcpState::Bound
            && ((self.wants(cx, Kind::Prefix) && self.asked_length != cx.config.prefix_length)
                || (self.wants(cx, Kind::Address) && !self.asked_for_address))
    }

    /// Sends the Renew or Rebind that a Reconfigure asks for. Returns false if there is nothing to
    /// extend, or if an earlier Reconfigure is still being followed (§18.2.11).
    pub fn reconfigure(&mut self, cx: &mut Context, kind: MessageType) -> bool {
        let is_busy = matches!(self.phase, Phase::Extending { reconfigured: true, .. });
        let is_accepted = self.holds_wanted(cx) && !is_busy;
        if is_accepted {
            self.extend(cx, kind, true);
        }
        is_accepted
    }

    /// Stops relying on the addresses, after the M flag was cleared: the node may be on another
    /// network. They stay valid for open connections, and are renewed as soon as the flag returns.
    pub fn abandon_addresses(&mut self, cx: &mut Context) {
        let binding = &mut self.binding;
        binding.deprecate(Kind::Address, cx.now);
        binding.timers[Kind::Address as usize].renew = cx.now;
        if !binding.holds(Kind::Prefix) {
            binding.settings = Settings::default();
        }
        cx.changed = true;
    }

    /// Removes the leases that have expired.
    pub fn expire(&mut self, cx: &mut Context) {
        if self.binding.expire(cx) && !self.holds_wanted(cx) {
            self.failures = 0;
            if matches!(&self.phase, Phase::Soliciting(_, offers) if offers.is_empty()) {
                self.phase = Phase::Idle;
            }
        }
    }

    /// Moves to the phase that the time and the leases call for. No Solicit starts while leases
    /// are being returned, because a late Release could end a new lease.
    pub fn advance(&mut self, cx: &mut Context, is_returning: bool) {
        let is_brief = matches!(self.phase, Phase::Verifying { solicit: Some(_), .. });
        if let Some(exchange) = self.exchange().filter(|it| it.is_unanswered(cx.now) && !is_brief) {
            self.report(cx, Some(Problem::NoAnswer(exchange.kind())));
        }
        while self.step(cx, is_returning) {}
    }

    /// Makes one transition, and returns false if none is due.
    fn step(&mut self, cx: &mut Context, is_returning: bool) -> bool {
        let (now, timers, holds) = (cx.now, self.timers(cx), self.holds_wanted(cx));
        if self.wanted(cx).is_empty() {
            self.interrupt();
            return false;
        }
        match &mut self.phase {
            Phase::Idle if holds => self.verify(cx),
            Phase::Idle if !is_returning => self.solicit(cx),
            Phase::Bound | Phase::Extending { .. } | Phase::Verifying { .. } if !holds => {
                self.phase = Phase::Idle;
            }
            Phase::Soliciting(exchange, offers) if !offers.is_empty() && exchange.due() <= now => {
                let offers = std::mem::take(offers);
                self.request(cx, offers);
            }
            Phase::Soliciting(_, offers) if offers.is_empty() && holds && self.extend_at <= now => {
                self.extend_briefly(cx, MessageType::Renew);
            }
            Phase::Requesting(exchange, _) if exchange.has_failed(now) => self.try_next_offer(cx),
            Phase::Bound if self.retry_at.unwrap_or(Instant::NEVER).min(timers.renew) <= now => {
                self.extend(cx, MessageType::Renew, false);
            }
            Phase::Extending { exchange, .. }
                if exchange.kind() == MessageType::Renew && timers.rebind <= now =>
            {
                self.extend(cx, MessageType::Rebind, false);
            }
            Phase::Verifying { exchange, refused: true, .. } if exchange.due() <= now => {
                self.binding.withdraw(cx, |_| true);
            }
            // Without an answer the leases stay in use (§18.2.3). A server that has lost a prefix's
            // binding may ignore every Rebind (§18.3.5), but it answers a Solicit.
            Phase::Verifying { exchange, solicit, .. } if exchange.has_failed(now) => {
                match (exchange.kind(), solicit.take()) {
                    (MessageType::Confirm, _) => (self.phase, self.problem) = (Phase::Bound, None),
                    (_, Some(solicit)) => self.continue_soliciting(cx, *solicit),
                    (_, None) => self.solicit(cx),
                }
            }
            _ => return false,
        }
        true
    }

    /// Returns the time of the next transition that no exchange's timeout causes.
    pub fn deadline(&self, cx: &Context) -> Instant {
        let timers = self.timers(cx);
        self.binding.next_expiry().min(match &self.phase {
            Phase::Bound => self.retry_at.unwrap_or(Instant::NEVER).min(timers.renew),
            Phase::Extending { exchange, .. } if exchange.kind() == MessageType::Renew => {
                timers.rebind
            }
            Phase::Soliciting(_, offers) if offers.is_empty() && self.holds_wanted(cx) => {
                self.extend_at
            }
            _ => Instant::NEVER,
        })
    }

    /// Returns a delay that starts at `first` and doubles with each failure, up to SOL_MAX_RT.
    fn backoff(&self, cx: &mut Context, first: Duration) -> Duration {
        let delay = (first * (1 << self.failures.min(17)) / 2).min(cx.sol_max_rt.value);
        if self.failures == 0 { Duration::ZERO } else { cx.randomize(delay, delay) }
    }

    fn solicit(&mut self, cx: &mut Context) {
        // The backoff ends the loop of §14.1, in which a server advertises what it then refuses.
        let start = cx.after_initial_delay() + self.backoff(cx, secs(1));
        let schedule =
            if self.holds_wanted(cx) { Schedule::SOLICIT_WITH_LEASES } else { Schedule::SOLICIT };
        let exchange = Exchange::new(cx.message(MessageType::Solicit, None), schedule, start);
        self.continue_soliciting(cx, exchange);
    }

    fn continue_soliciting(&mut self, cx: &Context, solicit: Exchange) {
        self.phase = Phase::Soliciting(solicit, Vec::new());
        // A server that refuses a Solicit because it has the binding still answers a Renew.
        let (Timers { renew, rebind }, later) = (self.timers(cx), cx.now + EXTENSION_INTERVAL);
        self.extend_at = match (cx.now < renew, cx.now < rebind) {
            (true, _) => renew,
            (_, true) => rebind.min(later),
            _ => later,
        };
    }

    /// Requests the first of `offers`, or looks for a server again if there is none.
    fn request(&mut self, cx: &mut Context, offers: Vec<Offer>) {
        let Some(Offer { server, .. }) = offers.first() else {
            self.failures = self.failures.saturating_add(1);
            return self.solicit(cx);
        };
        let exchange = Exchange::start(cx, MessageType::Request, Some(server), Schedule::REQUEST);
        self.phase = Phase::Requesting(exchange, offers);
    }

    fn try_next_offer(&mut self, cx: &mut Context) {
        let offers = match std::mem::take(&mut self.phase) {
            Phase::Requesting(_, offers) => offers.into_iter().skip(1).collect(),
            _ => Vec::new(),
        };
        self.request(cx, offers);
    }

    /// Starts a Renew or a Rebind.
    fn extend(&mut self, cx: &mut Context, kind: MessageType, reconfigured: bool) {
        // A lease that has lasted until its renewal ends the backoff.
        let has_succeeded = self.wanted(cx).first().is_some_and(|it| self.binding.holds(*it));
        if has_succeeded && self.retry_at.is_none() {
            self.failures = 0;
        }
        let exchange = self.extension(cx, kind, Schedule::EXTEND);
        self.phase = Phase::Extending { exchange, reconfigured };
    }

    /// Starts a Renew or a Rebind that gives up after a few seconds, and then lets a Solicit follow.
    fn extend_briefly(&mut self, cx: &mut Context, kind: MessageType) {
        let solicit = match std::mem::take(&mut self.phase) {
            Phase::Soliciting(exchange, _) => Some(Box::new(exchange)),
            Phase::Verifying { solicit, .. } => solicit,
            _ => None,
        };
        let exchange = self.extension(cx, kind, Schedule::CONFIRM);
        self.phase = Phase::Verifying { exchange, refused: false, solicit };
    }

    /// Returns the exchange of a Renew or a Rebind. After T2, it is always a Rebind.
    fn extension(&self, cx: &mut Context, kind: MessageType, schedule: Schedule) -> Exchange {
        let kind = if self.timers(cx).rebind <= cx.now { MessageType::Rebind } else { kind };
        let server = self.binding.server.as_ref().filter(|_| kind == MessageType::Renew);
        Exchange::start(cx, kind, server, schedule)
    }

    fn verify(&mut self, cx: &mut Context) {
        let has_prefix = self.binding.holds(Kind::Prefix);
        let kind = if has_prefix { MessageType::Rebind } else { MessageType::Confirm };
        let (message, start) = (cx.message(kind, None), cx.after_initial_delay());
        let exchange = Exchange::new(message, Schedule::CONFIRM, start);
        self.phase = Phase::Verifying { exchange, refused: false, solicit: None };
    }

    /// Asks for another address after one was declined, with the backoff of any other failure.
    pub fn note_declined(&mut self, cx: &mut Context, problem: Problem) {
        self.schedule_early_renew(cx);
        self.report(cx, Some(problem));
    }

    /// Schedules an early Renew, because T1 may be days away.
    fn schedule_early_renew(&mut self, cx: &mut Context) {
        self.failures = self.failures.saturating_add(1);
        self.retry_at = Some(cx.now + self.backoff(cx, secs(15)));
    }

    fn report(&mut self, cx: &mut Context, problem: Option<Problem>) {
        if problem != self.problem {
            cx.events.extend(problem.clone().map(Event::Problem));
            self.problem = problem;
        }
    }

    /// Returns the prefixes that the client has, or else those that it had last.
    fn own_prefixes(&self) -> Vec<Prefix> {
        self.binding.held(Kind::Prefix).chain(self.binding.expired.iter().copied()).collect()
    }

    /// Returns the message that is due, with the leases as they are now (§15).
    pub fn transmit(&mut self, cx: &mut Context) -> Option<Message> {
        let mut message = self.exchange_mut().filter(|it| it.due() <= cx.now)?.transmit(cx);
        self.asked_length =
            cx.config.prefix_length.filter(|_| message.kind != MessageType::Confirm);
        self.asked_for_address = self.wants(cx, Kind::Address);
        for kind in self.wanted(cx) {
            let mut listed = match (&self.phase, kind) {
                (Phase::Requesting(_, offers), _) => offers.first()?.leases[kind as usize].clone(),
                (Phase::Soliciting(..), Kind::Prefix) => self.own_prefixes(),
                (_, Kind::Prefix) if message.kind == MessageType::Confirm => continue,
                _ => self.binding.held(kind).collect(),
            };
            let may_hint = listed.is_empty()
                || message.kind == MessageType::Solicit
                || (self.has_new_length && message.kind != MessageType::Request);
            if let (Kind::Prefix, true, Some(length)) = (kind, may_hint, cx.config.prefix_length)
                && listed.iter().all(|prefix| prefix.length() != length)
            {
                listed.extend(Prefix::new(Ipv6Addr::UNSPECIFIED, length));
            }
            let leases = listed.into_iter().map(|prefix| IaLease::new(prefix, 0, 0)).collect();
            kind.add(&mut message, Ia { iaid: cx.iaid, leases, ..Ia::default() });
        }
        Some(message)
    }
}
