//! Measures the loss that a flood causes to other traffic. On veth, a flow runs at half of the
//! subject's capacity while a flood runs at a tenth of it.

use anyhow::{Context, Result, ensure};
use sixhop_netns::{PATIENCE, command, output};

use crate::case::Plan;
use crate::measure::Spread;
use crate::results::CaseResults;
use crate::subject::{Subject, SubjectKind};
use crate::testbed::kernel::{FloodedFlow, KernelTestbed, Links};
use crate::traffic::Traffic;
use crate::traffic::flood::Flood;
use crate::traffic::table::Table;

/// The rates of the flow and of the flood, as fractions of the subject's capacity.
pub const FLOW: f64 = 0.5;
pub const FLOOD: f64 = 0.1;
/// If the generator sends less than this fraction of its target rate, the results get a note.
pub const KEPT_PACE: f64 = 0.9;

/// A subject with its own testbed.
struct Runner {
    kind: SubjectKind,
    subject: Box<dyn Subject>,
    testbed: KernelTestbed,
}

impl Runner {
    fn new(kind: SubjectKind, plan: &Plan) -> Result<Self> {
        let testbed = KernelTestbed::new(Links::Veth, kind.hop_limit())?;
        let mut subject = kind.install(&testbed.router, &Table::default_route(), &plan.program)?;
        subject.add_flood_targets()?;
        Ok(Self { kind, subject, testbed })
    }

    /// Restarts the subject and calls `measure`, so that no state is left from the previous flood.
    fn turn<T>(&mut self, measure: impl FnOnce(&mut KernelTestbed) -> Result<T>) -> Result<T> {
        self.subject.start()?;
        let outcome = measure(&mut self.testbed);
        self.subject.stop().and(outcome)
    }
}

pub fn run(plan: &Plan) -> Result<CaseResults> {
    let Plan { schedule, subjects, floods, .. } = plan;
    let title = "veth, one route: a flow at half of capacity, and a flood at a tenth";
    let mut results = CaseResults::new("flood", title);
    let kinds =
        subjects.iter().filter(|kind| matches!(kind, SubjectKind::Sixhop | SubjectKind::Linux));
    let runners = kinds.map(|&kind| Runner::new(kind, plan).context(kind.name()));
    let mut runners = runners.collect::<Result<Vec<_>>>()?;
    ensure!(!runners.is_empty(), "the flood case needs the subject sixhop or linux");
    let traffic = Traffic::toward(&Table::default_route());

    let names: Vec<_> = runners.iter().map(|runner| runner.kind.name()).collect();
    let capacities = schedule.run_rounds(results.name, &names, |index| {
        Ok(runners[index].turn(|testbed| testbed.measure(&traffic, schedule.duration))?.routed
            / 1e6)
    })?;
    results.add_each(&names, "Mpps", &capacities);

    let skip_linux = host_has_neighbors()?;
    let mut rows = Vec::new();
    for flood in [None].into_iter().chain(floods.iter().copied().map(Some)) {
        for (index, &Runner { kind, .. }) in runners.iter().enumerate() {
            let label = format!("{}: {}", flood.map_or("no flood", Flood::name), kind.name());
            if kind == SubjectKind::Linux && skip_linux && flood.is_some_and(Flood::makes_neighbors)
            {
                let why = "it would push the host's own neighbors out of the kernel's table";
                results.notes.push(format!("{label} was left out: {why}"));
            } else {
                rows.push((label, flood, index));
            }
        }
    }
    let labels: Vec<_> = rows.iter().map(|(label, ..)| label.as_str()).collect();
    let mut trials = vec![Vec::new(); rows.len()];
    let losses = schedule.run_rounds(results.name, &labels, |row| {
        let (_, flood, index) = rows[row];
        let capacity = capacities[index].median * 1e6;
        let mix =
            FloodedFlow { traffic: &traffic, rate: FLOW * capacity, flood, share: FLOOD / FLOW };
        let trial = runners[index].turn(|testbed| testbed.measure_loss(mix, schedule.duration))?;
        let due = mix.rate * schedule.duration.as_secs_f64();
        trials[row].push((trial.sent as f64 / due, trial.answers as f64));
        Ok(100.0 * trial.lost as f64 / trial.sent.max(1) as f64)
    })?;

    results.add_each(&labels, "% lost", &losses);
    for (label, trials) in labels.iter().zip(trials) {
        results.add(label, "answers", Spread::of(trials.iter().map(|trial| trial.1)));
        if Spread::of(trials.iter().map(|trial| trial.0)).median < KEPT_PACE {
            results.notes.push(format!("{label}: the generator fell behind its pace"));
        }
    }
    Ok(results)
}

/// Returns whether the host has dynamic neighbor entries. Linux has one neighbor table for all
/// namespaces, so a flood that fills the table would evict them.
fn host_has_neighbors() -> Result<bool> {
    let neighbors = output(command("ip").args(["-6", "neighbor", "show"]), PATIENCE)?.success()?;
    Ok(neighbors.lines().any(|line| line.contains("lladdr") && !line.contains("PERMANENT")))
}
