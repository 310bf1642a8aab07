//! Protection against floods of forged Router Advertisements. It relies on the fact that a real
//! router answers a Neighbor Solicitation.
//!
//! The protection becomes active when advertisements overflow one of the host's lists. Every router
//! in the lists that has never answered is then probed, and is forgotten unless it answers. While
//! the protection is active, an advertisement from an unknown router is held back until that router
//! has answered a probe.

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

/// How long the protection stays active after the last overflow or unknown router.
const ACTIVE_FOR: Duration = Duration::from_secs(60);
/// How long to wait for the answer to a probe. RetransTimer is not used, because the flood may have
/// set it.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const TRIES: u8 = 3;
/// The most advertisements that are held back. Beyond that, the oldest is evicted.
const MAX_HELD: usize = 256;
const MAX_HELD_BYTES: usize = 2048;
/// The most probes per second that multicast advertisements from unknown routers may cause. Every
/// host on the link receives those, so their probes add up.
const PROBE_RATE: u32 = 20;

/// The routers whose advertisements were accepted and that have not yet answered a probe. Each has
/// its MAC address, if known, and the number of probes sent.
#[derive(Default)]
pub(super) struct UnconfirmedRouters(TimerQueue<Ipv6Addr, (Option<Mac>, u8)>);

impl UnconfirmedRouters {
    pub fn contains(&self, address: Ipv6Addr) -> bool {
        self.0.contains(&address)
    }
}

/// One interface's protection against floods of Router Advertisements.
pub(super) struct RaFloodGuard {
    active_until: Instant,
    pub unconfirmed: UnconfirmedRouters,
    held: TimerQueue<Ipv6Addr, Received>,
    probes: TokenBucket,
    fair_limiter: FairRateLimiter,
}

impl Default for RaFloodGuard {
    fn default() -> Self {
        Self {
            active_until: Instant::START,
            unconfirmed: UnconfirmedRouters::default(),
            held: TimerQueue::default(),
            probes: TokenBucket::new(PROBE_RATE, PROBE_RATE),
            fair_limiter: FairRateLimiter::new(PROBE_RATE, PROBE_RATE),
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

    pub fn add_unconfirmed(&mut self, now: Instant, address: Ipv6Addr, mac: Option<Mac>) {
        self.unconfirmed.0.insert(address, now, (mac, 0));
    }

    /// Holds back an unknown router's advertisement and probes that router, if the rate limit
    /// allows.
    pub fn hold(&mut self, cx: &mut Context, received: &Received) -> Result<(), DropReason> {
        self.activate(cx.now);
        let (router, mac) = (received.source, received.message.source_mac());
        // A unicast probe in response to a unicast advertisement does not amplify the flood, so it
        // is not limited.
        let is_unicast = mac.is_some() && !received.destination.is_multicast();
        let may_probe = cx.source.is_some()
            && !self.held.contains(&router)
            && (is_unicast
                || self.probes.take(cx.now)
                || self.fair_limiter.admits(cx.now, &mut cx.rng, router, router))
            && received.message.emit().len() <= MAX_HELD_BYTES;
        if !may_probe {
            return Err(DropReason::NdUnprovenRouter);
        }
        self.held.insert_within(MAX_HELD, router, cx.now + ANSWER_TIMEOUT, received.clone());
        address_resolution::solicit(cx, router, None, mac);
        Ok(())
    }

    pub fn awaits(&self, address: Ipv6Addr) -> bool {
        self.unconfirmed.contains(address) || self.held.contains(&address)
    }

    /// Records an answer from `address`, and returns its advertisement if one was held back.
    pub fn clear(&mut self, address: Ipv6Addr) -> Option<Received> {
        self.unconfirmed.0.remove(&address);
        self.held.remove(&address)
    }

    /// Probes the unconfirmed routers that are due, and returns those that have answered none of
    /// their probes.
    pub fn expire(&mut self, cx: &mut Context) -> Vec<Ipv6Addr> {
        while self.held.pop_due(cx.now).is_some() {}
        let mut silent = Vec::new();
        while let Some((address, (mac, tries))) = self.unconfirmed.0.pop_due(cx.now) {
            if !cx.up || (cx.source.is_none() && !self.is_active(cx.now)) {
                // The router cannot be probed now. The next overflow starts the protection again.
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
