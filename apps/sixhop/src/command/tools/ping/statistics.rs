//! The statistics of `ping`.

use std::time::{Duration, Instant};

use serde::Serialize;

use crate::command::tools::milliseconds;
use crate::protocol::tool::{Echo, Outcome};

pub struct Statistics {
    pub transmitted: u64,
    pub received: u64,
    pub duplicates: u64,
    pub damaged: u64,
    pub errors: u64,
    /// The time from the first request to the last.
    pub span: Duration,
    started: Instant,
    /// Whether each sequence number has been answered.
    answered: Vec<bool>,
    fastest: Duration,
    slowest: Duration,
    /// The sum of the round-trip times in milliseconds, and the sum of their squares.
    sums: (f64, f64),
}

/// The round-trip times in milliseconds.
#[derive(Debug, PartialEq, Serialize)]
pub struct RoundTrips {
    pub min: f64,
    pub avg: f64,
    pub max: f64,
    pub mdev: f64,
}

impl Statistics {
    pub fn new() -> Self {
        Self {
            transmitted: 0,
            received: 0,
            duplicates: 0,
            damaged: 0,
            errors: 0,
            span: Duration::ZERO,
            started: Instant::now(),
            answered: vec![false; 1 << 16],
            fastest: Duration::MAX,
            slowest: Duration::ZERO,
            sums: (0.0, 0.0),
        }
    }

    /// Counts a request, and returns its sequence number.
    pub fn count_request(&mut self) -> u16 {
        self.transmitted += 1;
        self.span = self.started.elapsed();
        let sequence = self.transmitted as u16;
        self.answered[usize::from(sequence)] = false;
        sequence
    }

    /// Counts a reply or an error, and returns whether it is a duplicate.
    pub fn count_answer(&mut self, echo: &Echo) -> bool {
        let Outcome::Reply { intact, .. } = echo.outcome else {
            self.errors += 1;
            return false;
        };
        let is_duplicate = std::mem::replace(&mut self.answered[usize::from(echo.sequence)], true);
        *(if is_duplicate { &mut self.duplicates } else { &mut self.received }) += 1;
        self.damaged += u64::from(!intact);
        self.fastest = self.fastest.min(echo.round_trip);
        self.slowest = self.slowest.max(echo.round_trip);
        let time = milliseconds(echo.round_trip);
        self.sums = (self.sums.0 + time, self.sums.1 + time * time);
        is_duplicate
    }

    pub fn slowest(&self) -> Option<Duration> {
        (self.received > 0).then_some(self.slowest)
    }

    /// Returns the loss, rounded to four decimal places.
    pub fn loss_percent(&self) -> f64 {
        let lost = self.transmitted.saturating_sub(self.received) as f64;
        (1e6 * lost / self.transmitted.max(1) as f64).round() / 1e4
    }

    pub fn round_trips(&self) -> Option<RoundTrips> {
        let replies = (self.received + self.duplicates) as f64;
        let mean = self.sums.0 / replies;
        let variance = (self.sums.1 / replies - mean * mean).max(0.0);
        let [avg, mdev] = [mean, variance.sqrt()].map(|time| (time * 1e3).round() / 1e3);
        let (min, max) = (milliseconds(self.fastest), milliseconds(self.slowest()?));
        Some(RoundTrips { min, avg, max, mdev })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::tool::ScopedAddress;

    fn reply(sequence: u16, milliseconds: u64) -> Echo {
        let outcome = Outcome::Reply { size: 56, hop_limit: 64, intact: true };
        Echo {
            sequence,
            from: ScopedAddress::ANY,
            round_trip: Duration::from_millis(milliseconds),
            outcome,
        }
    }

    #[test]
    fn a_duplicate_counts_in_the_times_but_not_against_the_loss() {
        let mut statistics = Statistics::new();
        assert_eq!([(); 3].map(|()| statistics.count_request()), [1, 2, 3]);
        assert_eq!([1, 5].map(|time| statistics.count_answer(&reply(1, time))), [false, true]);
        assert_eq!(statistics.loss_percent(), 66.6667);
        let times = RoundTrips { min: 1.0, avg: 3.0, max: 5.0, mdev: 2.0 };
        assert_eq!(statistics.round_trips(), Some(times));
    }

    #[test]
    fn sequence_numbers_wrap_around() {
        let mut statistics = Statistics::new();
        for _ in 0..70_000 {
            let sequence = statistics.count_request();
            assert!(!statistics.count_answer(&reply(sequence, 1)));
        }
    }
}
