//! Obtaining settings without leases (RFC 8415 §18.2.6, §21.23).

use crate::{
    base::{
        context::Context,
        event::{Event, Problem},
        exchange::{Exchange, Schedule},
        settings::Settings,
        time::Instant,
    },
    wire::{Duid, Message, MessageType, StatusCode},
};

/// IRT_DEFAULT and IRT_MINIMUM, in seconds (§7.6).
const DEFAULT_REFRESH: u32 = 86_400;
const SHORTEST_REFRESH: u32 = 600;

/// The part of the client that sends Information-request messages.
#[derive(Debug, Default)]
pub(crate) struct Stateless {
    pub settings: Settings,
    /// The server that sent the settings.
    pub server: Option<Duid>,
    pub exchange: Option<Exchange>,
    pub problem: Option<Problem>,
    /// When the settings are requested again. `None` means as soon as possible.
    pub refresh_at: Option<Instant>,
}

impl Stateless {
    /// Abandons any exchange. The settings are kept, and are requested again when the client can.
    pub fn interrupt(&mut self) {
        (self.exchange, self.problem, self.refresh_at) = (None, None, None);
    }

    /// Asks the server again soon, because something has changed. Returns false if the client is
    /// about to send anyway, or has nothing to ask.
    pub fn refresh(&mut self, now: Instant) -> bool {
        match &mut self.exchange {
            Some(exchange) => exchange.retransmit_soon(now),
            None => self.refresh_at.take().is_some(),
        }
    }

    /// Returns whether the current exchange answers a Reconfigure.
    fn is_reconfigured(&self) -> bool {
        self.exchange.as_ref().is_some_and(|it| it.message.server_id.is_some())
    }

    /// Sends the Information-request that `server` asks for. Returns false if an earlier
    /// Reconfigure is still being followed (§18.2.11).
    pub fn reconfigure(&mut self, cx: &mut Context, server: &Duid) -> bool {
        let is_accepted = !self.is_reconfigured();
        if is_accepted {
            // The attempts are limited, because no other server can answer.
            let kind = MessageType::InformationRequest;
            self.exchange = Some(Exchange::start(cx, kind, Some(server), Schedule::REQUEST));
        }
        is_accepted
    }

    /// Starts an exchange if settings are `wanted` and due, and forgets them if they are not wanted.
    pub fn advance(&mut self, cx: &mut Context, wanted: bool) {
        let kind = MessageType::InformationRequest;
        self.exchange.take_if(|exchange| exchange.has_failed(cx.now));
        match &self.exchange {
            _ if !wanted && !self.is_reconfigured() => {
                cx.changed |= std::mem::take(self).server.is_some();
            }
            None if self.refresh_at.is_none_or(|at| at <= cx.now) => {
                let (message, start) = (cx.message(kind, None), cx.after_initial_delay());
                self.exchange = Some(Exchange::new(message, Schedule::SOLICIT, start));
            }
            Some(exchange) if exchange.is_unanswered(cx.now) && self.problem.is_none() => {
                self.problem = Some(Problem::NoAnswer(kind));
                cx.events.push(Event::Problem(Problem::NoAnswer(kind)));
            }
            _ => {}
        }
    }

    /// Returns the time of the next transition that no exchange's timeout causes.
    pub fn deadline(&self) -> Instant {
        self.refresh_at.filter(|_| self.exchange.is_none()).unwrap_or(Instant::NEVER)
    }

    /// Processes a message from `server`. Returns false if it does not answer the current exchange.
    pub fn receive(&mut self, cx: &mut Context, server: &Duid, reply: &Message) -> bool {
        let is_answer = self.exchange.as_mut().is_some_and(|exchange| exchange.accept(reply));
        if is_answer && reply.status_code() != StatusCode::UNSPEC_FAIL {
            let refresh = reply.information_refresh_time.unwrap_or(DEFAULT_REFRESH);
            *self = Self {
                settings: cx.settings_in(reply),
                server: Some(server.clone()),
                refresh_at: Some(cx.now.after(refresh.max(SHORTEST_REFRESH))),
                ..Self::default()
            };
            cx.changed = true;
        }
        is_answer
    }

    pub fn transmit(&mut self, cx: &mut Context) -> Option<Message> {
        Some(self.exchange.as_mut().filter(|exchange| exchange.due() <= cx.now)?.transmit(cx))
    }
}
