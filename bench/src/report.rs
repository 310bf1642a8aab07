//! The results, which serialise as JSON and display as tables.

use std::fmt;

use serde::Serialize;

use crate::race::{Case, Schedule};
use crate::sheet::Sheet;
use crate::subject::{Footprint, Kind};
use crate::traffic::{DESTINATIONS, FRAME_BYTES};
use crate::veth::Trial;

/// A subject that routes more than this share of what the generator can offer may have been waiting for it.
const SATURATED_BELOW: f64 = 0.9;

#[derive(Serialize)]
pub struct Report {
    machine: Machine,
    frame_bytes: usize,
    destinations: usize,
    rounds: u32,
    seconds: f64,
    pub cases: Vec<CaseReport>,
    pub sheets: Vec<Sheet>,
}

#[derive(Serialize)]
pub struct Machine {
    pub processor: String,
    kernel: String,
}

#[derive(Serialize)]
pub struct CaseReport {
    name: &'static str,
    link: &'static str,
    table: String,
    routes: usize,
    subjects: Vec<SubjectReport>,
    /// sixhop's rate over each peer's, round by round.
    ratios: Vec<Ratio>,
}

#[derive(Serialize)]
pub struct SubjectReport {
    subject: Kind,
    routed_mpps: Spread,
    offered_mpps: Spread,
    /// The rate is only a lower bound.
    limited_by_generator: bool,
    #[serde(flatten)]
    footprint: Option<Footprint>,
}

#[derive(Serialize)]
struct Ratio {
    peer: Kind,
    #[serde(flatten)]
    ratio: Spread,
}

#[derive(Clone, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    lowest: f64,
    highest: f64,
    /// In the order in which they were measured.
    samples: Vec<f64>,
}

impl Spread {
    /// There must be a sample.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples = Vec::from_iter(samples);
        let mut sorted = samples.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, lowest: sorted[0], highest: sorted[last], samples }
    }

    /// The ratio to `other`, round by round.
    pub fn over(&self, other: &Self) -> Self {
        Self::of(self.samples.iter().zip(&other.samples).map(|(this, other)| this / other))
    }
}

impl Report {
    pub fn new(machine: Machine, schedule: Schedule) -> Self {
        Self {
            machine,
            frame_bytes: FRAME_BYTES,
            destinations: DESTINATIONS,
            rounds: schedule.rounds,
            seconds: schedule.duration.as_secs_f64(),
            cases: Vec::new(),
            sheets: Vec::new(),
        }
    }
}

impl Machine {
    pub fn describe() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
        let kernel = read("/proc/sys/kernel/osrelease").trim().into();
        Self { processor: model.unwrap_or(std::env::consts::ARCH).into(), kernel }
    }
}

impl SubjectReport {
    pub fn new(subject: Kind, trials: &[Trial], footprint: Option<Footprint>) -> Self {
        let share = Spread::of(trials.iter().map(|trial| trial.routed / trial.offered));
        Self {
            subject,
            routed_mpps: Spread::of(trials.iter().map(|trial| trial.routed / 1e6)),
            offered_mpps: Spread::of(trials.iter().map(|trial| trial.offered / 1e6)),
            limited_by_generator: share.median >= SATURATED_BELOW,
            footprint,
        }
    }
}

impl CaseReport {
    pub fn new(case: &Case, subjects: Vec<SubjectReport>) -> Self {
        let (ours, peers): (Vec<_>, Vec<_>) =
            subjects.iter().partition(|s| s.subject == Kind::Sixhop);
        let ratio = |ours: &SubjectReport, peer: &SubjectReport| Ratio {
            peer: peer.subject,
            ratio: ours.routed_mpps.over(&peer.routed_mpps),
        };
        let ratios = peers.iter().filter_map(|peer| Some(ratio(ours.first()?, peer))).collect();
        let (table, routes) = (case.table.source.clone(), case.table.prefixes.len());
        Self { name: case.name, link: "veth", table, routes, subjects, ratios }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.samples.len() == 1 {
            return f.pad(&format!("{:.2}", self.median));
        }
        f.pad(&format!("{:.2} ({:.2}-{:.2})", self.median, self.lowest, self.highest))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { machine, frame_bytes, destinations, rounds, seconds, cases, sheets } = self;
        writeln!(f, "{}, Linux {}", machine.processor, machine.kernel)?;
        writeln!(f, "{frame_bytes}-byte frames to {destinations} destinations")?;
        writeln!(f, "median (lowest-highest) of {rounds} rounds of {seconds} s")?;
        cases.iter().try_for_each(|case| write!(f, "\n{case}"))?;
        sheets.iter().try_for_each(|sheet| write!(f, "\n{sheet}"))
    }
}

impl fmt::Display for CaseReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}", self.link, self.name)?;
        if self.routes > 1 {
            write!(f, ": {} routes, {}", self.routes, self.table)?;
        }
        writeln!(
            f,
            "\n  {:<12}{:<20}{:<20}sixhop's ratio to it",
            "", "routed Mpps", "offered Mpps"
        )?;
        for SubjectReport { subject, routed_mpps, offered_mpps, .. } in &self.subjects {
            let ratio = self.ratios.iter().find(|ratio| ratio.peer == *subject);
            let ratio = ratio.map(|ratio| ratio.ratio.to_string()).unwrap_or_default();
            let row = format!("  {:<12}{routed_mpps:<20}{offered_mpps:<20}{ratio}", subject.name());
            writeln!(f, "{}", row.trim_end())?;
        }
        for report in &self.subjects {
            let name = report.subject.name();
            if report.limited_by_generator {
                writeln!(f, "  {name} kept up with the generator, so it may be faster than this")?;
            }
            if let Some(footprint) = report.footprint {
                writeln!(
                    f,
                    "  {name}: routes loaded in {:.3} s, at most {:.0} MB resident, {:.2}% of a core \
                     when idle",
                    footprint.route_load_seconds,
                    footprint.peak_resident_mb,
                    footprint.idle_cpu_percent
                )?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::Table;
    use crate::traffic::Traffic;
    use crate::veth::XdpCore;

    #[test]
    fn ratios_pair_the_rounds_and_a_slow_generator_is_pointed_out() {
        let subject = |kind, rates: [f64; 4]| {
            let trials = rates.map(|mpps| Trial { offered: 4e6, routed: mpps * 1e6 });
            SubjectReport::new(kind, &trials, None)
        };
        let case = Case {
            name: "test",
            table: Table::default_route(),
            traffic: Traffic([].into()),
            xdp_core: XdpCore::Subject,
        };
        let subjects = vec![
            subject(Kind::Sixhop, [3.0, 1.0, 2.0, 2.0]),
            subject(Kind::Linux, [1.0, 1.0, 0.5, 1.0]),
            subject(Kind::BareLoop, [4.0; 4]),
        ];
        let text = CaseReport::new(&case, subjects).to_string();
        assert!(text.contains("2.50 (1.00-4.00)"), "{text}");
        assert!(text.contains("bare loop kept up") && !text.contains("sixhop kept up"), "{text}");
    }
}
