//! Time, as a number that the caller supplies.

use std::{ops::Add, time::Duration};

use crate::wire::INFINITY;

/// A point in time, in nanoseconds since the start of the caller's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub struct Instant(pub u64);

impl Instant {
    /// The end of an infinite lifetime, and the deadline of a timer that is not running.
    pub const NEVER: Self = Self(u64::MAX);

    /// Returns the end of a lifetime or a timer of `seconds` that starts at this time.
    pub(crate) fn after(self, seconds: u32) -> Self {
        if seconds == INFINITY { Self::NEVER } else { self + secs(seconds.into()) }
    }

    /// Returns the time since `earlier`, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        u64::try_from(u128::from(self.0) + duration.as_nanos()).map_or(Self::NEVER, Self)
    }
}

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
