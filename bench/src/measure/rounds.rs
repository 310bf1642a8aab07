//! Subjects are measured in alternating rounds, so that a noisy period on the host affects all of
//! them.

use std::time::Duration;

use anyhow::{Context, Result};

use super::Spread;

/// How often and for how long each subject is measured.
#[derive(Clone, Copy)]
pub struct Schedule {
    pub rounds: u32,
    /// The length of one measurement.
    pub duration: Duration,
}

impl Schedule {
    /// In every round, calls `measure` with the index of each of `names`. Prints progress on
    /// standard error, and returns the statistics for each name.
    pub fn run_rounds(
        self,
        case: &str,
        names: &[&str],
        mut measure: impl FnMut(usize) -> Result<f64>,
    ) -> Result<Vec<Spread>> {
        let mut samples = vec![Vec::new(); names.len()];
        for round in 1..=self.rounds {
            for (index, name) in names.iter().enumerate() {
                let value = measure(index).with_context(|| format!("{case}: {name}"))?;
                eprintln!("{case}: round {round} of {}: {name}: {value:.2}", self.rounds);
                samples[index].push(value);
            }
        }
        Ok(samples.into_iter().map(Spread::of).collect())
    }
}

/// Runs `work` on a thread that is pinned to `core`.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            sixhop_drivers::pin_to_core(core)?;
            work()
        });
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
