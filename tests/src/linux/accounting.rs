//! Checks that a node has accounted for every frame. Every node that a test stops is checked.

use std::io;
use std::sync::Once;
use std::thread;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

/// The text that precedes the counters in a node's last log line.
const SUMMARY: &str = "frames received: ";

/// Checks the log of nodes that have stopped. Every frame buffer must be back in its pool, and the
/// frames received must equal those forwarded, delivered, dropped or still queued. Returns the
/// number of nodes that were checked.
pub fn check_accounting(log: &str) -> Result<usize> {
    ensure!(!log.contains("bug in sixhop"), "sixhop has reported a bug:\n{log}");
    let summaries: Vec<_> = log.lines().filter_map(|line| line.split_once(SUMMARY)).collect();
    for (_, summary) in &summaries {
        let numbers = summary.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
        let numbers: Vec<u64> = numbers.take(5).collect();
        let adds_up = matches!(numbers[..], [received, a, b, c, d] if received == a + b + c + d);
        ensure!(adds_up, "the counters do not balance: {SUMMARY}{summary}");
    }
    Ok(summaries.len())
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Checks the accounting of the nodes in this process when it is dropped. Drop it after the node.
pub struct AccountingCheck(());

impl AccountingCheck {
    /// Starts recording the library's log.
    pub fn start() -> Self {
        static LISTENING: Once = Once::new();
        LISTENING.call_once(|| _ = tracing_subscriber::fmt().with_writer(|| Log).try_init());
        Self(())
    }
}

impl Drop for AccountingCheck {
    fn drop(&mut self) {
        let log = String::from_utf8_lossy(&std::mem::take(&mut *LOG.lock())).into_owned();
        if !thread::panicking() {
            check_accounting(&log).unwrap();
        }
    }
}

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LOG.lock().write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_unaccounted_frame_fails_the_check() {
        let line = |received| {
            format!(
                "INFO stopped; {SUMMARY}{received}, forwarded: 4, delivered: 3, dropped: 2, queued: 1"
            )
        };
        assert_eq!(check_accounting(&line(10)).unwrap(), 1);
        assert!(check_accounting(&line(11)).is_err());
        assert!(check_accounting("WARN worker 0 lost 1 frames, which is a bug in sixhop").is_err());
    }
}
