//! The report of a whole run, which can be printed as JSON or text, and saved with charts.

use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::Serialize;

use super::chart::Chart;
use crate::measure::{Machine, Schedule};
use crate::results::CaseResults;
use crate::traffic::table::Table;

/// The results of all cases, with the host and the settings that produced them.
#[derive(Serialize)]
pub struct Report {
    machine: Machine,
    table: String,
    routes: usize,
    rounds: u32,
    seconds: f64,
    pub cases: Vec<CaseResults>,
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
    pub fn save(&self, directory: &Path) -> Result<()> {
        let write = || -> Result<()> {
            fs::create_dir_all(directory)?;
            fs::write(directory.join("report.txt"), self.to_string())?;
            fs::write(directory.join("report.json"), serde_json::to_string_pretty(self)? + "\n")?;
            for results in &self.cases {
                let chart = Chart { results, method: &self.method() };
                fs::write(directory.join(results.name).with_extension("svg"), chart.to_string())?;
            }
            Ok(())
        };
        write().with_context(|| format!("cannot save the results in {}", directory.display()))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\nthe table: {} routes, {}", self.method(), self.routes, self.table)?;
        self.cases.iter().try_for_each(|results| write!(f, "\n{}: {results}", results.name))
    }
}
