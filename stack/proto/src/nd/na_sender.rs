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
/// The pause between the announcements of an interface's several addresses.
const STAGGER: Duration = Duration::from_millis(10);
const MAX_DELAYED_ANSWERS: usize = 1024;

/// By what right the node answers for an address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Claim {
    /// It is the node's alone.
    Sole,
    /// It is probably the node's alone (RFC 4429).
    Optimistic,
    /// It is anycast or proxied, so others may answer too.
    Shared,
}

impl Claim {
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
    /// Sends it if the node still answers for the target: to `mac`, or else as the cache says.
    pub fn send(self, cx: &mut Context, mac: Option<Mac>) {
        let Self { target, to, solicited } = self;
        let Some(claim) = Claim::of(cx, target) else { return };
        let Some(source) = (if claim == Claim::Shared { cx.source } else { Some(target) }) else {
            return;
        };
        // An announcement to routers must not displace an entry that they have (RFC 9131 §6.1.2).
        let overrides = claim == Claim::Sole && to != ALL_ROUTERS;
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

/// The advertisements that wait for their time, each with how often it is still to be sent.
#[derive(Default)]
pub(crate) struct NaSender {
    pending: TimerQueue<Answer, u8>,
}

impl NaSender {
    /// Answers after a random time, so that the several holders of an address do not collide.
    /// In a flood it answers at once, or a real asker would get no answer.
    pub(super) fn answer_later(&mut self, cx: &mut Context, answer: Answer) {
        if self.pending.len() >= MAX_DELAYED_ANSWERS {
            cx.count(Event::AnswersHurried);
            answer.send(cx, None);
        } else if !self.pending.contains(&answer) {
            self.pending.insert(answer, cx.within(MAX_ANYCAST_DELAY_TIME), 1);
        }
    }

    /// Tells all nodes the MAC and the Router flag of each address (§7.2.6).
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

    /// Tells the routers of a host's new global address (RFC 9131 §6.1.2).
    pub fn announce_new(&mut self, cx: &mut Context, target: Ipv6Addr) {
        if !cx.is_router() && !target.is_unicast_link_local() {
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
