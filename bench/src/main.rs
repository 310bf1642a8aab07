//! Measures sixhop beside its peers.
//!
//! The directories are layers. Each imports only from those before it in this list: [`measure`],
//! [`traffic`], [`results`], [`tester`], [`testbed`], [`subject`] and [`case`].

mod case;
mod measure;
mod results;
mod subject;
mod testbed;
mod tester;
mod traffic;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use sixhop_netns::Need;
use sixhop_proto::wire::Mac;

use case::{Case, Plan, ports, soak, tcp};
use measure::Schedule;
use results::Report;
use subject::SubjectKind;
use traffic::flood::Flood;
use traffic::table::{Table, route_lines};
use traffic::updates::{self, Update};

const REAL_TABLE: &str = "../shared/data/routes/table.txt.gz";
const REAL_UPDATES: &str = "../shared/data/routes/updates.txt.gz";

/// Compares sixhop with Linux, DPDK, smoltcp and a baseline forwarder. It needs two cores, and root
/// for the cases on veth and TAP.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    other: Option<Subcommand>,
    /// The full table, plain or gzip, with a prefix at the start of each line [default:
    /// ../shared/data/routes/table.txt.gz, or else a generated table of the same shape]
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// The updates, plain or gzip, with `A PREFIX` or `W PREFIX` on each line [default: those next
    /// to the default table, or else generated ones]
    #[arg(long, value_name = "FILE")]
    updates: Option<PathBuf>,
    /// The cases to run [default: all]
    #[arg(long = "case", value_name = "CASE", value_delimiter = ',')]
    cases: Vec<Case>,
    /// The subjects to compare on memif, veth and TAP [default: all]
    #[arg(long = "subject", value_name = "SUBJECT", value_delimiter = ',')]
    subjects: Vec<SubjectKind>,
    /// The floods to use in the flood cases [default: all]
    #[arg(long = "flood", value_name = "FLOOD", value_delimiter = ',')]
    floods: Vec<Flood>,
    /// How many times each subject is measured in each case
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The length of one measurement
    #[arg(long, default_value = "0.5", value_parser = seconds)]
    seconds: Duration,
    /// The program to measure [default: the sixhop in the same directory as this program]
    #[arg(long, value_name = "FILE")]
    sixhop: Option<PathBuf>,
    /// The number of idle connections that are open during one of the TCP streams
    #[arg(long, value_name = "COUNT", default_value_t = 10_000, value_parser = clap::value_parser!(u16).range(..=16_000))]
    idle: u16,
    /// Run as one of the TCP case's servers
    #[arg(long, hide = true)]
    serve: Option<tcp::Server>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Also save report.txt, report.json and an SVG chart for each case in this directory
    #[arg(long, value_name = "DIRECTORY")]
    output: Option<PathBuf>,
    /// Instead of the cases, measure a router that is cabled between two NICs: send on OUT, and
    /// check what arrives on IN. This takes over IPv6 on both NICs and saturates the link
    #[arg(long, num_args = 2, action = clap::ArgAction::Set, value_names = ["OUT", "IN"], requires = "router", conflicts_with = "cases")]
    ports: Option<Vec<String>>,
    /// That router's MAC address on the link of OUT
    #[arg(long, value_name = "MAC", requires = "ports")]
    router: Option<Mac>,
    /// Print the routes that such a router needs, with `out` as its interface toward IN, and exit
    #[arg(long)]
    print_routes: bool,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    /// Forward on memif while routes and neighbors change and the configuration is reloaded. Fails
    /// if a frame is misrouted or memory grows
    Soak(soak::Options),
}

fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.01 to 600".into())
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let failed = |error| (error, 1);
    let outcome = match (&arguments.other, arguments.serve) {
        (Some(Subcommand::Soak(options)), _) => soak::run(options).map_err(failed),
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
    let updates = updates.map_or_else(|| Ok(updates::generate(&table)), updates::read)?;
    let program = match &arguments.sixhop {
        Some(program) => std::path::absolute(program)?,
        None => std::env::current_exe().context("cannot find sixhop")?.with_file_name("sixhop"),
    };
    let schedule = Schedule { rounds: arguments.rounds, duration: arguments.seconds };
    let (subjects, floods) = (chosen(&arguments.subjects), chosen(&arguments.floods));
    Ok((Plan { table, schedule, subjects, floods, program }, updates))
}

/// Runs the cases. If one fails, the others still run and are reported.
fn run(arguments: &Arguments, plan: &Plan, updates: &[Update]) -> Result<()> {
    if arguments.print_routes {
        return Ok(io::stdout().write_all(route_lines(&plan.table, "").as_bytes())?);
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
                Ok(results) => report.cases.push(results),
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
    ensure!(failures == 0, "{failures} of the cases failed: see the errors above");
    Ok(())
}

/// Returns the values in `named` without duplicates, or all values if `named` is empty.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter().cloned();
    all.filter(|value| named.is_empty() || named.contains(value)).collect()
}
