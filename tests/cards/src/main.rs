//! Tests sixhop as a router between two Linux hosts, on Linux's real NIC drivers in QEMU guests.

mod catalog;
mod checks;
mod config;
mod guest;
mod network;
mod router;
mod steps;
mod table;
mod testbed;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Parser, ValueEnum};
use sixhop_netns::Need;

use crate::catalog::{CARDS, Card, Kernel};
use crate::checks::{CHECKS, Outcome};
use crate::guest::{Cache, Image};
use crate::router::Router;
use crate::table::{Row, Table};
use crate::testbed::Testbed;

/// Tests sixhop as a router between two Linux hosts, on real NIC drivers in QEMU guests.
///
/// It prints a table, and exits with status 1 if any check fails. A selection is a list with commas,
/// and selects everything if it is left out.
#[derive(Parser)]
struct Arguments {
    /// The sixhop program to test
    #[arg(long, env = "SIXHOP_PROGRAM")]
    program: PathBuf,
    /// The directory for downloaded kernels and tools
    #[arg(long, env = "SIXHOP_CARDS_CACHE", default_value = "target/cards")]
    cache: PathBuf,
    /// The kernels to boot
    #[arg(long, value_delimiter = ',')]
    kernel: Vec<Kernel>,
    /// The NICs to test
    #[arg(long, value_delimiter = ',', value_parser = card_names())]
    card: Vec<String>,
    /// The checks to run
    #[arg(long, value_delimiter = ',', value_parser = check_names())]
    check: Vec<String>,
    /// Prints sixhop's log and counters after every check, and not only after a failure
    #[arg(long)]
    verbose: bool,
    #[arg(long = "do", value_name = "STEP", help = steps::HELP, conflicts_with = "check")]
    steps: Vec<String>,
}

fn card_names() -> PossibleValuesParser {
    CARDS.iter().map(|card| card.name).into()
}

fn check_names() -> PossibleValuesParser {
    CHECKS.iter().map(|check| PossibleValue::new(check.name).help(check.claim)).into()
}

fn selects(selection: &[String], name: &str) -> bool {
    selection.is_empty() || selection.iter().any(|selected| selected == name)
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    Need::Tap.check()?;
    let cache = Cache::new(&arguments.cache)?;
    let kernels = match arguments.kernel.as_slice() {
        [] => Kernel::value_variants(),
        selected => selected,
    };
    let mut table = Table::default();
    for &kernel in kernels {
        let image = cache.image(kernel.suite(), &arguments.program)?;
        for card in CARDS.iter().filter(|card| selects(&arguments.card, card.name)) {
            eprintln!("{} on Linux {}", card.name, image.release);
            let results = if arguments.steps.is_empty() {
                run_checks(&arguments, &image, kernel, card)?
            } else {
                run_steps(&arguments.steps, Router::new(Testbed::boot(&image, kernel, card)?))
            };
            let release = image.release.split(['+', '-']).next().unwrap_or_default().to_owned();
            table.rows.push(Row { release, card: card.name, results });
        }
    }
    println!("\n{table}");
    Ok(if table.failures().is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

type Results = Vec<(&'static str, Result<Outcome, String>)>;

/// Runs the selected checks in one guest. The check after a failure gets a new guest, so that one
/// fault does not show as several.
fn run_checks(
    arguments: &Arguments,
    image: &Image,
    kernel: Kernel,
    card: &'static Card,
) -> Result<Results> {
    let mut results = Vec::new();
    let mut reusable = None;
    for check in CHECKS.iter().filter(|check| selects(&arguments.check, check.name)) {
        let start = Instant::now();
        let mut router = match reusable.take() {
            Some(router) => router,
            None => Router::new(Testbed::boot(image, kernel, card)?),
        };
        let result = (check.run)(&mut router).map_err(|why| format!("{why:#}"));
        let summary = match &result {
            Ok(Outcome::Passed) => "ok".into(),
            Ok(Outcome::Found(word)) => format!("ok: {word}"),
            Ok(Outcome::NotApplicable(why)) => format!("not applicable: {why}"),
            Err(why) => format!("FAIL: {why}"),
        };
        eprintln!("  {:9} {:5.1} s  {summary}", check.name, start.elapsed().as_secs_f64());
        if result.is_err() || arguments.verbose {
            eprintln!("{}", router.diagnosis());
        }
        reusable = result.is_ok().then_some(router);
        results.push((check.name, result));
    }
    Ok(results)
}

fn run_steps(steps: &[String], mut router: Router) -> Results {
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
    vec![("steps", result)]
}
