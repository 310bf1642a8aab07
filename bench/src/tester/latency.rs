//! Measures the time from sending each frame to receiving it again.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Link, Observer, Pace, Tester};
use crate::traffic::DESTINATIONS;

struct Times {
    sent: Vec<Instant>,
    /// The samples in microseconds. Allocated in advance, so that no page fault delays a frame.
    taken: Vec<f32>,
    count: usize,
}

impl Observer for Times {
    fn sending(&mut self, indices: Range<usize>) {
        self.sent[indices].fill(Instant::now());
    }

    fn arrived(&mut self, index: usize) {
        if let Some(taken) = self.taken.get_mut(self.count) {
            *taken = self.sent[index].elapsed().as_secs_f32() * 1e6;
            self.count += 1;
        }
    }
}

/// Returns the median and the 99th percentile in microseconds, at a constant rate of `mpps`.
pub fn measure(tester: &mut Tester<impl Link>, mpps: f64, duration: Duration) -> Result<[f64; 2]> {
    const MAX_SAMPLES: usize = 1 << 24;
    let samples = MAX_SAMPLES.min((mpps * 1e6 * duration.as_secs_f64()) as usize);
    let mut times =
        Times { sent: vec![Instant::now(); DESTINATIONS], taken: vec![1.0; samples], count: 0 };
    tester.run_checked(Pace::Steady(mpps * 1e6), duration, &mut times)?;
    ensure!(times.count > 0, "no frame came back");
    let taken = &mut times.taken[..times.count];
    Ok([50, 99].map(|percent| {
        f64::from(*taken.select_nth_unstable_by(times.count * percent / 100, f32::total_cmp).1)
    }))
}
