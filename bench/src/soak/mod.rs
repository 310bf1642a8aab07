//! A soak: traffic through a node on memif, while its routes and neighbours change and its
//! configuration is reloaded. It fails if a frame is misrouted or memory grows.
//!
//! It runs in rounds. No route changes twice in one, and no frame is on its way between two, so
//! that each frame is checked against what held just before or after its round.

mod churn;
mod flow;
mod memory;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sixhop::{Config, Node};
use sixhop_drivers::memif::Side;
use sixhop_netns::{PATIENCE, wait_until};

use crate::memif::Ends;
use churn::Churn;
use flow::Flow;

const ROUND: Duration = Duration::from_millis(250);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// A neighbour that is removed takes the frames that wait for it along. Nothing else should.
const MOST_LOSS: f64 = 0.01;

#[derive(clap::Args)]
pub struct Options {
    /// How long it runs. Memory is judged in runs of a minute or more
    #[arg(long, default_value_t = 600, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
    /// Frames a second, or as many as the node forwards if that is less
    #[arg(long, default_value_t = 200_000, value_parser = clap::value_parser!(u32).range(1000..))]
    rate: u32,
    /// The routes, of which half keep changing
    #[arg(long, default_value_t = 50_000, value_parser = clap::value_parser!(u32).range(100..=240_000))]
    routes: u32,
    /// Picks the changes
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut churn = Churn::new(folder.path(), options.routes as usize, options.seed);
    let node = Node::start(Config::from_file(churn.write_files()?)?)?;
    let mut ends = Ends::open(folder.path(), Side::Client)?;
    wait_until("the memif links", PATIENCE, || {
        Ok(ends.are_up() && node.status().ready && node.status().interfaces_up == 2)
    })?;
    let mut flow = Flow::new(ends, options.rate);

    let (start, duration) = (Instant::now(), Duration::from_secs(options.seconds.into()));
    let (mut samples, mut next_progress) = (Vec::new(), PROGRESS_INTERVAL);
    while start.elapsed() < duration || churn.tally.reloads < 2 {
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
                options.seconds, flow.tally, churn.tally
            );
        }
    }
    node.stop();

    println!("{} s: {}; {}", start.elapsed().as_secs(), flow.tally, churn.tally);
    let counters = node.counters();
    println!("dropped by the node: {:?}", counters.dropped);
    let dropped: u64 = counters.dropped.values().sum();
    let accounted = counters.forwarded + counters.delivered + counters.queued + dropped;
    ensure!(counters.received == accounted, "the node's counters do not add up: {counters:?}");
    let flow::Tally { sent, arrived } = flow.tally;
    ensure!(arrived as f64 > (1.0 - MOST_LOSS) * sent as f64, "too many frames were lost");
    if duration < memory::SHORTEST_RUN {
        println!("memory: not judged in so short a run");
        return Ok(());
    }
    let trend = memory::Trend::of(&samples);
    println!("memory: {trend}");
    ensure!(trend.is_flat(), "memory is not flat");
    Ok(())
}
