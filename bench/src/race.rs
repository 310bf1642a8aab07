//! One case: the subjects take turns, so that a noisy spell on the machine hits all of them.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::report::{CaseReport, Spread, SubjectReport};
use crate::subject::{Kind, Subject};
use crate::table::Table;
use crate::traffic::Traffic;
use crate::veth::{Testbed, Trial, XdpCore};

pub struct Case {
    pub name: &'static str,
    pub table: Table,
    pub traffic: Traffic,
    pub xdp_core: XdpCore,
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

struct Runner {
    kind: Kind,
    subject: Box<dyn Subject>,
    bed: Testbed,
    trials: Vec<Trial>,
}

impl Runner {
    fn new(kind: Kind, case: &Case, program: &Path) -> Result<Self> {
        let bed = Testbed::new(case.xdp_core)?;
        Ok(Self {
            kind,
            subject: kind.install(&bed.router, &case.table, program)?,
            bed,
            trials: Vec::new(),
        })
    }

    fn take_turn(&mut self, traffic: &Traffic, duration: Duration) -> Result<Trial> {
        self.subject.start()?;
        let trial = self.bed.measure(traffic, duration);
        self.subject.stop()?;
        trial.inspect(|&trial| self.trials.push(trial))
    }
}

/// Progress goes to standard error.
pub fn run(case: &Case, kinds: &[Kind], program: &Path, schedule: Schedule) -> Result<CaseReport> {
    let mut runners = Vec::new();
    for &kind in kinds {
        eprintln!("{}: setting up {}", case.name, kind.name());
        runners.push(Runner::new(kind, case, program).context(kind.name())?);
    }
    for round in 1..=schedule.rounds {
        for runner in &mut runners {
            let name = runner.kind.name();
            let trial = runner.take_turn(&case.traffic, schedule.duration).context(name)?;
            eprintln!(
                "{}: round {round} of {}: {name:<9} {:.3} of {:.3} Mpps",
                case.name,
                schedule.rounds,
                trial.routed / 1e6,
                trial.offered / 1e6
            );
        }
    }
    let mut subjects = Vec::new();
    for runner in &mut runners {
        let footprint = runner.subject.footprint().context(runner.kind.name())?;
        subjects.push(SubjectReport::new(runner.kind, &runner.trials, footprint));
    }
    Ok(CaseReport::new(case, subjects))
}
