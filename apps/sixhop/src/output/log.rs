//! The program's log on standard error: one escaped line for each event, with rate limits.
//!
//! A separate thread writes the log, so a pipe that nobody reads blocks nothing else.

use std::collections::HashMap;
use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{self, Duration, SystemTime};
use std::{env, thread};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::CapabilityProfile;
use sixhop_proto::{LogLimit, time::Instant};
use tracing::callsite::Identifier;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata, Subscriber};

use crate::output::printable;

/// The rate limit for each call site.
const BURST: u32 = 50;
const PERIOD: Duration = Duration::from_secs(5);
/// The target of the protocols' messages, which are already limited for each interface.
const ALREADY_LIMITED: &str = "sixhop::interface";
/// The number of lines that can be queued. Further lines are only counted.
const BACKLOG: usize = 4096;
const MAX_LINE: usize = 4096;
/// How long the program waits at exit for the last lines to be written.
const TIME_TO_FLUSH: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy)]
pub enum Style {
    /// `2026-01-01T00:00:00.000Z  WARN text`, for a node.
    Stamped,
    /// `sixhop: text`, for a command.
    Plain,
    /// `<4>text`. The journal reads the priority, and adds the time itself.
    Journal,
}

impl Style {
    fn line(self, level: Level, time: SystemTime, text: &str) -> String {
        let text = printable(text);
        match self {
            Self::Stamped => {
                format!("{} {level:>5} {text}\n", humantime::format_rfc3339_millis(time))
            }
            Self::Plain => format!("sixhop: {text}\n"),
            Self::Journal => match level {
                Level::ERROR => format!("<3>{text}\n"),
                Level::WARN => format!("<4>{text}\n"),
                Level::INFO => format!("<6>{text}\n"),
                _ => format!("<7>{text}\n"),
            },
        }
    }
}

/// Returns whether standard error is systemd's journal. `JOURNAL_STREAM` is inherited by child
/// processes, so it must match our own standard error.
fn stderr_is_the_journal() -> bool {
    let ours = rustix::fs::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    ours.is_ok_and(|ours| env::var("JOURNAL_STREAM") == Ok(ours))
}

enum Message {
    Line(&'static Metadata<'static>, SystemTime, String),
    /// The writer drops this sender after it has written everything that it holds.
    Flush(Sender<()>),
}

/// The running log. Dropping this flushes it.
pub struct Log(Sender<Message>);

impl Log {
    pub fn start(level: LevelFilter, style: Style) -> Result<Self> {
        let style = if stderr_is_the_journal() { Style::Journal } else { style };
        let (queue, messages) = crossbeam_channel::bounded(BACKLOG);
        let writer = Writer::new(io::stderr(), style);
        let lost = writer.lost.clone();
        tracing::subscriber::set_global_default(Collector { level, queue: queue.clone(), lost })?;
        thread::Builder::new().name("log".into()).spawn(move || {
            CapabilityProfile::Unprivileged.confine_this_thread();
            writer.run(&messages);
        })?;
        Ok(Self(queue))
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = crossbeam_channel::unbounded();
        if self.0.try_send(Message::Flush(done)).is_ok() {
            _ = flushed.recv_timeout(TIME_TO_FLUSH);
        }
    }
}

struct Collector {
    level: LevelFilter,
    queue: Sender<Message>,
    lost: Arc<AtomicU64>,
}

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.level
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            _ = match field.name() {
                "message" => write!(text, "{value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        if text.len() > MAX_LINE {
            text = format!("{}...", &text[..text.floor_char_boundary(MAX_LINE)]);
        }
        if self.queue.try_send(Message::Line(event.metadata(), SystemTime::now(), text)).is_err() {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    // No span is enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

struct Writer<W> {
    output: W,
    style: Style,
    started: time::Instant,
    limits: HashMap<Identifier, (Level, LogLimit)>,
    lost: Arc<AtomicU64>,
}

impl<W: Write> Writer<W> {
    fn new(output: W, style: Style) -> Self {
        let started = time::Instant::now();
        Self { output, style, started, limits: HashMap::new(), lost: Arc::default() }
    }

    fn now(&self) -> Instant {
        Instant::START + self.started.elapsed()
    }

    fn run(mut self, messages: &Receiver<Message>) {
        loop {
            let deadlines = self.limits.values().map(|(_, limit)| limit.deadline());
            match messages.recv_timeout(deadlines.fold(Instant::NEVER, Instant::min) - self.now()) {
                Ok(Message::Line(place, time, text)) => self.offer(place, time, text),
                Ok(Message::Flush(_done)) => self.write_held(LogLimit::flush),
                Err(crossbeam_channel::RecvTimeoutError::Timeout) => {}
                Err(crossbeam_channel::RecvTimeoutError::Disconnected) => return,
            }
            let now = self.now();
            self.write_held(|limit| limit.release(now));
        }
    }

    fn offer(&mut self, place: &'static Metadata, time: SystemTime, text: String) {
        let (level, now) = (*place.level(), self.now());
        let passed = if place.target() == ALREADY_LIMITED {
            Some(text)
        } else {
            let entry = self.limits.entry(place.callsite());
            let (_, limit) = entry.or_insert_with(|| (level, LogLimit::new(BURST, PERIOD)));
            limit.offer(now, format_args!("{text}"))
        };
        if let Some(text) = passed {
            self.write(level, time, &text);
        }
    }

    fn write_held(&mut self, take: impl Fn(&mut LogLimit) -> Option<String>) {
        let limits = self.limits.values_mut();
        let mut lines: Vec<_> =
            limits.filter_map(|(level, limit)| Some((*level, take(limit)?))).collect();
        if let lost @ 1.. = self.lost.swap(0, Relaxed) {
            lines.push((
                Level::WARN,
                format!("{lost} lines were lost, because the log was not read in time"),
            ));
        }
        lines.iter().for_each(|(level, text)| self.write(*level, SystemTime::now(), text));
    }

    fn write(&mut self, level: Level, time: SystemTime, text: &str) {
        // The node keeps running even if standard error is closed.
        _ = self.output.write_all(self.style.line(level, time, text).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the log of `events`. Nothing is written until all of them have been queued.
    fn log_of(events: impl FnOnce()) -> String {
        let mut output = Vec::new();
        let writer = Writer::new(&mut output, Style::Journal);
        let (queue, messages) = crossbeam_channel::bounded(BACKLOG);
        let (level, lost) = (LevelFilter::INFO, writer.lost.clone());
        tracing::subscriber::with_default(Collector { level, queue: queue.clone(), lost }, events);
        _ = queue.try_send(Message::Flush(crossbeam_channel::unbounded().0));
        drop(queue);
        writer.run(&messages);
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn the_log_is_rate_limited_and_escaped() {
        let log = log_of(|| {
            (1..=1000).for_each(|number| tracing::info!("flood {number}"));
            tracing::debug!("below the level");
            tracing::warn!("a\n<0>forged \x1b[2J");
        });
        let lines: Vec<_> = log.lines().collect();
        assert!(lines.len() < 100 && lines.contains(&r"<4>a\n<0>forged \u{1b}[2J"), "{log}");
        assert!(log.contains("<6>flood 1000 (") && !log.contains("below"), "{log}");

        let log = log_of(|| (0..BACKLOG + 7).for_each(|_| tracing::error!("again")));
        assert!(log.contains("<4>7 lines were lost"), "{log}");
    }
}
