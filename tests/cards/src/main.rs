//! Tests sixhop as a router between two Linux hosts, on Linux's real NIC drivers in QEMU guests.

mod catalog;
mod checks;
mod config;
mod guest;
mod network;
mod router;
mod runner;
mod steps;
mod table;
mod testbed;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Parser, ValueEnum};
use sixhop_netns::Need;

use crate::catalog::{CARDS, Kernel};
use crate::checks::{CHECKS, systemd};
use crate::guest::Cache;
use crate::runner::Runner;
use crate::table::Table;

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

impl Arguments {
    /// Unless it is named, the systemd check runs only in the stable kernel's complete table.
    fn selects_systemd(&self, kernel: Kernel) -> bool {
        let complete = self.check.is_empty() && self.card.is_empty() && self.steps.is_empty();
        self.check.iter().any(|name| name == systemd::NAME) || complete && kernel == Kernel::Stable
    }
}

fn card_names() -> PossibleValuesParser {
    CARDS.iter().map(|card| card.name).into()
}

fn check_names() -> PossibleValuesParser {
    let checks = CHECKS.iter().map(|check| (check.name, check.claim));
    let all = checks.chain([(systemd::NAME, systemd::CLAIM)]);
    all.map(|(name, claim)| PossibleValue::new(name).help(claim)).into()
}

fn selects(selection: &[String], name: &str) -> bool {
    selection.is_empty() || selection.iter().any(|selected| selected == name)
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    ensure!(arguments.program.is_file(), "there is no program {}", arguments.program.display());
    Need::Tap.check()?;
    let cache = Cache::new(&arguments.cache)?;
    let kernels = match arguments.kernel.as_slice() {
        [] => Kernel::value_variants(),
        selected => selected,
    };
    let checks: Vec<_> = CHECKS.iter().filter(|it| selects(&arguments.check, it.name)).collect();
    let mut table = Table::default();
    for &kernel in kernels {
        let image = cache.image(kernel.suite(), &arguments.program)?;
        let mut runner = Runner::new(&image, kernel, arguments.verbose);
        let cards = CARDS.iter().filter(|card| selects(&arguments.card, card.name));
        for card in cards.filter(|_| !checks.is_empty()) {
            table.rows.push(match arguments.steps.as_slice() {
                [] => runner.checks(card, &checks),
                steps => runner.steps(card, steps)?,
            });
        }
        if arguments.selects_systemd(kernel) {
            table.rows.push(runner.systemd(&cache, &arguments.program));
        }
    }
    println!("\n{table}");
    Ok(if table.failures().is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
