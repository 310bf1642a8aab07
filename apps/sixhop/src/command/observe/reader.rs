//! The client's side of a stream. It copies the records to the output, and reports losses.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{iterator::Signals, low_level::emulate_default_handler};

use crate::client::{Client, ToolConnection, unexpected};
use crate::output::packets::duration;
use crate::output::{count_of, grouped, print_stderr};
use crate::protocol::channel::{Frame, wait};
use crate::protocol::stream::{Progress, StreamRequest, Topic};
use crate::protocol::tool::{ClientMessage, ServerMessage, Tool};

/// The minimum time between two warnings about lost records.
const LOSS_INTERVAL: Duration = Duration::from_secs(1);

/// `timeout` sends each signal twice. A second signal within this time is ignored.
const REPEAT_WINDOW: Duration = Duration::from_millis(500);

/// The destination of a stream. It is unbuffered, so that a reader sees each record at once.
pub struct Output {
    pub file: File,
    pub name: String,
}

impl Output {
    pub fn standard() -> Result<Self> {
        let file = io::stdout().as_fd().try_clone_to_owned()?.into();
        Ok(Self { file, name: "standard output".into() })
    }

    /// Writes `data`, which may be empty. Returns false if the reader has closed the output.
    fn write(&mut self, data: &[u8]) -> Result<bool> {
        match self.file.write_all(data) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(false),
            other => other.with_context(|| format!("cannot write to {}", self.name))?,
        }
        let mut waits = [PollFd::new(&self.file, PollFlags::empty())];
        wait(&mut waits, Some(Duration::ZERO))?;
        Ok(waits[0].revents().is_empty())
    }
}

/// An open stream of records from a node.
pub struct StreamReader {
    connection: ToolConnection,
    opening: String,
    /// The noun for a record and the verb for the summary, such as "packet" and "traced".
    words: (&'static str, &'static str),
}

impl StreamReader {
    /// Returns once the node is collecting records.
    pub fn open(client: &Client, request: StreamRequest) -> Result<Self> {
        let (doing, words) = match request.subject {
            Topic::Neighbors { .. } => ("watching", ("change", "seen")),
            Topic::Trace { .. } => ("tracing", ("packet", "traced")),
            Topic::Capture { .. } => ("capturing", ("frame", "captured")),
        };
        let opening = match request.count {
            0 => format!("{doing} until Ctrl-C"),
            1 => format!("{doing} the next {}", words.0),
            count => format!("{doing} the next {}", count_of(count as usize, words.0)),
        };
        let reader =
            Self { connection: client.open(Tool::Observe(request.into()))?, opening, words };
        progress_in(reader.connection.message()?)?;
        Ok(reader)
    }

    pub fn follow(self, mut output: Output) -> Result<()> {
        let interrupted = watch_for_interrupt()?;
        print_stderr(&self.opening);
        let mut progress = Progress::default();
        let outcome = self.copy(&mut output, &interrupted, &mut progress);
        let (noun, verb) = self.words;
        let records = count_of(progress.records as usize, noun);
        print_stderr(&format!("{records} {verb}, {} lost", grouped(progress.lost)));
        outcome
    }

    fn copy(
        &self,
        output: &mut Output,
        interrupted: &AtomicBool,
        progress: &mut Progress,
    ) -> Result<()> {
        let (mut buffer, mut reported) = (Vec::new(), (0, None::<Instant>));
        while !progress.ended {
            self.connection.send(if interrupted.load(Relaxed) {
                ClientMessage::Close
            } else {
                ClientMessage::More
            })?;
            let data = match self.connection.receive(&mut buffer)? {
                Frame::Data(data) => data,
                Frame::Message(message) => return progress_in(message).map(drop),
            };
            let now = progress_in(self.connection.message()?)?;
            if let Some(pause) = now.paused {
                print_stderr(&format!(
                    "nothing was collected for {}: the output had stalled",
                    duration(pause)
                ));
            }
            let is_read = output.write(data)?;
            *progress = Progress { ended: now.ended || !is_read, ..now };
            if now.lost > reported.0
                && !progress.ended
                && reported.1.is_none_or(|at| at.elapsed() > LOSS_INTERVAL)
            {
                let lost = count_of(now.lost as usize, self.words.0);
                print_stderr(&format!("{lost} lost so far: they arrive faster than they are read"));
                reported = (now.lost, Some(Instant::now()));
            }
        }
        Ok(())
    }
}

/// Returns a flag that the first Ctrl-C sets. A second Ctrl-C ends the program, whose output may be
/// blocked.
fn watch_for_interrupt() -> Result<Arc<AtomicBool>> {
    let (mut signals, interrupted) =
        (Signals::new([SIGINT, SIGTERM])?, Arc::<AtomicBool>::default());
    let flag = interrupted.clone();
    thread::Builder::new().spawn(move || {
        signals.forever().next();
        flag.store(true, Relaxed);
        let first = Instant::now();
        let again = signals.forever().find(|_| first.elapsed() > REPEAT_WINDOW);
        again.map(emulate_default_handler)
    })?;
    Ok(interrupted)
}

fn progress_in(message: ServerMessage) -> Result<Progress> {
    match message {
        ServerMessage::Progress(progress) => Ok(progress?),
        other => bail!(unexpected(&other)),
    }
}
