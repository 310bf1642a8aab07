//! Pings that tolerate any delay but no loss, so that a loaded system cannot make them fail.

use std::fmt::Display;

use anyhow::{Result, ensure};
use sixhop_netns::{Namespace, PATIENCE, Process, Signal, wait_until};

/// Runs `ping ARGUMENTS` and returns its output. The first three requests must be answered.
pub fn ping(from: &Namespace, arguments: impl Display) -> Result<String> {
    // With a deadline, ping goes on until it has three replies, however late they are.
    let output = from.run(&format!("ping -n -c 3 -i 0.05 -w 30 {arguments}"))?;
    ensure!(unbroken_replies(&output)? >= 3, "too few replies:\n{output}");
    Ok(output)
}

/// A ping in the background, a hundred times a second.
pub struct SteadyPing(Process);

impl SteadyPing {
    /// Returns when the first reply has come.
    pub fn start(from: &Namespace, to: impl Display) -> Result<Self> {
        let mut process = from.spawn(&format!("ping -n -i 0.01 -w 300 {to}"))?;
        process.wait_for_line("bytes from", PATIENCE)?;
        Ok(Self(process))
    }

    /// Fails unless every request so far has been answered, once and in order.
    pub fn finish(self) -> Result<()> {
        let replies = || unbroken_replies(&self.0.stdout());
        // A loss shows only when a later request is answered.
        let so_far = replies()?;
        wait_until("more replies to ping", PATIENCE, || Ok(replies()? >= so_far + 20))?;
        self.0.stop(Signal::INT).map(drop)
    }
}

/// Returns the number of replies, which must be undamaged and numbered 1, 2, 3 and so on.
fn unbroken_replies(output: &str) -> Result<usize> {
    ensure!(!output.contains("wrong data") && !output.contains("BAD"), "damaged:\n{output}");
    let whole_lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let mut count = 0;
    for line in whole_lines.filter(|line| line.contains("bytes from")) {
        count += 1;
        ensure!(line.contains(&format!("icmp_seq={count} ")), "no reply {count}:\n{output}");
    }
    Ok(count)
}
