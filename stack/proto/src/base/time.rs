//! Time as the protocols see it: a number that the caller supplies.

use std::{
    fmt,
    ops::{Add, AddAssign, Sub},
    time::Duration,
};

/// A point in time, counted from the start of the caller's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Instant(u64);

impl Instant {
    /// The start of the clock.
    pub const START: Self = Self(0);
    /// Later than any real time. It is the deadline of something that never expires.
    pub const NEVER: Self = Self(u64::MAX);

    /// Returns the time `nanos` nanoseconds after the start of the clock.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Returns the nanoseconds since the start of the clock.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// Returns the lifetime that remains at `now`, if it ends at this time.
    pub fn left_at(self, now: Self) -> Lifetime {
        if self == Self::NEVER {
            return Lifetime::FOREVER;
        }
        let seconds = u32::try_from((self - now).as_secs());
        Lifetime(seconds.unwrap_or(u32::MAX - 1))
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

impl Add<Lifetime> for Instant {
    type Output = Self;

    fn add(self, lifetime: Lifetime) -> Self {
        lifetime.duration().map_or(Self::NEVER, |duration| self + duration)
    }
}

/// Returns the time since `earlier`, or zero if `earlier` is later.
impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A lifetime as Neighbor Discovery carries it: whole seconds, with all ones for "forever".
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lifetime(pub u32);

impl Lifetime {
    /// A lifetime that has already ended.
    pub const ZERO: Self = Self(0);
    /// An infinite lifetime.
    pub const FOREVER: Self = Self(u32::MAX);

    /// Returns the lifetime as a duration, or `None` if it is infinite.
    pub fn duration(self) -> Option<Duration> {
        self.seconds().map(Duration::from_secs)
    }

    /// Returns the lifetime in seconds, or `None` if it is infinite.
    pub fn seconds(self) -> Option<u64> {
        (self != Self::FOREVER).then_some(self.0.into())
    }
}

impl fmt::Display for Lifetime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.seconds() {
            Some(seconds) => write!(f, "{seconds}s"),
            None => f.write_str("forever"),
        }
    }
}
