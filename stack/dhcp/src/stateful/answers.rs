//! The receipt of Advertise and Reply messages about leases (RFC 8415 §18.2.9, §18.2.10).

use super::{
    Phase, Stateful,
    binding::Unlisted,
    offer::{self, Offer},
};
use crate::{
    base::{
        config::AddressPolicy,
        context::Context,
        event::{Event, Problem},
        exchange::Exchange,
        lease::Kind,
    },
    wire::{Duid, Ia, Message, MessageType, Status, StatusCode},
};

/// The preference with which a server asks to be chosen at once (§18.2.1).
const HIGHEST_PREFERENCE: u8 = 255;

impl Stateful {
    /// Processes a message from `server`. Returns false if it does not answer the current exchange.
    pub fn receive(&mut self, cx: &mut Context, server: &Duid, answer: &Message) -> bool {
        if !self.exchange_mut().is_some_and(|exchange| exchange.accept(answer)) {
            return false;
        }
        let costs_prefix = self.address_costs_prefix(cx, answer);
        match &mut self.phase {
            Phase::Soliciting(..) => return self.receive_offer(cx, server, answer),
            _ if costs_prefix => self.repeat_without_address(cx),
            // The client always uses multicast, so it can only retransmit as usual (§18.2.10).
            _ if [StatusCode::UNSPEC_FAIL, StatusCode::USE_MULTICAST]
                .contains(&answer.status_code()) =>
            {
                self.report_missing(cx, answer);
            }
            Phase::Requesting(..) => self.receive_assignment(cx, server, answer),
            Phase::Verifying { exchange, refused, .. }
                if exchange.kind() == MessageType::Confirm =>
            {
                // Another server may still answer with success (§18.2.10.3).
                *refused |= answer.status_code() == StatusCode::NOT_ON_LINK;
                if answer.status_code() == StatusCode::SUCCESS {
                    (self.phase, self.problem) = (Phase::Bound, None);
                }
            }
            _ => self.receive_extension(cx, server, answer),
        }
        true
    }

    /// Returns whether the server has left out the prefix because it has no address, as a server
    /// that follows RFC 3315 does, and the client can do without the address.
    fn address_costs_prefix(&self, cx: &Context, answer: &Message) -> bool {
        let statuses = answer.addresses.iter().map(|ia| &ia.status).chain([&answer.status]);
        // The Reply to a Request ends an address that it does not list.
        let ends_address =
            matches!(self.phase, Phase::Requesting(..)) && answer.server_id == self.binding.server;
        statuses.flatten().any(|status| status.code == StatusCode::NO_ADDRS_AVAIL)
            && answer.prefixes.is_empty()
            && self.asked_for_address
            && self.wanted(cx) == Kind::ALL
            && cx.config.address == AddressPolicy::Auto
            && (ends_address || !self.binding.holds(Kind::Address))
    }

    /// Starts the current exchange again, for the prefix alone.
    fn repeat_without_address(&mut self, cx: &mut Context) {
        self.omits_address = true;
        self.binding.withdraw(cx, |lease| lease.kind == Kind::Address);
        let Some(kind) = self.exchange().map(Exchange::kind) else { return };
        match &mut self.phase {
            Phase::Requesting(_, offers) => {
                let offers = std::mem::take(offers);
                self.request(cx, offers);
            }
            &mut Phase::Extending { reconfigured, .. } => self.extend(cx, kind, reconfigured),
            _ => self.extend_briefly(cx, kind),
        }
    }

    fn offer_in(&self, cx: &Context, answer: &Message) -> Option<Offer> {
        Offer::of(answer, cx.iaid, |kind| self.wants(cx, kind))
    }

    /// Processes an answer to a Solicit. A Reply counts only with Rapid Commit (§18.2.1).
    fn receive_offer(&mut self, cx: &mut Context, server: &Duid, answer: &Message) -> bool {
        let (offer, former) = (self.offer_in(cx, answer), self.own_prefixes());
        let Phase::Soliciting(exchange, offers) = &mut self.phase else { return false };
        let is_committed = answer.rapid_commit && exchange.message.rapid_commit;
        match (offer, answer.kind) {
            (_, MessageType::Reply) if !is_committed => return false,
            (None, _) if offers.is_empty() => {
                self.report_missing(cx, answer);
                // If the prefix alone is refused too, the address was not the cause.
                self.omits_address &= self.asked_for_address;
                self.omits_address |= self.address_costs_prefix(cx, answer);
            }
            (None, _) => {}
            (Some(_), MessageType::Reply) => self.receive_assignment(cx, server, answer),
            (Some(offer), _) => {
                // Offers are collected only during the first timeout.
                let is_final =
                    offer.preference == HIGHEST_PREFERENCE || exchange.transmissions() > 1;
                offer.insert_into(offers, &former);
                if is_final {
                    let offers = std::mem::take(offers);
                    self.request(cx, offers);
                }
            }
        }
        true
    }

