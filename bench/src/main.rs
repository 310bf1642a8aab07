//! Measures sixhop beside its peers.
//!
//! Each case lets its subjects take turns on one core ([`race`]) and fills in a [`sheet::Sheet`],
//! which the [`report`] shows as a table, as JSON and as a [`chart`]. A new case is a function that
//! does so, and an entry in [`Case`].

mod chart;
mod dpdk;
mod flood;
mod hosts;
mod load;
mod lookups;
mod memif;
mod pipeline;
mod ports;
mod race;
mod report;
mod sheet;
mod soak;
mod stream;
mod subject;
mod table;
mod tcp;
mod traffic;
mod veth;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use sixhop_netns::Need;
use sixhop_proto::wire::Mac;

use flood::Flood;
use race::{Plan, Schedule};
use report::Report;
use sheet::Sheet;
use stream::Update;
use subject::Kind;
use table::Table;

const REAL_TABLE: &str = "../shared/data/routes/table.txt.gz";
const REAL_UPDATES: &str = "../shared/data/routes/updates.txt.gz";

/// Measures sixhop beside Linux, DPDK, smoltcp and loops that do nothing. It needs two cores, and
/// root for the cases on veth and TAP.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    /// The full table, plain or gzip, with a prefix at the start of each line [default:
    /// ../shared/data/routes/table.txt.gz, or else a generated table of the same shape]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// The updates, plain or gzip, with `A PREFIX` or `W PREFIX` on each line [default: those
    /// beside the default table, or else generated ones]
    #[arg(long, value_name = "FILE")]
    updates: Option<PathBuf>,
    /// The cases to run [default: all]
    #[arg(long = "case", value_name = "CASE", value_delimiter = ',')]
    cases: Vec<Case>,
    /// The subjects to compare on memif and veth [default: all]
    #[arg(long = "subject", value_name = "SUBJECT", value_delimiter = ',')]
    subjects: Vec<Kind>,
    /// The floods of the cases that have them [default: all]
    #[arg(long = "flood", value_name = "FLOOD", value_delimiter = ',')]
    floods: Vec<Flood>,
    /// How many times each subject is measured in each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value = "0.5", value_parser = seconds)]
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
    /// Also save the results there: report.txt, report.json and an SVG chart for each case
    #[arg(long, value_name = "FOLDER")]
    output: Option<PathBuf>,
    /// Instead of the cases, measure a router that is cabled between two devices: send on OUT, and
    /// check what comes back on IN. This takes over their IPv6, and floods the link
    #[arg(long, num_args = 2, action = clap::ArgAction::Set, value_names = ["OUT", "IN"], requires = "router", conflicts_with = "cases")]
    ports: Option<Vec<String>>,
    /// That router's address on the link of OUT
    #[arg(long, value_name = "MAC", requires = "ports")]
    router: Option<Mac>,
    /// Print the routes that such a router needs, with `out` as its way to IN, and end
    #[arg(long)]
    print_routes: bool,
}

#[derive(clap::Subcommand)]
enum Other {
    /// Forward on memif while routes and neighbours change and the configuration is reloaded. Fails
    /// if a frame is misrouted or memory grows
    Soak(soak::Options),
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    /// The highest rate on memif with the full table, and memory, beside l3fwd
    Memif,
    /// The same rate with a default route and nothing else
    MemifOneRoute,
    /// The same with mixed and 1500-byte frames
    MemifSizes,
    /// The highest rate at which no frame is lost
    MemifNoLoss,
    /// Latency at the median and the 99th percentile
    MemifLatency,
    /// sixhop with 1 and with 65,536 on-link neighbours
    MemifNeighbors,
    /// sixhop with ten times the table: rate, memory and loading time
    MemifLargeTable,
    /// sixhop on memif while its routes change
    Updates,
    /// The pipeline alone in memory: each stage, and two workers beside one
    Pipeline,
    /// The same with one route, and with 1 and 65,536 on-link neighbours
    PipelineNeighbors,
    /// What a frame of each kind of flood costs the pipeline
    PipelineFloods,
    /// Lookups in the full table, beside DPDK's rte_fib6
    Lookups,
    /// AF_XDP on veth with the full table, beside l3fwd and Linux
    Veth,
    /// The same with one route
    VethOneRoute,
    /// The full table, with the receiving for AF_XDP left on the generator's core
    VethUnsteered,
    /// What a flow on veth loses beside each kind of flood, and the same for Linux
    Flood,
    /// One TCP stream and pings through a TAP, beside smoltcp and Linux
    Tcp,
}

