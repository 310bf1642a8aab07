//! `sixhop top`: shows a node's rates live.

mod graph;
mod history;
mod page;
mod screen;

use std::io::{self, IsTerminal, Read};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};
use clap::Args;
use crossbeam_channel::{Receiver, Sender};
use signal_hook::consts::{SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use signal_hook::iterator::Signals;

use crate::client::Client;
use crate::output::failure::usage_error;
use crate::output::{self, Format};
use crate::protocol::Request;
use history::{History, Sample};
use screen::Screen;

/// How late a sample may be before the screen shows a warning.
const LATE: Duration = Duration::from_secs(2);

#[derive(Debug, Args)]
#[command(after_help = "Keys: q quits; the arrows, Page Up, Page Down, Home and End scroll.\n\
    Without a terminal it prints the rates of one interval as plain text.")]
pub struct Options {
    /// The time between samples, such as 2s or 250ms
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    time.filter(|time| (100..=3_600_000).contains(&time.as_millis()))
        .ok_or("write a time from 100ms to 1h")
}

enum Event {
    Sample(Result<Box<Sample>>),
    Keys(Vec<u8>),
    Signal(i32),
}

pub fn top(Options { interval }: Options, client: Client, format: Format) -> Result<()> {
    if format == Format::Json {
        return Err(usage_error("top has no --json: use `sixhop counters --json`, or [metrics]"));
    }
    let mut history = History::new(*sample(&client)?);
    if !io::stdout().is_terminal() || env::var("TERM").is_ok_and(|it| it == "dumb") {
        thread::sleep(interval);
        history.add(*sample(&client)?);
        return output::print(&page::plain(&history));
    }

    // Each source has a thread, so that keys work while the node does not answer.
    let (sender, events) = crossbeam_channel::unbounded();
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGWINCH, SIGTSTP, SIGCONT])?;
    forward(&sender, move || signals.forever().next().map(Event::Signal))?;
    forward(&sender, move || {
        thread::sleep(interval);
        Some(Event::Sample(sample(&client)))
    })?;
    if io::stdin().is_terminal() {
        forward(&sender, || {
            let mut keys = [0; 64];
            let count = io::stdin().read(&mut keys).ok().filter(|count| *count > 0)?;
            Some(Event::Keys(keys[..count].to_vec()))
        })?;
    }
    watch(history, interval, &events)
}

/// Takes a sample. It requests only counters, so its cost does not grow with the node's tables.
fn sample(client: &Client) -> Result<Box<Sample>> {
    // Only the status request can wait for a route load, so the time is taken after it.
    Ok(Box::new(Sample {
        status: client.request(&Request::Status)?,
        time: Instant::now(),
        interfaces: client.request(&Request::Interfaces)?,
        counters: client.request(&Request::Counters)?,
    }))
}

fn forward(
    events: &Sender<Event>,
    mut next: impl FnMut() -> Option<Event> + Send + 'static,
) -> Result<()> {
    let events = events.clone();
    thread::Builder::new()
        .spawn(move || while next().is_some_and(|it| events.send(it).is_ok()) {})?;
    Ok(())
}

fn watch(mut history: History, interval: Duration, events: &Receiver<Event>) -> Result<()> {
    let mut screen = Screen::enter().context("cannot set up the terminal")?;
    let mut scroll = 0;
    loop {
        let area = screen.area();
        let silence = Some(history.latest.time.elapsed()).filter(|time| *time > interval + LATE);
        screen.show(page::frame(&history, area, &mut scroll, silence))?;
        match events.recv_timeout(LATE / 2) {
            Ok(Event::Sample(sample)) => history.add(*sample.map_err(lost)?),
            Ok(Event::Keys(keys)) if keys.contains(&b'q') || keys.contains(&b'Q') => return Ok(()),
            Ok(Event::Keys(keys)) => {
                scroll = scrolled(scroll, &keys, area.height.saturating_sub(3))
            }
            Ok(Event::Signal(SIGTSTP)) => screen.suspend()?,
            Ok(Event::Signal(SIGWINCH | SIGCONT)) => screen.reinitialize()?,
            Ok(Event::Signal(_)) => return Ok(()),
            Err(_) => {}
        }
    }
}

/// Shortens a connection error, because advice on starting a node would be wrong here.
fn lost(error: anyhow::Error) -> anyhow::Error {
    let cause = format!("{error:#}");
    anyhow::anyhow!("the node has stopped answering: {}", cause.lines().next().unwrap_or_default())
}

fn scrolled(mut scroll: u16, mut keys: &[u8], page: u16) -> u16 {
    while !keys.is_empty() {
        let (change, length) = match keys {
            [0x1b, b'[' | b'O', code, rest @ ..] => {
                let change = match code {
                    b'A' => -1,
                    b'B' => 1,
                    b'5' => -i32::from(page),
                    b'6' => page.into(),
                    b'H' | b'1' | b'7' => -0xffff,
                    b'F' | b'4' | b'8' => 0xffff,
                    _ => 0,
                };
                (change, 3 + usize::from(rest.starts_with(b"~")))
            }
            [b'k', ..] => (-1, 1),
            [b'j', ..] => (1, 1),
            _ => (0, 1),
        };
        scroll = (i32::from(scroll) + change).clamp(0, 0xffff) as u16;
        keys = &keys[length..];
    }
    scroll
}
