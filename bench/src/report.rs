//! The results, which serialise as JSON, display as tables and are saved with charts.

use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::chart::Chart;
use crate::race::Schedule;
use crate::sheet::Sheet;
use crate::table::Table;

#[derive(Serialize)]
pub struct Report {
    machine: Machine,
    table: String,
    routes: usize,
    rounds: u32,
    seconds: f64,
    pub cases: Vec<Sheet>,
}

#[derive(Serialize)]
pub struct Machine {
    pub processor: String,
    kernel: String,
}

#[derive(Clone, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    pub lowest: f64,
    pub highest: f64,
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
    pub fn new(table: &Table, schedule: Schedule) -> Self {
        Self {
            machine: Machine::describe(),
            table: table.source.clone(),
            routes: table.prefixes.len(),
            rounds: schedule.rounds,
            seconds: schedule.duration.as_secs_f64(),
            cases: Vec::new(),
        }
    }

    fn method(&self) -> String {
        let Self { machine: Machine { processor, kernel }, rounds, seconds, .. } = self;
        format!("{processor}, Linux {kernel}; median and range of {rounds} rounds of {seconds} s")
    }

    /// Writes report.txt, report.json and a chart for each case.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let write = || -> Result<()> {
            fs::create_dir_all(folder)?;
            fs::write(folder.join("report.txt"), self.to_string())?;
            fs::write(folder.join("report.json"), serde_json::to_string_pretty(self)? + "\n")?;
            for sheet in &self.cases {
                let chart = Chart { sheet, method: &self.method() };
                fs::write(folder.join(sheet.name).with_extension("svg"), chart.to_string())?;
            }
            Ok(())
        };
        write().with_context(|| format!("cannot save the results in {}", folder.display()))
    }
}

impl Machine {
    pub fn describe() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name\t: "));
        let release = read("/proc/sys/kernel/osrelease");
        let kernel = release.trim().split('-').next().unwrap_or_default().into();
        Self { processor: model.unwrap_or(std::env::consts::ARCH).into(), kernel }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { median, lowest, highest, samples } = self;
        let decimals = if *median >= 1000.0 || *highest == 0.0 { 0 } else { 2 };
        f.pad(&match samples.len() {
            1 => format!("{median:.decimals$}"),
            _ => format!("{median:.decimals$} ({lowest:.decimals$}-{highest:.decimals$})"),
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\nthe table: {} routes, {}", self.method(), self.routes, self.table)?;
        self.cases.iter().try_for_each(|sheet| write!(f, "\n{}: {sheet}", sheet.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_the_rounds() {
        let ratio = Spread::of([3.0, 1.0, 2.0, 2.0]).over(&Spread::of([1.0, 1.0, 0.5, 1.0]));
        assert_eq!(ratio.to_string(), "2.50 (1.00-4.00)");
    }
}
