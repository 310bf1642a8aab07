//! The Timestamps option and PAWS (RFC 7323 §3 to §5).

use std::{ops::Range, time::Duration};

use crate::base::{segment::Timestamp, time::Instant};

/// The period of the timestamp clock, in nanoseconds.
const TICK: u64 = 1_000_000;
/// An echo that is older than this many ticks is not believed.
const MAX_ECHO_AGE: u32 = 300_000;
/// After this long the peer's clock may have wrapped (RFC 7323 §5.5).
const RECENT_LIFETIME: Duration = Duration::from_secs(24 * 86_400);
/// The bytes that the option takes in each segment, with its padding.
pub const OPTION_LENGTH: u16 = 12;

/// Our timestamp clock, and the peer's timestamp that is to be echoed.
#[derive(Debug)]
pub struct Timestamps {
    offset: u32,
    /// TS.Recent, and when it was recorded.
    recent: Option<(u32, Instant)>,
}

impl Timestamps {
    pub fn new(offset: u32) -> Self {
        Self { offset, recent: None }
    }

    /// Returns the option for a segment that is sent at `now`.
    pub fn option(&self, now: Instant) -> Timestamp {
        let tsval = self.offset.wrapping_add((now.0 / TICK) as u32);
        Timestamp { tsval, tsecr: self.recent.map_or(0, |(value, _)| value) }
    }

    /// Returns how far the peer's `value` is ahead of TS.Recent, if that is still valid.
    pub fn lead(&self, now: Instant, value: u32) -> Option<i32> {
        let (recent, _) = self.recent.filter(|(_, at)| now - *at < RECENT_LIFETIME)?;
        Some(value.wrapping_sub(recent) as i32)
    }

    /// Records the peer's `value` as TS.Recent.
    pub fn record(&mut self, now: Instant, value: u32) {
        self.recent = Some((value, now));
    }

    /// Returns the tick of our clock that the peer has echoed.
    pub fn echoed_tick(&self, now: Instant, echo: u32) -> Option<Range<Instant>> {
        let age =
            Some(self.option(now).tsval.wrapping_sub(echo)).filter(|it| *it <= MAX_ECHO_AGE)?;
        let tick = (now.0 / TICK).checked_sub(age.into())?;
        Some(Instant(tick * TICK)..Instant((tick + 1) * TICK))
    }
}
