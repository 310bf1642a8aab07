//! Measures sixhop beside its peers.
//!
//! A [`race::Case`] pairs a routing [`table::Table`] with the traffic for it. Each
//! [`subject::Subject`] gets a [`veth::Testbed`] of its own for each case, and they take turns on
//! the same core. A new peer is a file in `subject/`; a new case is an entry in [`run`].

mod dpdk;
mod hosts;
mod lookups;
mod pipeline;
mod race;
mod report;
mod sheet;
mod subject;
mod table;
mod tcp;
mod traffic;
mod veth;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use sixhop_lab::Need;

use race::{Case, Schedule};
use report::{Machine, Report};
use subject::Kind;
use table::Table;
use traffic::Traffic;
use veth::XdpCore;

const REAL_TABLE: &str = "../shared/data/routes/table.txt.gz";

/// Measures how fast sixhop forwards beside Linux and a bare AF_XDP loop, in private network
/// namespaces. It needs root and two cores.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// The full table, plain or gzip, with a prefix at the start of each line [default:
    /// ../shared/data/routes/table.txt.gz, or else a generated table of the same shape]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// The cases to run [default: all]
    #[arg(long = "case", value_name = "CASE", value_delimiter = ',')]
    cases: Vec<CaseName>,
    /// The subjects to measure [default: all]
    #[arg(long = "subject", value_name = "SUBJECT", value_delimiter = ',')]
    subjects: Vec<Kind>,
    /// How many times each subject is measured in each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value = "1", value_parser = seconds)]
    seconds: Duration,
    /// The program to measure [default: the sixhop beside this one]
    #[arg(long, value_name = "FILE")]
    sixhop: Option<PathBuf>,
    /// The idle connections beside one of the TCP streams
    #[arg(long, value_name = "COUNT", default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(..=16_000))]
    idle: u16,
    /// Be one of the TCP case's servers
    #[arg(long, hide = true)]
    serve: Option<tcp::Server>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum CaseName {
    /// A default route and nothing else
    OneRoute,
    /// The Internet's routing table
    FullTable,
    /// The same, with the receiving for AF_XDP left on the generator's core
    Unsteered,
    /// The pipeline alone in memory: each stage, and two workers beside one
    Pipeline,
    /// The same with one route, and with 1 and 65,536 on-link neighbours
    PipelineNeighbors,
    /// Lookups in the full table, beside DPDK's rte_fib6
    Lookups,
    /// One TCP stream and pings through a TAP, beside smoltcp and Linux
    Tcp,
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 600".into())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if let Some(Err(error)) = arguments.serve.map(tcp::Server::serve) {
        eprintln!("sixhop-bench: {error:#}");
        return ExitCode::FAILURE;
    }
    let table = match &arguments.table {
        Some(path) => Table::read(path),
        None if Path::new(REAL_TABLE).exists() => Table::read(Path::new(REAL_TABLE)),
        None => Ok(Table::generate()),
    };
    let outcome = table.map_err(|error| (error, 2));
    match outcome.and_then(|table| run(&arguments, table).map_err(|error| (error, 1))) {
        Ok(()) => ExitCode::SUCCESS,
        Err((error, status)) => {
            eprintln!("sixhop-bench: {error:#}");
            ExitCode::from(status)
        }
    }
}

fn run(arguments: &Arguments, table: Table) -> Result<()> {
    Need::Cores(2).check()?;
    let program = match &arguments.sixhop {
        Some(program) => program.clone(),
        None => std::env::current_exe().context("cannot find sixhop")?.with_file_name("sixhop"),
    };
    let schedule = Schedule { rounds: arguments.rounds, duration: arguments.seconds };
    let subjects = chosen(&arguments.subjects);
    let mut report = Report::new(Machine::describe(), schedule);
    let on_veth = |name, routes: &Table, xdp_core| {
        let programs = ["chrt", "taskset", "unshare"].map(Need::Program);
        [Need::Xdp].into_iter().chain(programs).try_for_each(Need::check)?;
        let case = Case { name, table: routes.clone(), traffic: Traffic::toward(&table), xdp_core };
        race::run(&case, &subjects, &program, schedule)
    };
    let Report { cases, sheets, .. } = &mut report;
    for name in chosen(&arguments.cases) {
        match name {
            CaseName::OneRoute => {
                cases.push(on_veth("one route", &Table::default_route(), XdpCore::Subject)?);
            }
            CaseName::FullTable => cases.push(on_veth("full table", &table, XdpCore::Subject)?),
            CaseName::Unsteered => {
                cases.push(on_veth("full table, XDP on core 0", &table, XdpCore::Generator)?);
            }
            CaseName::Pipeline => sheets.push(pipeline::full_table(&table, schedule)?),
            CaseName::PipelineNeighbors => sheets.push(pipeline::neighbors(schedule)?),
            CaseName::Tcp => sheets.push(tcp::run(schedule, arguments.idle.into())?),
            CaseName::Lookups => sheets.push(lookups::run(&table, schedule)?),
        }
    }
    if arguments.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    Ok(())
}

/// Each of `named` once, or everything if nothing is named.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().cloned();
    all.filter(|value| named.is_empty() || named.contains(value)).collect()
}
