//! What the cases share: subjects take turns, so that a noisy spell on the machine hits them all.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::flood::Flood;
use crate::report::Spread;
use crate::subject::Kind;
use crate::table::Table;

/// What the user has asked for.
pub struct Plan {
    pub table: Table,
    pub schedule: Schedule,
    pub subjects: Vec<Kind>,
    pub floods: Vec<Flood>,
    /// sixhop.
    pub program: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Schedule {
    pub rounds: u32,
    /// Of one measurement.
    pub duration: Duration,
}

impl Schedule {
    /// Measures each of `names` in turn, by its place, in every round. Progress goes to standard
    /// error.
    pub fn alternate(
        self,
        case: &str,
        names: &[&str],
        mut measure: impl FnMut(usize) -> Result<f64>,
    ) -> Result<Vec<Spread>> {
        let mut samples = vec![Vec::new(); names.len()];
        for round in 1..=self.rounds {
            for (place, name) in names.iter().enumerate() {
                let value = measure(place).with_context(|| format!("{case}: {name}"))?;
                eprintln!("{case}: round {round} of {}: {name}: {value:.2}", self.rounds);
                samples[place].push(value);
            }
        }
        Ok(samples.into_iter().map(Spread::of).collect())
    }
}

/// Does `work` on a thread that is pinned to `core`.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = scope.spawn(|| {
            sixhop_drivers::pin_to_core(core)?;
            work()
        });
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
