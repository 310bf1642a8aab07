//! Echo Requests through the node, for `ping` and `traceroute`.

use std::os::fd::BorrowedFd;
use std::time::Instant;

use anyhow::{Result, bail};
use rustix::event::{PollFd, PollFlags};

use super::unexpected;
use crate::control::channel::wait;
use crate::control::tool::{Echo, Host, News, Order, Tool};
use crate::control::{Client, Line};

pub struct Probes {
    line: Line,
    /// The address that they are sent from.
    pub source: Host,
}

pub enum Event {
    Echo(Echo),
    /// A probe could not leave, for this reason.
    Unsent(String),
    Interrupted,
    Nothing,
}

impl Probes {
    /// `from` is an interface or an address, and `size` that of each payload.
    pub fn open(client: &Client, to: &Host, from: Option<String>, size: u16) -> Result<Self> {
        let line = client.open(Tool::Echo { to: to.clone(), from, size })?;
        match line.news()? {
            News::Bound(place) => Ok(Self { line, source: place.host }),
            other => bail!(unexpected(&other)),
        }
    }

    pub fn send(&self, sequence: u16, hop_limit: Option<u8>) -> Result<()> {
        self.line.order(Order::Probe { sequence, hop_limit })
    }

    /// Waits for one event, but not past `until`, or once `interrupt` can be read.
    pub fn next(&self, until: Option<Instant>, interrupt: Option<BorrowedFd>) -> Result<Event> {
        let mut waits = vec![PollFd::new(&self.line, PollFlags::IN)];
        waits.extend(interrupt.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        wait(&mut waits, until.map(|until| until.saturating_duration_since(Instant::now())))?;
        Ok(match waits.iter().rposition(|it| !it.revents().is_empty()) {
            None => Event::Nothing,
            Some(0) => match self.line.news()? {
                News::Echo(echo) => Event::Echo(echo),
                News::Unsent(why) => Event::Unsent(why),
                News::Broken(why) => bail!(why),
                other => bail!(unexpected(&other)),
            },
            Some(_) => Event::Interrupted,
        })
    }
}
