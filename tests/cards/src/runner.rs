//! Runs checks under one kernel, and reports their progress on standard error.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;

use crate::catalog::{Card, Kernel};
use crate::checks::{Check, Outcome, systemd};
use crate::guest::{Cache, Guest, Image};
use crate::router::Router;
use crate::steps;
use crate::table::{Cell, Row};
use crate::testbed::Testbed;

/// Runs one guest at a time, and keeps it for as long as it answers.
pub struct Runner<'a> {
    image: &'a Image,
    kernel: Kernel,
    verbose: bool,
    router: Option<Router>,
    /// The latest check failed on that router.
    failed: bool,
}

impl<'a> Runner<'a> {
    pub fn new(image: &'a Image, kernel: Kernel, verbose: bool) -> Self {
        Self { image, kernel, verbose, router: None, failed: false }
    }

    /// Runs checks on one card. The check after a failure gets new NICs, so that one fault does
    /// not show as several.
    pub fn checks(&mut self, card: &'static Card, checks: &[&Check]) -> Row {
        let mut row = self.row(card.name);
        for check in checks {
            let result = report(check.name, || {
                let mut router = self.router_for(card)?;
                let result = (check.run)(&mut router);
                if result.is_err() || self.verbose {
                    eprintln!("{}", router.diagnosis());
                }
                (self.router, self.failed) = (Some(router), result.is_err());
                result
            });
            row.results.push((check.name, result));
        }
        row
    }

    /// Runs steps from the command line on one card.
    pub fn steps(&mut self, card: &'static Card, steps: &[String]) -> Result<Row> {
        let mut row = self.row(card.name);
        let mut router = self.router_for(card)?;
        let mut result = Ok(Outcome::Passed);
        for step in steps {
            println!("$ {step}");
            match steps::run(&mut router, step) {
                Ok(output) => print!("{output}"),
                Err(why) => {
                    println!("FAIL: {why:#}");
                    result = Err(format!("`{step}` failed"));
                }
            }
        }
        row.results.push(("steps", result));
        Ok(row)
    }

    /// Runs the systemd check, in a guest of its own.
    pub fn systemd(mut self, cache: &Cache, program: &Path) -> Row {
        self.router = None;
        let mut row = self.row(systemd::CARD.name);
        let run = || systemd::run(cache, self.image, self.kernel, program);
        row.results.push((systemd::NAME, report(systemd::NAME, run)));
        row
    }

    fn row(&self, card: &'static str) -> Row {
        eprintln!("{card} on Linux {}", self.image.release);
        let release = self.image.release.split(['+', '-']).next().unwrap_or_default();
        Row { release: release.into(), card, results: Vec::new() }
    }

    fn router_for(&mut self, card: &'static Card) -> Result<Router> {
        let emptied = match self.router.take() {
            Some(router) if router.testbed.card.name == card.name && !self.failed => {
                return Ok(router);
            }
            Some(router) => {
                router.finish().inspect_err(|why| eprintln!("  rebooting: {why:#}")).ok()
            }
            None => None,
        };
        let guest = emptied.map_or_else(|| Guest::boot(self.image, &[]), Ok)?;
        Testbed::plug(guest, self.kernel, card).map(Router::new)
    }
}

/// Runs a check, and prints its result and its time.
fn report(name: &str, check: impl FnOnce() -> Result<Outcome>) -> Cell {
    let start = Instant::now();
    let result = check().map_err(|why| format!("{why:#}"));
    let summary = match &result {
        Ok(Outcome::Skipped) => return result,
        Ok(Outcome::Passed) => "ok".into(),
        Ok(Outcome::Found(word)) => format!("ok: {word}"),
        Ok(Outcome::NotApplicable(why)) => format!("not applicable: {why}"),
        Err(why) => format!("FAIL: {why}"),
    };
    eprintln!("  {name:9} {:5.1} s  {summary}", start.elapsed().as_secs_f64());
    result
}
