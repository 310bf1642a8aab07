//! The cases on memif, where the kernel is not in the path between the tester and the subject.

pub mod floods;
mod testbed;
pub mod updates;

use anyhow::{Context, Result};

use crate::case::Plan;
use crate::measure::Spread;
use crate::results::{CaseResults, TIMES};
use crate::subject::{DpdkMemory, SubjectKind};
use crate::testbed::memif::MemifLinks;
use crate::tester::{NextHops, Tester, latency};
use crate::traffic::table::Table;
use crate::traffic::vlans::Vlans;
use crate::traffic::{DESTINATIONS, Sizes, Traffic, neighbors};
pub(super) use testbed::MemifTestbed;

/// A subject that reaches this fraction of the baseline forwarder's rate may be limited by the
/// tester.
const NEAR_THE_LIMIT: f64 = 0.9;
const LATENCY_MPPS: f64 = 1.0;

/// Several subjects that are measured in turn, and their results.
struct Comparison<'a> {
    plan: &'a Plan,
    results: CaseResults,
    names: Vec<&'static str>,
    testbeds: Vec<MemifTestbed>,
}

impl<'a> Comparison<'a> {
    /// Sets up the subjects that the user chose, each with `table`.
    fn new(plan: &'a Plan, results: CaseResults, table: &Table) -> Result<Self> {
        let kinds = plan.subjects.iter().filter(|&&kind| kind != SubjectKind::Linux);
        Self::of(plan, results, kinds.map(|&kind| (kind.name(), kind, table)))
    }

    fn of<'t>(
        plan: &'a Plan,
        results: CaseResults,
        entries: impl IntoIterator<Item = (&'static str, SubjectKind, &'t Table)>,
    ) -> Result<Self> {
        let mut comparison = Self { plan, results, names: Vec::new(), testbeds: Vec::new() };
        for (name, kind, table) in entries {
            eprintln!("{}: setting up {name}", comparison.results.name);
            let testbed = MemifTestbed::new(kind, table, &plan.program).context(name)?;
            comparison
                .results
                .notes
                .extend(testbed.dpdk_memory.as_ref().and_then(DpdkMemory::note));
            comparison.testbeds.push(testbed);
            comparison.names.push(name);
        }
        Ok(comparison)
    }

    fn run_rounds(
        &mut self,
        mut measure: impl FnMut(&mut Tester<MemifLinks>) -> Result<f64>,
    ) -> Result<Vec<Spread>> {
        self.plan.schedule.run_rounds(self.results.name, &self.names, |index| {
            self.testbeds[index].turn(&mut measure)
        })
    }

    /// Measures and records each subject's highest rate. `label_prefix` precedes the subject's
    /// name.
    fn add_rates(&mut self, label_prefix: &str) -> Result<Vec<Spread>> {
        let duration = self.plan.schedule.duration;
        let rates = self.run_rounds(|tester| tester.highest_rate(duration))?;
        for (name, rate) in self.names.iter().zip(&rates) {
            self.results.add(&format!("{label_prefix}{name}"), "Mpps", rate.clone());
        }
        Ok(rates)
    }

    /// Records each subject's highest rate, and the ratio of sixhop's rate to each of the others.
    fn compare(&mut self, label_prefix: &str) -> Result<()> {
        let rates = self.add_rates(label_prefix)?;
        let Some(ours) =
            self.testbeds.iter().position(|testbed| testbed.kind == SubjectKind::Sixhop)
        else {
            return Ok(());
        };
        for (MemifTestbed { kind, .. }, rate) in
            self.testbeds.iter().zip(&rates).filter(|it| it.0.kind != SubjectKind::Sixhop)
        {
            let ratio = rates[ours].over(rate);
            if *kind == SubjectKind::Baseline && ratio.median >= NEAR_THE_LIMIT {
                self.results
                    .notes
                    .push(format!("{label_prefix}the link or the tester may be sixhop's limit"));
            }
            self.results.add(&format!("{label_prefix}sixhop ÷ {}", kind.name()), TIMES, ratio);
        }
        Ok(())
    }

    /// Records and returns the peak memory of each subject that runs as a process.
    fn add_memory(&mut self) -> Result<Vec<f64>> {
        let mut all = Vec::new();
        for (name, testbed) in self.names.iter().zip(&self.testbeds) {
            if let Some(resident) = testbed.peak_resident_mb()? {
                self.results.add_one(&format!("{name}, peak resident"), "MB", resident);
                all.push(resident);
            }
        }
        Ok(all)
    }
}

fn title(what: &str, table: &Table) -> String {
    format!("memif, {} routes, one core: {what}", table.prefixes.len())
}

pub fn full_table(plan: &Plan) -> Result<CaseResults> {
    let results = CaseResults::new("memif", title("64-byte frames", &plan.table));
    let mut comparison = Comparison::new(plan, results, &plan.table)?;
    comparison.compare("")?;
    if let [sixhop, l3fwd] = comparison.add_memory()?[..] {
        comparison.results.add_one("memory, sixhop ÷ l3fwd", TIMES, sixhop / l3fwd);
    }
    Ok(comparison.results)
}

pub fn one_route(plan: &Plan) -> Result<CaseResults> {
    let results = CaseResults::new("memif-one-route", "memif, one route, one core: 64-byte frames");
    let mut comparison = Comparison::new(plan, results, &Table::default_route())?;
    comparison.compare("").map(|()| comparison.results)
}

