//! The Release and Decline messages that await a Reply (RFC 8415 §18.2.7, §18.2.8).

use std::time::Duration;

use crate::{
    base::{
        context::Context,
        exchange::{Exchange, Schedule},
        lease::{Kind, Lease},
        time::{Instant, secs},
    },
    wire::{Duid, Ia, IaLease, Message, MessageType},
};

/// The most messages that are pending. A lease that is not returned expires at the server.
const MAX_PENDING: usize = 8;
/// The time that the node has to withdraw a prefix from its hosts before it is released (§18.2.7).
const WITHDRAWAL: Duration = secs(1);

/// The exchanges that return leases to a server. They run beside all others.
#[derive(Debug, Default)]
pub(crate) struct Releases(Vec<Exchange>);

impl Releases {
    /// Starts a Release or a Decline of `leases`, which the client has stopped using.
    pub fn start(&mut self, cx: &mut Context, kind: MessageType, server: &Duid, leases: &[Lease]) {
        let mut message = cx.message(kind, Some(server));
        for kind in Kind::ALL {
            let of_kind = leases.iter().filter(|it| it.kind == kind);
            // A prefix is released together with its excluded part (RFC 6603).
            let listed =
                |it: &Lease| IaLease { excluded: it.excluded, ..IaLease::new(it.prefix, 0, 0) };
            let leases: Vec<_> = of_kind.map(listed).collect();
            if !leases.is_empty() {
                kind.add(&mut message, Ia { iaid: cx.iaid, leases, ..Ia::default() });
            }
        }
        if message.has_ia() && self.0.len() < MAX_PENDING {
            let start = if message.prefixes.is_empty() { cx.now } else { cx.now + WITHDRAWAL };
            self.0.push(Exchange::new(message, Schedule::RELEASE, start));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Ends the exchange that `reply` answers, whatever its status (§18.2.10.2). Returns whether
    /// there was one.
    pub fn receive(&mut self, reply: &Message) -> bool {
        self.0.extract_if(.., |exchange| exchange.accept(reply)).next().is_some()
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|exchange| !exchange.has_failed(now));
    }

    pub fn due(&self) -> Instant {
        self.0.iter().map(Exchange::due).min().unwrap_or(Instant::NEVER)
    }

    pub fn transmit(&mut self, cx: &mut Context) -> Option<Message> {
        Some(self.0.iter_mut().find(|exchange| exchange.due() <= cx.now)?.transmit(cx))
    }
}