impl Case {
    fn run(self, plan: &Plan, updates: &[Update], idle: usize) -> Result<Sheet> {
        match self {
            Self::Memif => memif::full_table(plan),
            Self::MemifOneRoute => memif::one_route(plan),
            Self::MemifSizes => memif::sizes(plan),
            Self::MemifNoLoss => memif::no_loss(plan),
            Self::MemifLatency => memif::latency(plan),
            Self::MemifNeighbors => memif::neighbors(plan),
            Self::MemifLargeTable => memif::large_table(plan),
            Self::Updates => memif::updates::run(plan, updates),
            Self::Pipeline => pipeline::full_table(&plan.table, plan.schedule),
            Self::PipelineNeighbors => pipeline::neighbors(plan.schedule),
            Self::PipelineFloods => pipeline::floods::run(&plan.floods, plan.schedule),
            Self::Lookups => lookups::run(&plan.table, plan.schedule),
            Self::Veth => veth::cases::full_table(plan),
            Self::VethOneRoute => veth::cases::one_route(plan),
            Self::VethUnsteered => veth::cases::unsteered(plan),
            Self::Flood => flood::run(plan),
            Self::Tcp => tcp::run(plan.schedule, idle),
        }
    }
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 600".into())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let failed = |error| (error, 1);
    let outcome = match (&arguments.other, arguments.serve) {
        (Some(Other::Soak(options)), _) => soak::run(options).map_err(failed),
        (None, Some(server)) => server.serve().map_err(failed),
        (None, None) => read_inputs(&arguments)
            .map_err(|error| (error, 2))
            .and_then(|(plan, updates)| run(&arguments, &plan, &updates).map_err(failed)),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err((error, status)) => {
            eprintln!("sixhop-bench: {error:#}");
            ExitCode::from(status)
        }
    }
}

fn read_inputs(arguments: &Arguments) -> Result<(Plan, Vec<Update>)> {
    let real = |path| Some(Path::new(path)).filter(|it| arguments.table.is_none() && it.exists());
    let table = arguments.table.as_deref().or(real(REAL_TABLE));
    let table = table.map_or_else(|| Ok(Table::generate()), Table::read)?;
    let updates = arguments.updates.as_deref().or(real(REAL_UPDATES));
    let updates = updates.map_or_else(|| Ok(stream::generate(&table)), stream::read)?;
    let program = match &arguments.sixhop {
        Some(program) => std::path::absolute(program)?,
        None => std::env::current_exe().context("cannot find sixhop")?.with_file_name("sixhop"),
    };
    let schedule = Schedule { rounds: arguments.rounds, duration: arguments.seconds };
    let (subjects, floods) = (chosen(&arguments.subjects), chosen(&arguments.floods));
    Ok((Plan { table, schedule, subjects, floods, program }, updates))
}

/// A case that fails does not cost the others' results.
fn run(arguments: &Arguments, plan: &Plan, updates: &[Update]) -> Result<()> {
    if arguments.print_routes {
        return Ok(io::stdout().write_all(veth::route_lines(&plan.table, "").as_bytes())?);
    }
    let (mut report, mut failures) = (Report::new(&plan.table, plan.schedule), 0);
    let save = |report: &Report| arguments.output.iter().try_for_each(|it| report.save(it));
    save(&report)?;
    if let (Some([out, back]), Some(router)) = (arguments.ports.as_deref(), arguments.router) {
        report.cases.push(ports::run(plan, [out, back], router)?);
    } else {
        Need::Cores(2).check()?;
        let cases = chosen(&arguments.cases);
        for (number, case) in (1..).zip(&cases) {
            eprintln!("case {number} of {}", cases.len());
            match case.run(plan, updates, arguments.idle.into()) {
                Ok(sheet) => report.cases.push(sheet),
                Err(error) => {
                    eprintln!("sixhop-bench: {error:#}");
                    failures += 1;
                }
            }
            save(&report)?;
        }
    }
    let text = if arguments.json {
        serde_json::to_string_pretty(&report)? + "\n"
    } else {
        report.to_string()
    };
    io::stdout().write_all(text.as_bytes())?;
    save(&report)?;
    ensure!(failures == 0, "{failures} of the cases failed, as it says above");
    Ok(())
}

/// Each of `named` once, or everything if nothing is named.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().cloned();
    all.filter(|value| named.is_empty() || named.contains(value)).collect()
}
