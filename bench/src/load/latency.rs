//! The time from sending each frame to seeing it again.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{Link, Pace, Tester, Watcher};
use crate::traffic::DESTINATIONS;

struct Times {
    sent: Vec<Instant>,
    /// In microseconds. It has its full size from the start, so that no page fault delays a frame.
    taken: Vec<f32>,
    count: usize,
}

impl Watcher for Times {
    fn sending(&mut self, places: Range<usize>) {
        self.sent[places].fill(Instant::now());
    }

    fn arrived(&mut self, place: usize) {
        if let Some(taken) = self.taken.get_mut(self.count) {
            *taken = self.sent[place].elapsed().as_secs_f32() * 1e6;
            self.count += 1;
        }
    }
}

/// The median and the 99th percentile, in microseconds, at a steady `mpps`.
pub fn measure(tester: &mut Tester<impl Link>, mpps: f64, duration: Duration) -> Result<[f64; 2]> {
    const MOST_SAMPLES: usize = 1 << 24;
    let samples = MOST_SAMPLES.min((mpps * 1e6 * duration.as_secs_f64()) as usize);
    let mut times =
        Times { sent: vec![Instant::now(); DESTINATIONS], taken: vec![1.0; samples], count: 0 };
    tester.run_checked(Pace::Steady(mpps * 1e6), duration, &mut times)?;
    ensure!(times.count > 0, "no frame came back");
    let taken = &mut times.taken[..times.count];
    Ok([50, 99].map(|percent| {
        f64::from(*taken.select_nth_unstable_by(times.count * percent / 100, f32::total_cmp).1)
    }))
}
