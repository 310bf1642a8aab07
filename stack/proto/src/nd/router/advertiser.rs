//! The timing of Router Advertisements (RFC 4861 §6.2.4 to §6.2.6, §6.2.8).

use std::{net::Ipv6Addr, time::Duration};

use rand::Rng;

use super::content::{Content, Purpose};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
        token_bucket::TokenBucket,
    },
    link::Context,
    wire::{Prefix, address::ALL_NODES, nd::RouterAdvertisement, nd_option::NdOption},
};

const MAX_INITIAL_RTR_ADVERT_INTERVAL: Duration = Duration::from_secs(16);
const MAX_INITIAL_RTR_ADVERTISEMENTS: u8 = 3;
const MAX_FINAL_RTR_ADVERTISEMENTS: u8 = 3;
const MIN_DELAY_BETWEEN_RAS: Duration = Duration::from_secs(3);
const MAX_RA_DELAY_TIME: Duration = Duration::from_millis(500);
/// When more hosts than this wait for an answer, one multicast advertisement answers the rest.
const MAX_UNICAST_ANSWERS: usize = 64;
/// The most advertisements of other routers that are checked for consistency per second.
const COMPARISON_RATE: u32 = 20;

/// Schedules and sends one interface's Router Advertisements.
pub(crate) struct Advertiser {
    /// This is kept after the interface has stopped advertising, for the final advertisements.
    content: Option<Content>,
    active: Option<Active>,
    /// The source addresses from which final advertisements are due, each with the purpose and the
    /// number still to be sent.
    final_advertisements: TimerQueue<Ipv6Addr, (Purpose, u8)>,
    /// The node is stopping, and will not advertise again.
    stopped: bool,
    comparisons: TokenBucket,
}

/// The state of an advertising interface (§6.2.2).
struct Active {
    source: Ipv6Addr,
    next_multicast: Instant,
    last_multicast: Option<Instant>,
    /// Whether `next_multicast` already answers a solicitation.
    solicited: bool,
    initial_left: u8,
    answers: TimerQueue<Ipv6Addr>,
}

impl Active {
    /// Returns the earliest time at which the rate limit allows another multicast advertisement.
    fn earliest(&self, now: Instant) -> Instant {
        self.last_multicast.map_or(now, |last| now.max(last + MIN_DELAY_BETWEEN_RAS))
    }
}

impl Advertiser {
    pub fn new() -> Self {
        Self {
            content: None,
            active: None,
            final_advertisements: TimerQueue::default(),
            stopped: false,
            comparisons: TokenBucket::new(COMPARISON_RATE, COMPARISON_RATE),
        }
    }

    pub fn is_advertising(&self) -> bool {
        self.active.is_some()
    }

    /// Starts or stops advertising, or changes the source address, to match the interface's state.
    /// `connected` are the prefixes of the interface's addresses.
    pub fn update(&mut self, cx: &mut Context, connected: Vec<Prefix>) {
        if let Some(config) = &cx.config.advertise {
            let content = self.content.get_or_insert_with(|| Content::new(config));
            if content.update(cx, config, &connected) {
                self.restart_initial_advertisements(cx);
            }
        }
        if !cx.up {
            self.active = None;
            return self.final_advertisements.clear();
        }
        let advertises = cx.is_router() && cx.config.advertise.is_some() && !self.stopped;
        let source = cx.link_local.filter(|_| advertises);
        if source == self.active.as_ref().map(|active| active.source) {
            return;
        }
        let old = self.active.take();
        if let Some(source) = source {
            self.final_advertisements.remove(&source);
            self.active = Some(Active {
                source,
                next_multicast: cx.now,
                last_multicast: None,
                solicited: false,
                initial_left: MAX_INITIAL_RTR_ADVERTISEMENTS,
                answers: TimerQueue::default(),
            });
        }
        if let Some(old) = old {
            if !advertises {
                self.end_subnets();
            }
            let purpose = if source.is_some() { Purpose::Moved } else { Purpose::Final };
            self.final_advertisements.insert(
                old.source,
                cx.now,
                (purpose, MAX_FINAL_RTR_ADVERTISEMENTS),
            );
        }
    }

    /// Makes the final advertisement invalidate the delegated subnets. The interface will not
    /// advertise again, so it could not tell hosts of a later change.
    pub fn end_subnets(&mut self) {
        self.content.iter_mut().for_each(|content| content.delegation.end_subnets());
    }

