//! The cases on memif, where no kernel stands between the tester and the subject.

mod bed;
pub mod updates;

use anyhow::{Context, Result};

use crate::hosts;
use crate::load::{NextHops, Tester, latency};
use crate::race::Plan;
use crate::report::Spread;
use crate::sheet::{Sheet, TIMES};
use crate::subject::Kind;
use crate::table::Table;
use crate::traffic::{DESTINATIONS, Sizes, Traffic};
use bed::Bed;
pub use bed::Ends;

/// A subject that comes this close to the bare loop may be waiting for the tester.
const NEAR_THE_LIMIT: f64 = 0.9;
const LATENCY_MPPS: f64 = 1.0;

/// Subjects that take turns, and the sheet for their results.
struct Field<'a> {
    plan: &'a Plan,
    sheet: Sheet,
    names: Vec<&'static str>,
    beds: Vec<Bed>,
}

impl<'a> Field<'a> {
    /// The chosen subjects, each with `table`.
    fn new(plan: &'a Plan, sheet: Sheet, table: &Table) -> Result<Self> {
        let kinds = plan.subjects.iter().filter(|&&kind| kind != Kind::Linux);
        Self::of(plan, sheet, kinds.map(|&kind| (kind.name(), kind, table)))
    }

    fn of<'t>(
        plan: &'a Plan,
        sheet: Sheet,
        entries: impl IntoIterator<Item = (&'static str, Kind, &'t Table)>,
    ) -> Result<Self> {
        let mut field = Self { plan, sheet, names: Vec::new(), beds: Vec::new() };
        for (name, kind, table) in entries {
            eprintln!("{}: setting up {name}", field.sheet.name);
            field.beds.push(Bed::new(kind, table, &plan.program).context(name)?);
            field.names.push(name);
        }
        Ok(field)
    }

    fn alternate(
        &mut self,
        mut measure: impl FnMut(&mut Tester<Ends>) -> Result<f64>,
    ) -> Result<Vec<Spread>> {
        self.plan
            .schedule
            .alternate(self.sheet.name, &self.names, |place| self.beds[place].turn(&mut measure))
    }

    /// Adds each one's highest rate, with `lead` before its name.
    fn add_rates(&mut self, lead: &str) -> Result<Vec<Spread>> {
        let duration = self.plan.schedule.duration;
        let rates = self.alternate(|tester| tester.highest_rate(duration))?;
        for (name, rate) in self.names.iter().zip(&rates) {
            self.sheet.add(&format!("{lead}{name}"), "Mpps", rate.clone());
        }
        Ok(rates)
    }

    /// Adds each one's highest rate and sixhop's ratios to the others, with a goal beside l3fwd.
    fn compare(&mut self, lead: &str, goal: Option<f64>) -> Result<()> {
        let rates = self.add_rates(lead)?;
        let Some(ours) = self.beds.iter().position(|bed| bed.kind == Kind::Sixhop) else {
            return Ok(());
        };
        for (Bed { kind, .. }, rate) in
            self.beds.iter().zip(&rates).filter(|it| it.0.kind != Kind::Sixhop)
        {
            let ratio = rates[ours].over(rate);
            if *kind == Kind::BareLoop && ratio.median >= NEAR_THE_LIMIT {
                self.sheet
                    .notes
                    .push(format!("{lead}the link or the tester may be sixhop's limit"));
            }
            let figure = self.sheet.add(&format!("{lead}sixhop ÷ {}", kind.name()), TIMES, ratio);
            goal.filter(|_| *kind == Kind::L3fwd)
                .into_iter()
                .for_each(|goal| figure.at_least(goal));
        }
        Ok(())
    }

    /// Adds the peak memory of each program, and gives it.
    fn add_memory(&mut self) -> Result<Vec<f64>> {
        let mut all = Vec::new();
        for (name, bed) in self.names.iter().zip(&self.beds) {
            if let Some(resident) = bed.peak_resident_mb()? {
                self.sheet.add_one(&format!("{name}, peak resident"), "MB", resident);
                all.push(resident);
            }
        }
        Ok(all)
    }
}

fn title(what: &str, table: &Table) -> String {
    format!("memif, {} routes, one core: {what}", table.prefixes.len())
}

