//! Virtual time from time stamps, which may be out of order or come from a clock that was set.

use std::time::Duration;

use super::report::CaptureWarning;

/// A step back of up to this is frames out of order. A longer one is a clock that was set.
const MAX_REORDERING: Duration = Duration::from_secs(60);
const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// Running the host's timers for longer than this would take a noticeable time.
const LONGEST: Duration = YEAR.saturating_mul(20);

#[derive(Default)]
pub struct Clock {
    /// The stamp that stands for `elapsed`.
    latest: Option<Duration>,
    elapsed: Duration,
}

impl Clock {
    /// The time since the first frame.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Moves on to a frame's stamp, and says why if no time passes.
    pub fn advance(&mut self, stamp: Duration) -> Result<(), CaptureWarning> {
        let latest = self.latest.replace(stamp).unwrap_or(stamp);
        match stamp.checked_sub(latest) {
            None if latest - stamp <= MAX_REORDERING => {
                self.latest = Some(latest);
                Err(CaptureWarning::TimeWentBack)
            }
            None => Err(CaptureWarning::TimeWentBack),
            Some(step) if step > YEAR || self.elapsed + step > LONGEST => {
                Err(CaptureWarning::TimeJumped)
            }
            Some(step) => {
                self.elapsed += step;
                Ok(())
            }
        }
    }
}