    /// Returns the time before which only final advertisements are sent.
    fn silent_until(&self) -> Instant {
        self.content.as_ref().map_or(Instant::START, |it| it.delegation.silent_until())
    }

    /// Sends one final advertisement, and never advertises again.
    pub fn stop(&mut self, cx: &mut Context) {
        self.stopped = true;
        if let Some(active) = self.active.take() {
            self.send(cx, active.source, ALL_NODES, Purpose::Final);
        }
    }

    /// Sends the initial advertisements again, because their content has changed.
    pub fn restart_initial_advertisements(&mut self, cx: &mut Context) {
        if let Some(active) = &mut self.active {
            active.initial_left = MAX_INITIAL_RTR_ADVERTISEMENTS;
            active.next_multicast = active.next_multicast.min(active.earliest(cx.now));
        }
    }

    /// Schedules the answer to a Router Solicitation (§6.2.6). `host` is the sender, if a unicast
    /// answer can reach it.
    pub fn answer(&mut self, cx: &mut Context, host: Option<Ipv6Addr>) {
        let (Some(active), Some(config)) = (&mut self.active, &cx.config.advertise) else { return };
        let delay = cx.rng.random_range(Duration::ZERO..=MAX_RA_DELAY_TIME);
        match host.filter(|_| config.unicast_answers || config.unicast_only) {
            Some(host) if active.answers.contains(&host) => {}
            Some(host) if active.answers.len() < MAX_UNICAST_ANSWERS => {
                active.answers.insert(host, cx.now + delay, ());
            }
            // The delay counts from the first solicitation.
            _ if std::mem::replace(&mut active.solicited, true) => {}
            _ => active.next_multicast = active.next_multicast.min(active.earliest(cx.now) + delay),
        }
    }

    pub fn expire(&mut self, cx: &mut Context) {
        // The advertisement from a new address is sent before the final one from the old address,
        // so that hosts are never without a router.
        while let Some((source, destination)) = self.pop_due(cx) {
            self.send(cx, source, destination, Purpose::Regular);
        }
        while let Some((source, (purpose, times))) = self.final_advertisements.pop_due(cx.now) {
            self.send(cx, source, ALL_NODES, purpose);
            if times > 1 {
                self.final_advertisements.insert(
                    source,
                    cx.now + MIN_DELAY_BETWEEN_RAS,
                    (purpose, times - 1),
                );
            }
        }
    }

    /// Returns the source and the destination of an advertisement that is due.
    fn pop_due(&mut self, cx: &mut Context) -> Option<(Ipv6Addr, Ipv6Addr)> {
        if self.silent_until() > cx.now {
            return None;
        }
        let (active, config) = (self.active.as_mut()?, cx.config.advertise.as_ref()?);
        if active.next_multicast > cx.now {
            return active.answers.pop_due(cx.now).map(|(host, ())| (active.source, host));
        }
        let mut interval = cx.rng.random_range(config.min_interval..=config.max_interval);
        active.initial_left = active.initial_left.saturating_sub(1);
        if active.initial_left > 0 {
            interval = interval.min(MAX_INITIAL_RTR_ADVERT_INTERVAL);
        }
        active.next_multicast = cx.now + interval;
        active.last_multicast = Some(cx.now);
        active.solicited = false;
        Some((active.source, ALL_NODES))
    }

    fn send(&self, cx: &mut Context, source: Ipv6Addr, destination: Ipv6Addr, purpose: Purpose) {
        let Some(content) = &self.content else { return };
        if content.is_unicast_only() && destination.is_multicast() {
            return;
        }
        for message in content.messages(cx, purpose, destination) {
            cx.send_nd(source, destination, &message);
        }
    }

    /// Returns what this interface would advertise now, for comparison with another router's
    /// advertisement. Returns `None` if the interface does not advertise, or the rate limit is
    /// reached.
    pub fn for_comparison(&mut self, cx: &Context) -> Option<(RouterAdvertisement, Vec<NdOption>)> {
        let content = self.content.as_ref()?;
        (self.active.is_some() && self.comparisons.take(cx.now))
            .then(|| (content.header(Purpose::Regular), content.options(cx, Purpose::Regular)))
    }
}

impl Deadline for Advertiser {
    fn deadline(&self) -> Instant {
        let offers = self.active.as_ref().map(|it| it.next_multicast.min(it.answers.deadline()));
        self.final_advertisements
            .deadline()
            .min(offers.unwrap_or(Instant::NEVER).max(self.silent_until()))
    }
}
