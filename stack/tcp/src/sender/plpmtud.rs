//! Packetization Layer Path MTU Discovery (RFC 4821), for paths that drop Packet Too Big.
//!
//! A connection trusts the IP layer's path MTU until full-sized segments time out repeatedly. It
//! then falls back to the minimum MTU and probes upward. All sizes here are segment sizes.

use std::time::Duration;

use crate::base::{
    sequence::{Span, overlap},
    time::Instant,
};

/// The search ends when its bounds are this close.
const PRECISION: u16 = 8;
/// How long a finished search is trusted (RFC 4821 §7.3).
const RAISE_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Debug)]
struct Search {
    /// search_low, which is also the size in use.
    low: u16,
    /// search_high.
    high: u16,
    /// The probe in flight.
    probe: Option<Span>,
    next_probe_at: Instant,
    /// The slow start threshold before the timeouts, until a probe shows what caused them.
    prior_threshold: Option<u64>,
}

/// The segment size that a path carries.
#[derive(Debug)]
pub struct Plpmtud {
    /// The size that fits the minimum MTU.
    base: u16,
    /// The size that the peer's MSS and the IP layer's path MTU allow.
    ceiling: u16,
    search: Option<Box<Search>>,
}

impl Plpmtud {
    pub fn new(base: u16, ceiling: u16) -> Self {
        Self { base, ceiling, search: None }
    }

    pub fn segment_size(&self) -> u16 {
        self.search.as_ref().map_or(self.ceiling, |search| search.low)
    }

    pub fn set_ceiling(&mut self, ceiling: u16) {
        self.ceiling = ceiling;
        self.search.take_if(|search| search.low >= ceiling);
        if let Some(search) = &mut self.search {
            search.high = search.high.min(ceiling);
            search.probe.take_if(|probe| probe.end - probe.start > ceiling.into());
        }
    }

    /// Falls back to the minimum MTU after repeated timeouts of a segment of `size` bytes
    /// (RFC 4821 §7.7). Returns false if that segment already fits the minimum.
    pub fn on_black_hole(&mut self, now: Instant, size: u16, prior_threshold: u64) -> bool {
        let (low, high, prior_threshold) = (self.base, self.ceiling, Some(prior_threshold));
        let is_suspect = size > low && self.segment_size() > low;
        if is_suspect {
            let search = Search { low, high, probe: None, next_probe_at: now, prior_threshold };
            self.search = Some(Box::new(search));
        }
        is_suspect
    }

    /// Returns the size of the probe that is due, if any.
    pub fn probe_size(&mut self, now: Instant) -> Option<u16> {
        let search =
            self.search.as_mut().filter(|it| it.probe.is_none() && it.next_probe_at <= now)?;
        if search.high - search.low < PRECISION {
            search.high = self.ceiling;
        }
        // The full size comes first, because an outage looks like a black hole.
        let is_first = search.high == self.ceiling;
        Some(if is_first { search.high } else { search.low.midpoint(search.high) })
    }

    pub fn on_probe(&mut self, span: &Span) {
        if let Some(search) = &mut self.search {
            search.probe = Some(span.clone());
        }
    }

    /// Takes data that has been acknowledged, which may be the probe (RFC 4821 §7.6.1).
    pub fn on_delivered(&mut self, now: Instant, span: &Span) {
        if let Some(search) = &mut self.search
            && let Some(probe) = search.probe.take_if(|probe| overlap(probe, span))
        {
            search.low = (probe.end - probe.start) as u16;
            search.pause(now, Duration::ZERO);
            self.set_ceiling(self.ceiling);
        }
    }

    /// Returns whether `lost` is exactly the probe, whose loss is no sign of congestion. The next
    /// probe then waits for `pause` (RFC 4821 §7.6.2).
    pub fn on_loss(&mut self, now: Instant, lost: &Span, pause: Duration) -> bool {
        let Some(search) = &mut self.search else { return false };
        let failed = search.probe.take_if(|probe| probe == lost).is_some();
        if failed {
            search.high = (lost.end - lost.start) as u16 - 1;
            search.pause(now, pause);
        }
        failed
    }

    /// Abandons a probe that is retransmitted without a verdict (RFC 4821 §7.6.3 and §7.6.4).
    pub fn on_retransmit(&mut self, now: Instant, span: &Span, pause: Duration) {
        if let Some(search) = &mut self.search
            && search.probe.take_if(|probe| overlap(probe, span)).is_some()
        {
            search.next_probe_at = now + pause;
        }
    }

    /// Returns the slow start threshold from before the black hole, once.
    pub fn take_prior_threshold(&mut self) -> Option<u64> {
        self.search.as_mut()?.prior_threshold.take()
    }
}

impl Search {
    fn pause(&mut self, now: Instant, pause: Duration) {
        let has_converged = self.high - self.low < PRECISION;
        self.next_probe_at = now + if has_converged { RAISE_INTERVAL } else { pause };
    }
}