    /// Processes a Reply to a Request or a Solicit, which lists all that the client now has.
    fn receive_assignment(&mut self, cx: &mut Context, server: &Duid, reply: &Message) {
        let is_granted = self.offer_in(cx, reply).is_some();
        // A refusal says nothing about the leases from another server.
        if is_granted || self.binding.server.as_ref() == Some(server) {
            let absent = Ia::default();
            for kind in self.wanted(cx) {
                let ia = kind.find(reply, cx.iaid).unwrap_or(&absent);
                self.binding.update(cx, kind, ia, Unlisted::Withdrawn);
            }
        }
        if is_granted {
            self.adopt(cx, server, reply);
            self.bind(cx);
        } else {
            self.report_missing(cx, reply);
            self.try_next_offer(cx);
        }
    }

    /// Processes a Reply to a Renew or a Rebind.
    fn receive_extension(&mut self, cx: &mut Context, server: &Duid, reply: &Message) {
        let is_unknown = |status: &Option<Status>| {
            let codes = [StatusCode::NO_BINDING, StatusCode::NOT_ON_LINK];
            status.as_ref().is_some_and(|status| codes.contains(&status.code))
        };
        // After a link change, or from another server, leases that are not listed are not routed.
        let is_verifying = matches!(self.phase, Phase::Verifying { .. });
        let is_fresh = is_verifying || self.binding.server.as_ref() != Some(server);
        let (mut must_request, mut is_forgotten, mut is_complete) = (false, false, true);
        for kind in self.wanted(cx) {
            let (ia, was_held) = (kind.find(reply, cx.iaid), self.binding.holds(kind));
            let is_granted = offer::cause(reply, ia).is_none();
            if let Some(ia) = ia {
                let is_replaced = is_fresh && is_granted;
                let unlisted = if is_replaced { Unlisted::Withdrawn } else { Unlisted::Kept };
                self.binding.update(cx, kind, ia, unlisted);
            }
            if is_unknown(&reply.status) || ia.is_some_and(|ia| is_unknown(&ia.status)) {
                must_request = true;
                is_forgotten |= was_held;
            }
            // Some servers ignore a new IA in a Renew, and assign a prefix only for a Request.
            must_request |= kind == Kind::Prefix && !was_held && ia.is_none();
            is_complete &= is_granted || !self.binding.holds(kind);
        }
        if self.offer_in(cx, reply).is_some() {
            self.adopt(cx, server, reply);
        } else if !must_request {
            self.report_missing(cx, reply);
        }
        if must_request {
            cx.events.extend(is_forgotten.then_some(Event::Forgotten));
            let leases = Kind::ALL.map(|kind| self.binding.held(kind).collect());
            self.request(cx, vec![Offer { server: server.clone(), preference: 0, leases }]);
        } else if !self.holds_wanted(cx) {
            self.request(cx, Vec::new());
        } else if is_complete {
            self.bind(cx);
        }
        // Otherwise a lease was not extended, and the message is retransmitted as usual.
    }

    /// Records the server and the settings of a Reply that has granted a lease.
    fn adopt(&mut self, cx: &mut Context, server: &Duid, reply: &Message) {
        let was_silent = matches!(self.problem, Some(Problem::NoAnswer(_)));
        let is_new = cx.events.iter().any(|event| matches!(event, Event::Acquired(_)));
        cx.events.extend((was_silent && !is_new).then_some(Event::Recovered));
        self.binding.server = Some(server.clone());
        self.binding.settings = cx.settings_in(reply);
        self.report_missing(cx, reply);
        cx.changed = true;
    }

    fn bind(&mut self, cx: &mut Context) {
        (self.phase, self.retry_at) = (Phase::Bound, None);
        self.has_new_length &= self.has_unrequested_ia(cx);
        if self.wants(cx, Kind::Prefix) && !self.binding.holds(Kind::Prefix) {
            self.schedule_early_renew(cx);
        }
    }

    /// Reports why `answer` lacks a lease that the client wants, or that it lacks none.
    fn report_missing(&mut self, cx: &mut Context, answer: &Message) {
        let missing = self.wanted(cx).into_iter().find_map(|kind| {
            let cause = offer::cause(answer, kind.find(answer, cx.iaid))?;
            Some(match self.binding.holds(kind) {
                true => Problem::NotExtended(kind, cause),
                false => Problem::Missing(kind, cause),
            })
        });
        self.report(cx, missing);
    }
}
