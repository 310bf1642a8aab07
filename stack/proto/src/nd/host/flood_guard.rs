//! Tells real routers from a flood of forged advertisements: a real one answers a solicitation.
//!
//! When advertisements overflow one of its lists, a host becomes wary. Those who have filled the
//! lists and have never answered become suspects, and are forgotten unless they answer now. While
//! it is wary, an advertisement from a stranger is held back until its sender has answered.

use std::{net::Ipv6Addr, time::Duration};

use crate::{
    base::{
        fair_limiter::FairRateLimiter,
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
        token_bucket::TokenBucket,
    },
    counters::DropReason,
    link::Context,
    nd::{Received, address_resolution},
    wire::Mac,
};

/// How long a host stays wary after the last overflow or stranger.
const ACTIVE_FOR: Duration = Duration::from_secs(60);
/// The wait for an answer. It is not RetransTimer, which the flood may have set.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const TRIES: u8 = 3;
/// The advertisements that are held back. The oldest makes room.
const MAX_HELD: usize = 256;
const MAX_HELD_BYTES: usize = 2048;
/// The strangers that are asked in a second for an advertisement that every host has heard.
const QUESTION_RATE: u32 = 20;

/// Those whose advertisements were taken and who have yet to answer, each with its MAC if that is
/// known, and how often it has been asked.
#[derive(Default)]
pub(super) struct UnconfirmedRouters(TimerQueue<Ipv6Addr, (Option<Mac>, u8)>);

impl UnconfirmedRouters {
    pub fn contains(&self, address: Ipv6Addr) -> bool {
        self.0.contains(&address)
    }
}

pub(super) struct RaFloodGuard {
    active_until: Instant,
    pub unconfirmed: UnconfirmedRouters,
    held: TimerQueue<Ipv6Addr, Received>,
    questions: TokenBucket,
    fair_limiter: FairRateLimiter,
}

impl Default for RaFloodGuard {
    fn default() -> Self {
        Self {
            active_until: Instant::START,
            unconfirmed: UnconfirmedRouters::default(),
            held: TimerQueue::default(),
            questions: TokenBucket::new(QUESTION_RATE, QUESTION_RATE),
            fair_limiter: FairRateLimiter::new(QUESTION_RATE, QUESTION_RATE),
        }
    }
}

impl RaFloodGuard {
    pub fn is_active(&self, now: Instant) -> bool {
        self.active_until > now
    }

    pub fn activate(&mut self, now: Instant) {
        self.active_until = now + ACTIVE_FOR;
    }

    pub fn suspect(&mut self, now: Instant, address: Ipv6Addr, mac: Option<Mac>) {
        self.unconfirmed.0.insert(address, now, (mac, 0));
    }

    /// Keeps a stranger's advertisement and solicits the stranger, if the rate limit allows.
    pub fn hold(&mut self, cx: &mut Context, received: &Received) -> Result<(), DropReason> {
        self.activate(cx.now);
        let (router, mac) = (received.source, received.message.source_mac());
        // A unicast question for a unicast advertisement multiplies nothing.
        let is_private = mac.is_some() && !received.destination.is_multicast();
        let may_ask = cx.source.is_some()
            && !self.held.contains(&router)
            && (is_private
                || self.questions.take(cx.now)
                || self.fair_limiter.admits(cx.now, &mut cx.rng, router, router))
            && received.message.emit().len() <= MAX_HELD_BYTES;
        if !may_ask {
            return Err(DropReason::NdUnprovenRouter);
        }
        self.held.insert_within(MAX_HELD, router, cx.now + ANSWER_TIMEOUT, received.clone());
        address_resolution::solicit(cx, router, None, mac);
        Ok(())
    }

    pub fn awaits(&self, address: Ipv6Addr) -> bool {
        self.unconfirmed.contains(address) || self.held.contains(&address)
    }

    /// Notes an answer from `address`, and gives its advertisement if one was held back.
    pub fn clear(&mut self, address: Ipv6Addr) -> Option<Received> {
        self.unconfirmed.0.remove(&address);
        self.held.remove(&address)
    }

    /// Asks the suspects that are due, and gives those that have not answered.
    pub fn expire(&mut self, cx: &mut Context) -> Vec<Ipv6Addr> {
        while self.held.pop_due(cx.now).is_some() {}
        let mut silent = Vec::new();
        while let Some((address, (mac, tries))) = self.unconfirmed.0.pop_due(cx.now) {
            if !cx.up || (cx.source.is_none() && !self.is_active(cx.now)) {
                // It cannot be asked. The next overflow begins afresh.
                self.active_until = Instant::START;
            } else if tries == TRIES {
                silent.push(address);
            } else {
                address_resolution::solicit(cx, address, None, mac);
                let tries = tries + u8::from(cx.source.is_some());
                self.unconfirmed.0.insert(address, cx.now + ANSWER_TIMEOUT, (mac, tries));
            }
        }
        silent
    }
}

impl Deadline for RaFloodGuard {
    fn deadline(&self) -> Instant {
        self.unconfirmed.0.deadline().min(self.held.deadline())
    }
}
