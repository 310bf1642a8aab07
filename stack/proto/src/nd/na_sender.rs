//! Sending Neighbor Advertisements: solicited, delayed and unsolicited (RFC 4861 §7.2.4 to §7.2.8).

use std::{net::Ipv6Addr, time::Duration};

use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, EXPIRIES_AT_ONCE, TimerQueue},
    },
    counters::Event,
    link::Context,
    wire::{
        Mac,
        address::{ALL_NODES, ALL_ROUTERS},
        nd::{Body, Message, NeighborAdvertisement},
        nd_option::NdOption,
    },
};

const MAX_ANYCAST_DELAY_TIME: Duration = Duration::from_secs(1);
const MAX_NEIGHBOR_ADVERTISEMENT: u8 = 3;
/// The delay between the unsolicited advertisements for an interface's addresses (§7.2.6).
const STAGGER: Duration = Duration::from_millis(10);
const MAX_DELAYED_ANSWERS: usize = 1024;

/// Why the node answers solicitations for an address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ownership {
    /// The address is assigned to this node alone.
    Sole,
    /// The address is optimistic: DAD has not finished (RFC 4429).
    Optimistic,
    /// The address is anycast or proxied, so other nodes may answer too.
    Shared,
}

impl Ownership {
    pub fn of(cx: &Context, target: Ipv6Addr) -> Option<Self> {
        match cx.fast_path.address(target) {
            Some(own) if own.anycast => Some(Self::Shared),
            Some(own) if own.optimistic => Some(Self::Optimistic),
            Some(_) => Some(Self::Sole),
            None => cx.config.proxy.iter().any(|it| it.contains(target)).then_some(Self::Shared),
        }
    }
}

/// A Neighbor Advertisement to be sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Answer {
    pub target: Ipv6Addr,
    pub to: Ipv6Addr,
    pub solicited: bool,
}

impl Answer {
    /// Sends the advertisement, if the node still answers for its target. Without a `mac`, the
    /// destination is looked up in the Neighbor Cache.
    pub fn send(self, cx: &mut Context, mac: Option<Mac>) {
        let Self { target, to, solicited } = self;
        let Some(ownership) = Ownership::of(cx, target) else { return };
        let Some(source) = (if ownership == Ownership::Shared { cx.source } else { Some(target) })
        else {
            return;
        };
        // An advertisement to all routers must not override an entry that they have (RFC 9131
        // §6.1.2).
        let overrides = ownership == Ownership::Sole && to != ALL_ROUTERS;
        let advertisement =
            NeighborAdvertisement { target, router: cx.is_router(), solicited, overrides };
        let message = Message {
            body: Body::NeighborAdvertisement(advertisement),
            options: vec![NdOption::TargetLinkAddress(cx.mac_for(to))],
        };
        match mac {
            Some(mac) => cx.send_nd_to(mac, source, to, &message),
            None => cx.send_nd(source, to, &message),
        }
    }
}

/// The advertisements that are scheduled, each with the number of times that it is still to be
/// sent.
#[derive(Default)]
pub(crate) struct NaSender {
    pending: TimerQueue<Answer, u8>,
}

impl NaSender {
    /// Answers after a random delay, so that the answers of several nodes with the same address do
    /// not collide (§7.2.7). If too many answers are waiting, it answers immediately, so that a
    /// flood cannot crowd out a real solicitation.
    pub(super) fn answer_later(&mut self, cx: &mut Context, answer: Answer) {
        if self.pending.len() >= MAX_DELAYED_ANSWERS {
            cx.count(Event::AnswersHurried);
            answer.send(cx, None);
        } else if !self.pending.contains(&answer) {
            self.pending.insert(answer, cx.within(MAX_ANYCAST_DELAY_TIME), 1);
        }
    }

    /// Schedules unsolicited advertisements of every address to all nodes (§7.2.6).
    pub fn announce_all(&mut self, cx: &mut Context) {
        let own = cx.fast_path.addresses();
        let proxied = cx.config.proxy.iter().filter(|it| it.length() == 128).map(|it| it.address());
        let mut due = cx.now;
        for target in own.iter().map(|own| own.address).chain(proxied) {
            let answer = Answer { target, to: ALL_NODES, solicited: false };
            self.pending.insert(answer, due, MAX_NEIGHBOR_ADVERTISEMENT);
            due += STAGGER;
        }
    }

    /// Schedules unsolicited advertisements of a host's new global address to all routers (RFC 9131
    /// §6.1.2).
    pub fn announce_new(&mut self, cx: &mut Context, target: Ipv6Addr) {
        if cx.learns_from_routers() && !target.is_unicast_link_local() {
            let answer = Answer { target, to: ALL_ROUTERS, solicited: false };
            self.pending.insert(answer, cx.now, MAX_NEIGHBOR_ADVERTISEMENT);
        }
    }

    pub fn expire(&mut self, cx: &mut Context) {
        for _ in 0..EXPIRIES_AT_ONCE {
            let Some((answer, times)) = self.pending.pop_due(cx.now) else { break };
            answer.send(cx, None);
            if times > 1 {
                self.pending.insert(answer, cx.now + cx.variables.retrans_timer, times - 1);
            }
        }
    }
}

impl Deadline for NaSender {
    fn deadline(&self) -> Instant {
        self.pending.deadline()
    }
}
