//! The client's side of `sixhop route load`. Before its reply, the node sends one line for each
//! percent of the file that it has read.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::RecvTimeoutError;
use sixhop::RoutesAdded;

use super::Client;
use crate::output::printable;
use crate::protocol::Request;

const TICK: Duration = Duration::from_secs(1);

/// Loads `file`, and returns its number of routes and its warnings. A load that takes over a second shows its
/// progress on standard error.
pub fn load_routes(client: &Client, name: &str, file: &[u8]) -> Result<RoutesAdded> {
    let request = Request::LoadRoutes { name: name.into(), bytes: file.len() as u64 };
    let percent = &AtomicU8::new(0);
    thread::scope(|scope| {
        let (_until_loaded, loaded) = crossbeam_channel::unbounded::<()>();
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
        client.request_with(&request, file, |done| percent.store(done, Relaxed))
    })
}
