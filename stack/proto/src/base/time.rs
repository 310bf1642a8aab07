//! Time as the engine sees it: a number that the caller supplies.

use std::{
    fmt,
    ops::{Add, AddAssign, Sub},
    time::Duration,
};

/// A moment, counted from whenever the caller's clock began.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Instant(u64);

impl Instant {
    /// The clock's beginning.
    pub const START: Self = Self(0);
    /// Later than every real moment: the deadline of something that does not expire.
    pub const NEVER: Self = Self(u64::MAX);

    /// The moment `nanos` nanoseconds after the clock's beginning.
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the clock's beginning.
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// What is left at `now` of a lifetime that ends at this moment.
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

/// The time from `earlier` to this moment, or zero if it is not earlier.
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
    /// Over at once.
    pub const ZERO: Self = Self(0);
    /// Never over.
    pub const FOREVER: Self = Self(u32::MAX);

    /// Its length, or `None` for forever.
    pub fn duration(self) -> Option<Duration> {
        self.seconds().map(Duration::from_secs)
    }

    /// Its length in seconds, or `None` for forever.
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
