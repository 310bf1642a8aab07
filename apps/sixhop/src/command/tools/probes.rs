//! Sends Echo Requests through the node, for `ping` and `traceroute`.

use std::os::fd::BorrowedFd;
use std::time::Instant;

use anyhow::{Result, bail};
use rustix::event::{PollFd, PollFlags};

use crate::client::{Client, ToolConnection, unexpected};
use crate::protocol::channel::wait;
use crate::protocol::tool::{ClientMessage, Echo, ScopedAddress, ServerMessage, Tool};

/// An open echo session in the node.
pub struct Probes {
    connection: ToolConnection,
    /// The source address of the probes.
    pub source: ScopedAddress,
}

pub enum Event {
    Echo(Echo),
    /// A probe could not be sent, for this reason.
    Unsent(String),
    Interrupted,
    Nothing,
}

impl Probes {
    /// Opens a session. `from` is an interface or an address, and `size` is the payload length.
    pub fn open(
        client: &Client,
        to: &ScopedAddress,
        from: Option<String>,
        size: u16,
    ) -> Result<Self> {
        let connection = client.open(Tool::Echo { to: to.clone(), from, size })?;
        match connection.message()? {
            ServerMessage::Bound(endpoint) => Ok(Self { connection, source: endpoint.host }),
            other => bail!(unexpected(&other)),
        }
    }

    pub fn send(&self, sequence: u16, hop_limit: Option<u8>) -> Result<()> {
        self.connection.send(ClientMessage::Probe { sequence, hop_limit })
    }

    /// Waits for one event, at most until `until` or until `interrupt` is readable.
    pub fn next(&self, until: Option<Instant>, interrupt: Option<BorrowedFd>) -> Result<Event> {
        let mut waits = vec![PollFd::new(&self.connection, PollFlags::IN)];
        waits.extend(interrupt.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        wait(&mut waits, until.map(|until| until.saturating_duration_since(Instant::now())))?;
        Ok(match waits.iter().rposition(|it| !it.revents().is_empty()) {
            None => Event::Nothing,
            Some(0) => match self.connection.message()? {
                ServerMessage::Echo(echo) => Event::Echo(echo),
                ServerMessage::Unsent(why) => Event::Unsent(why),
                ServerMessage::Broken(why) => bail!(why),
                other => bail!(unexpected(&other)),
            },
            Some(_) => Event::Interrupted,
        })
    }
}
