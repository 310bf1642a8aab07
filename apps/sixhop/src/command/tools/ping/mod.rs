//! `sixhop ping`, modeled on the `ping` of iputils.

mod report;
mod statistics;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, value_parser};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::low_level::pipe;

use super::probes::{Event, Probes};
use super::{resolve, seconds};
use crate::client::Client;
use crate::output::failure::{already_reported, with_status_2};
use crate::output::{Format, print_stderr};
use report::Report;
use statistics::Statistics;

/// How long to wait after the last request if there has been no reply.
const LINGER: Duration = Duration::from_secs(10);
const MIN_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Debug, Args)]
#[command(args_override_self = true)]
pub struct Options {
    /// A name or an address, such as fe80::1%lan
    destination: String,
    /// Stop after this many requests, or with -w after this many replies
    #[arg(short, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The time between requests
    #[arg(short, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    interval: Duration,
    /// The bytes of data in each request
    #[arg(short, default_value_t = 56, value_parser = value_parser!(u16).range(..=65527))]
    size: u16,
    /// The hop limit
    #[arg(short = 't', value_name = "HOPS", value_parser = value_parser!(u8).range(1..))]
    hop_limit: Option<u8>,
    /// How long to wait for replies after the last request; 0 means forever
    #[arg(short = 'W', value_name = "SECONDS", value_parser = seconds)]
    linger: Option<Duration>,
    /// Stop after this time, or at the first error
    #[arg(short = 'w', value_name = "SECONDS", value_parser = seconds)]
    deadline: Option<Duration>,
    /// The interface or the address to send from
    #[arg(short = 'I', value_name = "INTERFACE|ADDRESS")]
    from: Option<String>,
    /// Print only the first line and the statistics
    #[arg(short)]
    quiet: bool,
    /// Print only addresses, not names
    #[arg(short)]
    numeric: bool,
    /// Print the time before each line
    #[arg(short = 'D')]
    timestamps: bool,
    /// Has no effect, because sixhop always uses IPv6
    #[arg(short = '6')]
    _ipv6: bool,
}

impl Options {
    fn deadline(&self) -> Option<Duration> {
        self.deadline.filter(|deadline| !deadline.is_zero())
    }
}

/// Runs `ping`. Exit status 1 means only that replies were missing.
pub fn ping(options: &Options, client: &Client, format: Format) -> Result<()> {
    let statistics = run(options, client, format).map_err(with_status_2)?;
    let due = options.deadline().and(options.count).unwrap_or(1);
    if statistics.received >= due { Ok(()) } else { Err(already_reported()) }
}

fn run(options: &Options, client: &Client, format: Format) -> Result<Statistics> {
    let host = resolve(client, &options.destination)?.remove(0);
    let probes = Probes::open(client, &host, options.from.clone(), options.size)?;
    let (interrupt, signaller) = UnixStream::pair()?;
    pipe::register(SIGINT, signaller.try_clone()?)?;
    pipe::register(SIGTERM, signaller)?;

    let mut report = Report::start(options, host, &probes.source, format)?;
    let mut statistics = Statistics::new();
    let outcome = exchange(options, &probes, &interrupt, &mut statistics, &mut report);
    report.finish(&statistics)?;
    outcome.map(|()| statistics)
}

fn exchange(
    options: &Options,
    probes: &Probes,
    interrupt: &UnixStream,
    statistics: &mut Statistics,
    report: &mut Report,
) -> Result<()> {
    let mut next_request = Some(Instant::now());
    let mut end = options.deadline().map(|deadline| Instant::now() + deadline);
    loop {
        let now = Instant::now();
        if end.is_some_and(|end| now >= end) {
            return Ok(());
        }
        if let Some(due) = next_request.filter(|due| now >= *due) {
            probes.send(statistics.count_request(), options.hop_limit)?;
            // After a pause, restart the schedule instead of sending a burst.
            let interval = options.interval.max(MIN_INTERVAL);
            next_request = Some(if now < due + interval { due } else { now } + interval);
            if options.deadline().is_none() && options.count == Some(statistics.transmitted) {
                (next_request, end) = (None, linger(options, statistics).map(|it| now + it));
            }
        }
        match probes.next(next_request.into_iter().chain(end).min(), Some(interrupt.as_fd()))? {
            Event::Echo(echo) => report.echo(&echo, statistics.count_answer(&echo))?,
            Event::Unsent(why) => {
                statistics.errors += 1;
                print_stderr(&format!("sixhop: cannot send: {why}"));
            }
            Event::Interrupted => return Ok(()),
            Event::Nothing => {}
        }
        let answered = statistics.received + statistics.errors;
        if options.count.is_some_and(|count| answered >= count)
            || (options.deadline().is_some() && statistics.errors > 0)
        {
            return Ok(());
        }
    }
}

fn linger(options: &Options, statistics: &Statistics) -> Option<Duration> {
    let usual = statistics.slowest().map_or(LINGER, |it| (2 * it).max(Duration::from_secs(1)));
    Some(options.linger.unwrap_or(usual)).filter(|linger| !linger.is_zero())
}
