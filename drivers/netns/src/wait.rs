//! Waiting for a condition, with a deadline.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// The timeout for anything that should be quick. It is long enough for a heavily loaded system.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Calls `probe` until it returns a value or an error. `what` completes the phrase "waiting for
/// ...".
pub fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = probe()? {
            return Ok(value);
        }
        if start.elapsed() >= limit {
            bail!("gave up waiting for {what} after {limit:?}");
        }
        sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
}

/// Calls `holds` until it returns true or an error.
pub fn wait_until(
    what: &str,
    limit: Duration,
    mut holds: impl FnMut() -> Result<bool>,
) -> Result<()> {
    wait_for(what, limit, || Ok(holds()?.then_some(())))
}
