//! Frames are conserved: the check that every node goes through when a test stops it.

use std::io;
use std::sync::{Mutex, Once};
use std::thread;

use anyhow::{Result, ensure};

/// How a node's last line in the log begins to give its counts.
const SUMMARY: &str = "frames received: ";

/// Checks the log of nodes that have stopped: each frame was back in its pool, and what was
/// received equals what was forwarded, delivered, dropped or still queued. Says of how many nodes.
pub fn check_books(log: &str) -> Result<usize> {
    ensure!(!log.contains("bug in sixhop"), "sixhop has found fault with itself:\n{log}");
    let summaries: Vec<_> = log.lines().filter_map(|line| line.split_once(SUMMARY)).collect();
    for (_, summary) in &summaries {
        let numbers = summary.split(|c: char| !c.is_ascii_digit()).flat_map(str::parse);
        let numbers: Vec<u64> = numbers.take(5).collect();
        let adds_up = matches!(numbers[..], [received, a, b, c, d] if received == a + b + c + d);
        ensure!(adds_up, "frames were lost from the books: {SUMMARY}{summary}");
    }
    Ok(summaries.len())
}

static LOG: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// Makes the check for the nodes in this process, when it is dropped after one of them.
pub struct Auditor(());

impl Auditor {
    /// From now on the library's log is kept.
    pub fn start() -> Self {
        static LISTENING: Once = Once::new();
        LISTENING.call_once(|| _ = tracing_subscriber::fmt().with_writer(|| Log).try_init());
        Self(())
    }
}

impl Drop for Auditor {
    fn drop(&mut self) {
        let log = String::from_utf8_lossy(&std::mem::take(&mut *LOG.lock().unwrap())).into_owned();
        if !thread::panicking() {
            check_books(&log).unwrap();
        }
    }
}

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        LOG.lock().unwrap().write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_frame_too_few_in_the_books_or_in_a_pool_is_noticed() {
        let line = |received| {
            format!(
                "INFO stopped; {SUMMARY}{received}, forwarded: 4, delivered: 3, dropped: 2, queued: 1"
            )
        };
        assert_eq!(check_books(&line(10)).unwrap(), 1);
        assert!(check_books(&line(11)).is_err());
        assert!(check_books("WARN worker 0 lost 1 frames, which is a bug in sixhop").is_err());
    }
}