pub fn sizes(plan: &Plan) -> Result<CaseResults> {
    let results = CaseResults::new("memif-sizes", title("longer frames", &plan.table));
    let mut comparison = Comparison::new(plan, results, &plan.table)?;
    for (label_prefix, sizes) in [("mixed: ", Sizes::Mixed), ("1500 bytes: ", Sizes::Large)] {
        let traffic = Traffic::to(&plan.table.destinations(DESTINATIONS), sizes);
        comparison.testbeds.iter_mut().for_each(|testbed| testbed.tester.traffic = traffic.clone());
        comparison.compare(label_prefix)?;
    }
    Ok(comparison.results)
}

pub fn no_loss(plan: &Plan) -> Result<CaseResults> {
    let trial = plan.schedule.duration / 4;
    let what = format!("the highest steady rate that loses nothing in {trial:?}");
    let mut comparison = Comparison::new(
        plan,
        CaseResults::new("memif-no-loss", title(&what, &plan.table)),
        &plan.table,
    )?;
    let rates = comparison.run_rounds(|tester| tester.no_loss_rate(trial))?;
    comparison.results.add_each(&comparison.names, "Mpps", &rates);
    Ok(comparison.results)
}

pub fn latency(plan: &Plan) -> Result<CaseResults> {
    let what = format!("latency at {LATENCY_MPPS} Mpps");
    let mut comparison = Comparison::new(
        plan,
        CaseResults::new("memif-latency", title(&what, &plan.table)),
        &plan.table,
    )?;
    let mut tails = Vec::new();
    let medians = comparison.run_rounds(|tester| {
        let [median, tail] = latency::measure(tester, LATENCY_MPPS, plan.schedule.duration)?;
        tails.push(tail);
        Ok(median)
    })?;
    for (index, (name, median)) in comparison.names.iter().zip(medians).enumerate() {
        let tail = Spread::of(tails.iter().copied().skip(index).step_by(comparison.names.len()));
        comparison.results.add(&format!("{name}, median"), "µs", median);
        comparison.results.add(&format!("{name}, 99th percentile"), "µs", tail);
    }
    Ok(comparison.results)
}

pub fn neighbors(plan: &Plan) -> Result<CaseResults> {
    let results =
        CaseResults::new("memif-neighbors", "memif, one core: sixhop with on-link neighbors");
    let table = Table::default_route();
    let entries =
        ["1 neighbour", "65,536 neighbours"].map(|name| (name, SubjectKind::Sixhop, &table));
    let mut comparison = Comparison::of(plan, results, entries)?;
    for (testbed, count) in comparison.testbeds.iter_mut().zip([1, DESTINATIONS]) {
        testbed.tester.traffic = Traffic::to(&neighbors::on_link(count), Sizes::Small);
        testbed.tester.check.next_hops = NextHops::OnLink;
    }
    let rates = comparison.add_rates("")?;
    comparison.results.add("65,536 neighbours ÷ 1", TIMES, rates[1].over(&rates[0]));
    Ok(comparison.results)
}

pub fn vlans(plan: &Plan) -> Result<CaseResults> {
    let results = CaseResults::new("memif-vlans", title("sixhop with VLAN tags", &plan.table));
    let mut comparison = Comparison::of(plan, results, [])?;
    for (name, vlans) in Vlans::COMPARED {
        let testbed = MemifTestbed::with_vlans(&plan.table, &plan.program, vlans);
        comparison.testbeds.push(testbed.context(name)?);
        comparison.names.push(name);
    }
    // The control shows the cost of the tag's four bytes, which extend into a second cache line.
    let mut control = MemifTestbed::new(SubjectKind::Sixhop, &plan.table, &plan.program)?;
    control.tester.traffic =
        Traffic::to(&plan.table.destinations(DESTINATIONS), Sizes::SmallWithTag);
    comparison.testbeds.push(control);
    comparison.names.push("untagged, 68 bytes");
    let rates = comparison.add_rates("")?;
    comparison.results.add_ratios_to_first(&comparison.names, &rates);
    for (name, rate) in comparison.names.iter().zip(&rates).take(3).skip(1) {
        comparison.results.add(
            &format!("{name} ÷ untagged, 68 bytes"),
            TIMES,
            rate.over(&rates[3]),
        );
    }
    comparison.add_memory()?;
    Ok(comparison.results)
}

pub fn large_table(plan: &Plan) -> Result<CaseResults> {
    let large = plan.table.times(10);
    let results =
        CaseResults::new("memif-large-table", title("sixhop with ten times the table", &large));
    let entries = [
        ("the table", SubjectKind::Sixhop, &plan.table),
        ("ten times", SubjectKind::Sixhop, &large),
    ];
    let mut comparison = Comparison::of(plan, results, entries)?;
    comparison.add_rates("")?;
    let memory = comparison.add_memory()?;
    let seconds: Vec<_> =
        comparison.testbeds.iter().filter_map(|testbed| testbed.load_seconds).collect();
    for (name, &seconds) in comparison.names.iter().zip(&seconds) {
        comparison.results.add_one(&format!("{name}, loading"), "s", seconds);
    }
    comparison.results.add_one("growth in memory", TIMES, memory[1] / memory[0]);
    comparison.results.add_one("growth in loading time", TIMES, seconds[1] / seconds[0]);
    Ok(comparison.results)
}
