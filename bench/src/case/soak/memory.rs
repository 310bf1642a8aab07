//! Detects memory growth. The node runs in this process, whose other memory use is constant.

use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result};

use crate::measure::Spread;

/// In a shorter run the tables are still filling.
pub const SHORTEST_RUN: Duration = Duration::from_secs(60);
/// The growth that fragmentation in the allocator may cause: one and a half huge pages.
const MAX_GROWTH: f64 = 3e6;

pub fn resident_bytes() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
    Ok(line
        .context("/proc/self/status has no RssAnon")?
        .trim_end_matches("kB")
        .trim()
        .parse::<u64>()?
        * 1024)
}

/// The median resident memory in each quarter of a run. The first quarter is the warm-up.
pub struct Trend([f64; 4]);

impl Trend {
    pub fn of(samples: &[u64]) -> Self {
        Self([0, 1, 2, 3].map(|quarter| {
            let part =
                &samples[quarter * samples.len() / 4..=((quarter + 1) * samples.len() - 1) / 4];
            Spread::of(part.iter().map(|&bytes| bytes as f64)).median
        }))
    }

    pub fn is_flat(&self) -> bool {
        self.0[3] - self.0[1] <= MAX_GROWTH
    }
}

impl fmt::Display for Trend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = self.0.map(|bytes| bytes / 1e6);
        write!(f, "{a:.1}, {b:.1}, {c:.1} and {d:.1} MB resident in the four quarters")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_leak_is_distinguished_from_a_warm_up_and_from_spikes() {
        let run =
            |bytes: fn(u64) -> u64| Trend::of(&Vec::from_iter((0..2400).map(bytes))).is_flat();
        assert!(run(|round| 100_000 * round.min(500) + u64::from(round % 8 == 0) * 50_000_000));
        assert!(!run(|round| 50_000_000 + 4000 * round));
    }
}