pub fn full_table(plan: &Plan) -> Result<Sheet> {
    let sheet = Sheet::new("memif", title("64-byte frames", &plan.table));
    let mut field = Field::new(plan, sheet, &plan.table)?;
    field.compare("", Some(1.3))?;
    if let [sixhop, l3fwd] = field.add_memory()?[..] {
        field.sheet.add_one("memory, sixhop ÷ l3fwd", TIMES, sixhop / l3fwd).at_most(0.25);
    }
    Ok(field.sheet)
}

pub fn one_route(plan: &Plan) -> Result<Sheet> {
    let sheet = Sheet::new("memif-one-route", "memif, one route, one core: 64-byte frames");
    let mut field = Field::new(plan, sheet, &Table::default_route())?;
    field.compare("", None).map(|()| field.sheet)
}

pub fn sizes(plan: &Plan) -> Result<Sheet> {
    let sheet = Sheet::new("memif-sizes", title("longer frames", &plan.table));
    let mut field = Field::new(plan, sheet, &plan.table)?;
    for (lead, sizes) in [("mixed: ", Sizes::Mixed), ("1500 bytes: ", Sizes::Large)] {
        let traffic = Traffic::to(&plan.table.destinations(DESTINATIONS), sizes);
        field.beds.iter_mut().for_each(|bed| bed.tester.traffic = traffic.clone());
        field.compare(lead, None)?;
    }
    Ok(field.sheet)
}

pub fn no_loss(plan: &Plan) -> Result<Sheet> {
    let trial = plan.schedule.duration / 4;
    let what = format!("the highest steady rate that loses nothing in {trial:?}");
    let mut field =
        Field::new(plan, Sheet::new("memif-no-loss", title(&what, &plan.table)), &plan.table)?;
    let rates = field.alternate(|tester| tester.no_loss_rate(trial))?;
    field.sheet.add_each(&field.names, "Mpps", &rates);
    Ok(field.sheet)
}

pub fn latency(plan: &Plan) -> Result<Sheet> {
    let what = format!("latency at {LATENCY_MPPS} Mpps");
    let mut field =
        Field::new(plan, Sheet::new("memif-latency", title(&what, &plan.table)), &plan.table)?;
    let mut tails = Vec::new();
    let medians = field.alternate(|tester| {
        let [median, tail] = latency::measure(tester, LATENCY_MPPS, plan.schedule.duration)?;
        tails.push(tail);
        Ok(median)
    })?;
    for (place, (name, median)) in field.names.iter().zip(medians).enumerate() {
        let tail = Spread::of(tails.iter().copied().skip(place).step_by(field.names.len()));
        field.sheet.add(&format!("{name}, median"), "µs", median);
        field.sheet.add(&format!("{name}, 99th percentile"), "µs", tail);
    }
    Ok(field.sheet)
}

pub fn neighbors(plan: &Plan) -> Result<Sheet> {
    let sheet = Sheet::new("memif-neighbors", "memif, one core: sixhop with on-link neighbours");
    let table = Table::default_route();
    let entries = ["1 neighbour", "65,536 neighbours"].map(|name| (name, Kind::Sixhop, &table));
    let mut field = Field::of(plan, sheet, entries)?;
    for (bed, count) in field.beds.iter_mut().zip([1, DESTINATIONS]) {
        bed.tester.traffic = Traffic::to(&hosts::on_link(count), Sizes::Small);
        bed.tester.check.next_hops = NextHops::OnLink;
    }
    let rates = field.add_rates("")?;
    field.sheet.add("65,536 neighbours ÷ 1", TIMES, rates[1].over(&rates[0])).at_least(0.5);
    Ok(field.sheet)
}

pub fn large_table(plan: &Plan) -> Result<Sheet> {
    let large = plan.table.times(10);
    let sheet = Sheet::new("memif-large-table", title("sixhop with ten times the table", &large));
    let entries = [("the table", Kind::Sixhop, &plan.table), ("ten times", Kind::Sixhop, &large)];
    let mut field = Field::of(plan, sheet, entries)?;
    field.add_rates("")?;
    let memory = field.add_memory()?;
    let seconds: Vec<_> = field.beds.iter().filter_map(|bed| bed.load_seconds).collect();
    for (name, &seconds) in field.names.iter().zip(&seconds) {
        field.sheet.add_one(&format!("{name}, loading"), "s", seconds);
    }
    field.sheet.add_one("growth in memory", TIMES, memory[1] / memory[0]).at_most(12.0);
    field.sheet.add_one("growth in loading time", TIMES, seconds[1] / seconds[0]).at_most(12.0);
    Ok(field.sheet)
}
