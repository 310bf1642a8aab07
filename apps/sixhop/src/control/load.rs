//! `sixhop route load`, which may take long: before its reply, the node sends a line with each
//! further per cent of the file that it has read.

use std::io::{self, IsTerminal, Read, Write};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Client, Request};
use crate::show::printable;

const TICK: Duration = Duration::from_secs(1);

/// The node's side: a file that tells the client how far it has been read.
pub struct Reported<'a, W> {
    file: io::Cursor<&'a [u8]>,
    told: u64,
    client: W,
}

impl<'a, W> Reported<'a, W> {
    pub fn new(file: &'a [u8], client: W) -> Self {
        Self { file: io::Cursor::new(file), told: 0, client }
    }
}

impl<W: Write> Read for Reported<'_, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        let percent = 100 * self.file.position() / self.file.get_ref().len().max(1) as u64;
        if std::mem::replace(&mut self.told, percent) != percent {
            // The load goes on even if the client has gone.
            _ = self.client.write_all(format!("{percent}\n").as_bytes());
        }
        Ok(count)
    }
}

/// Loads `file`, and says how many routes it held. A load that takes over a second shows its
/// progress on standard error.
pub fn load_routes(client: &Client, name: &str, file: &[u8]) -> Result<usize> {
    let request = Request::LoadRoutes { name: name.into(), bytes: file.len() as u64 };
    let percent = &AtomicU8::new(0);
    thread::scope(|scope| {
        let (_until_loaded, loaded) = mpsc::channel::<()>();
        scope.spawn(move || {
            let (started, in_place) = (Instant::now(), io::stderr().is_terminal());
            let (start, end) = if in_place { ("\r", "\x1b[K") } else { ("", "\n") };
            while loaded.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                let stage = match percent.load(Relaxed) {
                    100 => "installing the routes".into(),
                    percent => format!("{percent}% read"),
                };
                let (name, seconds) = (printable(name), started.elapsed().as_secs());
                _ = write!(io::stderr(), "{start}sixhop: {name}: {stage} after {seconds}s{end}");
            }
            if in_place && started.elapsed() >= TICK {
                _ = write!(io::stderr(), "{start}{end}");
            }
        });
        client.ask_with(&request, file, |done| percent.store(done, Relaxed))
    })
}
