//! Derives virtual time from time stamps, which may be out of order or come from a clock that was
//! set.

use std::time::Duration;

use super::report::CaptureWarning;

/// A step backward of up to this length means reordered frames. A longer one means that the clock
/// was set.
const MAX_REORDERING: Duration = Duration::from_secs(60);
const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// Running the host's timers for longer than this would take a noticeable time.
const MAX_ELAPSED: Duration = YEAR.saturating_mul(20);

#[derive(Default)]
pub struct Clock {
    /// The time stamp that corresponds to `elapsed`.
    latest: Option<Duration>,
    elapsed: Duration,
}

impl Clock {
    /// Returns the time since the first frame.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Advances to a frame's time stamp. If the clock cannot advance, returns the reason.
    pub fn advance(&mut self, stamp: Duration) -> Result<(), CaptureWarning> {
        let latest = self.latest.replace(stamp).unwrap_or(stamp);
        match stamp.checked_sub(latest) {
            None if latest - stamp <= MAX_REORDERING => {
                self.latest = Some(latest);
                Err(CaptureWarning::TimeWentBack)
            }
            None => Err(CaptureWarning::TimeWentBack),
            Some(step) if step > YEAR || self.elapsed + step > MAX_ELAPSED => {
                Err(CaptureWarning::TimeJumped)
            }
            Some(step) => {
                self.elapsed += step;
                Ok(())
            }
        }
    }
}
