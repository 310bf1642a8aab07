//! What a flood costs the traffic beside it: on veth, a flow at half of a subject's capacity and a
//! flood at a tenth of it.

mod frames;

use anyhow::{Context, Result, ensure};
use sixhop_netns::{PATIENCE, command, output};

pub use self::frames::{Flood, PORT, REMOTE, TARGET, UPSTREAM, answer};
use crate::race::Plan;
use crate::report::Spread;
use crate::sheet::Sheet;
use crate::subject::{Kind, Subject};
use crate::table::Table;
use crate::traffic::Traffic;
use crate::veth::{Mix, Testbed, XdpCore};

/// Shares of the subject's capacity.
const FLOW: f64 = 0.5;
const FLOOD: f64 = 0.1;
const MOST_LOST_PERCENT: f64 = 0.1;
/// A generator that falls below this share of its pace has made the trial easier.
const KEPT_PACE: f64 = 0.9;

struct Runner {
    kind: Kind,
    subject: Box<dyn Subject>,
    bed: Testbed,
}

impl Runner {
    fn new(kind: Kind, plan: &Plan) -> Result<Self> {
        let bed = Testbed::new(XdpCore::Subject, kind.hop_limit())?;
        let mut subject = kind.install(&bed.router, &Table::default_route(), &plan.program)?;
        subject.expose()?;
        Ok(Self { kind, subject, bed })
    }

    /// The subject starts afresh, so that no flood pays for the one before.
    fn turn<T>(&mut self, measure: impl FnOnce(&mut Testbed) -> Result<T>) -> Result<T> {
        self.subject.start()?;
        let outcome = measure(&mut self.bed);
        self.subject.stop().and(outcome)
    }
}

pub fn run(plan: &Plan) -> Result<Sheet> {
    let Plan { schedule, subjects, floods, .. } = plan;
    let title = "veth, one route: a flow at half of capacity, and a flood at a tenth";
    let mut sheet = Sheet::new("flood", title);
    let kinds = subjects.iter().filter(|kind| matches!(kind, Kind::Sixhop | Kind::Linux));
    let runners = kinds.map(|&kind| Runner::new(kind, plan).context(kind.name()));
    let mut runners = runners.collect::<Result<Vec<_>>>()?;
    ensure!(!runners.is_empty(), "flood: its subjects are sixhop and Linux: choose one of them");
    let traffic = Traffic::toward(&Table::default_route());

    let names: Vec<_> = runners.iter().map(|runner| runner.kind.name()).collect();
    let capacities = schedule.alternate(sheet.name, &names, |place| {
        Ok(runners[place].turn(|bed| bed.measure(&traffic, schedule.duration))?.routed / 1e6)
    })?;
    sheet.add_each(&names, "Mpps", &capacities);

    let spare_linux = machine_has_neighbors()?;
    let mut rows = Vec::new();
    for flood in [None].into_iter().chain(floods.iter().copied().map(Some)) {
        for (place, &Runner { kind, .. }) in runners.iter().enumerate() {
            let label = format!("{}: {}", flood.map_or("no flood", Flood::name), kind.name());
            if kind == Kind::Linux && spare_linux && flood.is_some_and(Flood::makes_neighbors) {
                let why = "it would push this machine's own neighbours out of the kernel's table";
                sheet.notes.push(format!("{label} was left out: {why}"));
            } else {
                rows.push((label, flood, place));
            }
        }
    }
    let labels: Vec<_> = rows.iter().map(|(label, ..)| label.as_str()).collect();
    let mut trials = vec![Vec::new(); rows.len()];
    let losses = schedule.alternate(sheet.name, &labels, |row| {
        let (_, flood, place) = rows[row];
        let capacity = capacities[place].median * 1e6;
        let mix = Mix { traffic: &traffic, rate: FLOW * capacity, flood, share: FLOOD / FLOW };
        let trial = runners[place].turn(|bed| bed.endure(mix, schedule.duration))?;
        let due = mix.rate * schedule.duration.as_secs_f64();
        trials[row].push((trial.sent as f64 / due, trial.answers as f64));
        Ok(100.0 * trial.lost as f64 / trial.sent.max(1) as f64)
    })?;

    for ((label, flood, place), loss) in rows.iter().zip(losses) {
        let figure = sheet.add(label, "% lost", loss);
        if flood.is_some() && runners[*place].kind == Kind::Sixhop {
            figure.at_most(MOST_LOST_PERCENT);
        }
    }
    for (label, trials) in labels.iter().zip(trials) {
        sheet.add(label, "answers", Spread::of(trials.iter().map(|trial| trial.1)));
        if Spread::of(trials.iter().map(|trial| trial.0)).median < KEPT_PACE {
            sheet.notes.push(format!("{label}: the generator fell behind its pace"));
        }
    }
    Ok(sheet)
}

/// Linux has one neighbour table for all namespaces, so a flood that fills it is felt outside them.
fn machine_has_neighbors() -> Result<bool> {
    let neighbors = output(command("ip").args(["-6", "neighbor", "show"]), PATIENCE)?.success()?;
    Ok(neighbors.lines().any(|line| line.contains("lladdr") && !line.contains("PERMANENT")))
}
