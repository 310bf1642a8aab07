//! A soak test: a node forwards on memif while its routes and neighbors change and its
//! configuration is reloaded. The test fails if a frame is misrouted or memory grows.
//!
//! The test runs in rounds. No route changes twice in a round, and no frame is in flight between
//! rounds, so each frame can be checked against the table just before or just after its round.

mod churn;
mod flow;
mod memory;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop::{Config, Node};
use sixhop_drivers::memif::Side;
use sixhop_netns::{PATIENCE, wait_until};

use crate::testbed::memif::MemifLinks;
use churn::Churn;
use flow::Flow;

const ROUND: Duration = Duration::from_millis(250);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// Removing a neighbor drops the frames that are queued for it, and the policer drops some frames for
/// new neighbors when they arrive in a burst. Nothing else should cause loss.
const MAX_LOSS: f64 = 0.01;

#[derive(clap::Args)]
pub struct Options {
    /// The duration. Memory growth is checked only in runs of a minute or more
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Frames per second, or as many as the node forwards if that is less
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(1000..))]
    rate: u32,
    /// The number of routes, half of which keep changing
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(100..=240_000))]
    routes: u32,
    /// The seed that selects the changes
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(options: &Options) -> Result<()> {
    let directory = tempfile::tempdir()?;
    let mut churn = Churn::new(directory.path(), options.routes as usize, options.seed);
    let node = Node::start(Config::from_file(churn.write_files()?)?)?;
    let mut links = MemifLinks::open(directory.path(), Side::Client)?;
    wait_until("the memif links", PATIENCE, || {
        Ok(links.are_up() && node.status().ready && node.status().interfaces_up == 2)
    })?;
    let mut flow = Flow::new(links, options.rate);

    let (start, duration) = (Instant::now(), Duration::from_secs(options.seconds.into()));
    let (mut samples, mut next_progress) = (Vec::new(), PROGRESS_INTERVAL);
    while start.elapsed() < duration || churn.totals.reloads < 2 {
        let (round, end) = (churn.plan(), Instant::now() + ROUND);
        thread::scope(|scope| {
            let changing = scope.spawn(|| churn.apply(&node, &round.changes));
            let carried =
                flow.carry(&node, &round, || changing.is_finished() && end < Instant::now());
            changing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(carried)
        })?;
        samples.push(memory::resident_bytes()?);
        if start.elapsed() >= next_progress {
            next_progress += PROGRESS_INTERVAL;
            let (seconds, megabytes) =
                (start.elapsed().as_secs(), samples[samples.len() - 1] as f64 / 1e6);
            eprintln!(
                "{seconds} of {} s: {}; {}; {megabytes:.1} MB",
                options.seconds, flow.totals, churn.totals
            );
        }
    }
    node.stop();

    println!("{} s: {}; {}", start.elapsed().as_secs(), flow.totals, churn.totals);
    let counters = node.counters();
    println!("dropped by the node: {:?}", counters.dropped);
    let dropped: u64 = counters.dropped.values().sum();
    let accounted = counters.forwarded + counters.delivered + counters.queued + dropped;
    ensure!(counters.received == accounted, "the node's counters do not add up: {counters:?}");
    let flow::Totals { sent, arrived } = flow.totals;
    ensure!(arrived as f64 > (1.0 - MAX_LOSS) * sent as f64, "too many frames were lost");
    if duration < memory::SHORTEST_RUN {
        println!("memory: not checked, because the run was shorter than a minute");
        return Ok(());
    }
    let trend = memory::Trend::of(&samples);
    println!("memory: {trend}");
    ensure!(trend.is_flat(), "memory use grew during the run");
    Ok(())
}
