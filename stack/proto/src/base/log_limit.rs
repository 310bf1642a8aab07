//! A rate limit for log lines that keeps the number of suppressed lines and the latest one.

use std::{
    fmt::{self, Write},
    time::Duration,
};

use super::{time::Instant, token_bucket::TokenBucket};

/// Lets a burst of lines through, and then one line per period. That line is the newest, with the
/// number of lines that were suppressed, so the log always ends with the current state.
#[derive(Debug)]
pub struct LogLimit {
    bucket: TokenBucket,
    newest: String,
    /// The number of suppressed lines. Only the `newest` is kept.
    held: u64,
}

impl LogLimit {
    /// Returns a limit whose whole `burst` is available.
    pub fn new(burst: u32, period: Duration) -> Self {
        Self { bucket: TokenBucket::one_every(period, burst), newest: String::new(), held: 0 }
    }

    /// Returns the line to write now, or `None` if `text` is held back.
    pub fn offer(&mut self, now: Instant, text: fmt::Arguments<'_>) -> Option<String> {
        self.newest.clear();
        _ = self.newest.write_fmt(text);
        self.held += 1;
        self.release(now)
    }

    /// Returns the line that was held back, if the limit now allows it.
    pub fn release(&mut self, now: Instant) -> Option<String> {
        (self.held > 0 && self.bucket.take(now)).then(|| self.flush())?
    }

    /// Returns the line that was held back, regardless of the limit.
    pub fn flush(&mut self) -> Option<String> {
        let text = std::mem::take(&mut self.newest);
        match std::mem::take(&mut self.held) {
            0 => None,
            1 => Some(text),
            2 => Some(format!("{text} (1 earlier line was left out)")),
            held => Some(format!("{text} ({} earlier lines were left out)", held - 1)),
        }
    }

    /// Returns when [`Self::release`] will next return a line.
    pub fn deadline(&self) -> Instant {
        if self.held > 0 { self.bucket.next_token() } else { Instant::NEVER }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_becomes_a_burst_and_then_its_newest_line_with_a_count() {
        let at = |seconds| Instant::START + Duration::from_secs(seconds);
        let mut limit = LogLimit::new(2, Duration::from_secs(5));
        let passed: Vec<_> =
            (1..=1000).filter_map(|n| limit.offer(at(100), format_args!("line {n}"))).collect();
        assert_eq!(passed, ["line 1", "line 2"]);
        assert_eq!((limit.deadline(), limit.release(at(104))), (at(105), None));
        assert_eq!(limit.release(at(105)).unwrap(), "line 1000 (997 earlier lines were left out)");
        assert_eq!((limit.deadline(), limit.flush()), (Instant::NEVER, None));
    }
}
