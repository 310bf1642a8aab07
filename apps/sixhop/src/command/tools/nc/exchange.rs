//! Runs one connection of `nc`. Standard input is sent to the node, and received data is written to
//! standard output.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use crate::client::{ToolConnection, unexpected};
use crate::output::OutputClosed;
use crate::protocol::channel::{Frame, MAX_DATA, wait};
use crate::protocol::tool::{ClientMessage, ServerMessage};

/// The maximum input per datagram, as in OpenBSD's netcat.
const MAX_DATAGRAM: usize = 16 << 10;

/// What is sent to the peer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Stream,
    Datagrams,
    /// Sends one byte instead of standard input.
    Probe,
    None,
}

/// The options that determine when a connection ends.
#[derive(Clone, Copy)]
pub struct Rules {
    pub input: Input,
    pub prints: bool,
    /// Whether the sending side is shut down at the end of the input.
    pub shut_down: bool,
    /// How long the connection stays open after the end of the input.
    pub quit: Option<Duration>,
    /// How long the connection stays open without progress.
    pub idle: Option<Duration>,
    /// Whether the connection ends when the peer's data does, unless input is waiting.
    pub ends_with_peer: bool,
}

/// Runs the connection, and returns the reason if it failed. An error means that `connection` can
/// no longer be used.
pub fn exchange(connection: &ToolConnection, rules: Rules) -> Result<Option<String>> {
    let mut exchange = Exchange {
        connection,
        rules,
        // Use unbuffered copies of the descriptors, so that `poll` sees all pending bytes.
        stdin: io::stdin().as_fd().try_clone_to_owned()?.into(),
        stdout: io::stdout().as_fd().try_clone_to_owned()?.into(),
        buffer: vec![0; MAX_DATA],
        unsent: Vec::new(),
        input_ended: None,
        peer_ended: false,
        closing: false,
        closed: false,
        progress: Instant::now(),
        failure: None,
    };
    if rules.input == Input::Probe {
        exchange.queue(Frame::Data(b"X"))?;
    }
    if matches!(rules.input, Input::Probe | Input::None) {
        exchange.end_input()?;
    }
    while !exchange.closed {
        exchange.step()?;
    }
    Ok(exchange.failure)
}

struct Exchange<'a> {
    connection: &'a ToolConnection,
    rules: Rules,
    stdin: File,
    stdout: File,
    buffer: Vec<u8>,
    /// Frames that the node has not read yet. A blocking write would stall the other direction.
    unsent: Vec<u8>,
    input_ended: Option<Instant>,
    peer_ended: bool,
    closing: bool,
    closed: bool,
    progress: Instant,
    failure: Option<String>,
}

impl Exchange<'_> {
    fn step(&mut self) -> Result<()> {
        let reads = self.unsent.is_empty() && self.input_ended.is_none() && !self.closing;
        let last_look = reads && self.peer_ended && self.rules.ends_with_peer;
        let idle_at = self.rules.idle.map(|idle| self.progress + idle);
        let quit_at = self.input_ended.zip(self.rules.quit).map(|(ended, quit)| ended + quit);
        let quit_at = quit_at.filter(|_| !self.closing);
        let until = idle_at.into_iter().chain(quit_at).chain(last_look.then(Instant::now)).min();

        let sends = if self.unsent.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
        let mut waits = vec![PollFd::new(self.connection, PollFlags::IN | sends)];
        waits.extend(reads.then(|| PollFd::new(&self.stdin, PollFlags::IN)));
        wait(&mut waits, until.map(|until| until.saturating_duration_since(Instant::now())))?;
        let has_input = waits.get(1).is_some_and(|stdin| !stdin.revents().is_empty());
        let node = waits[0].revents();

        if !node.difference(PollFlags::OUT).is_empty() {
            self.receive()?;
        }
        if has_input {
            self.read_input()?;
        }
        self.send()?;
        if has_input || !node.is_empty() {
            self.progress = Instant::now();
        }

        let is_idle = self.rules.idle.is_some_and(|idle| self.progress.elapsed() >= idle);
        if is_idle && self.closing {
            bail!("timed out before the peer had acknowledged all that was sent");
        }
        let is_over = is_idle
            || self.failure.is_some()
            || quit_at.is_some_and(|quit_at| Instant::now() >= quit_at)
            || (self.peer_ended && self.input_ended.is_some())
            || (last_look && !has_input);
        if is_over && !self.closing {
            (self.closing, self.progress) = (true, Instant::now());
            self.queue(Frame::Message(ClientMessage::Close))?;
        }
        Ok(())
    }

    fn receive(&mut self) -> Result<()> {
        match self.connection.receive(&mut self.buffer)? {
            Frame::Data(_) if !self.rules.prints => {}
            Frame::Data(data) => write_out(&self.stdout, data)?,
            Frame::Message(ServerMessage::Ended) => self.peer_ended = true,
            Frame::Message(ServerMessage::Broken(why)) => _ = self.failure.get_or_insert(why),
            Frame::Message(ServerMessage::Closed { failure }) => {
                (self.closed, self.failure) = (true, failure.or(self.failure.take()));
            }
            Frame::Message(other) => bail!(unexpected(&other)),
        }
        Ok(())
    }

    fn read_input(&mut self) -> Result<()> {
        let most = if self.rules.input == Input::Datagrams { MAX_DATAGRAM } else { MAX_DATA };
        match self.stdin.read(&mut self.buffer[..most]) {
            Ok(0) => self.end_input()?,
            Ok(length) => {
                self.unsent = Frame::<ClientMessage>::Data(&self.buffer[..length]).encode()?
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {}
            Err(error) => return Err(error).context("cannot read standard input"),
        }
        Ok(())
    }

    fn end_input(&mut self) -> Result<()> {
        self.input_ended = Some(Instant::now());
        if self.rules.shut_down {
            self.queue(Frame::Message(ClientMessage::Shutdown))
        } else {
            Ok(())
        }
    }

    fn queue(&mut self, frame: Frame<ClientMessage>) -> Result<()> {
        self.unsent.extend(frame.encode()?);
        Ok(())
    }

    fn send(&mut self) -> Result<()> {
        if !self.unsent.is_empty() {
            match send(self.connection, &self.unsent, SendFlags::DONTWAIT | SendFlags::NOSIGNAL) {
                Ok(length) => _ = self.unsent.drain(..length),
                // The next read reports why the node has closed the connection.
                Err(Errno::AGAIN | Errno::INTR | Errno::PIPE | Errno::CONNRESET) => {}
                Err(error) => return Err(error).context("cannot write to the node"),
            }
        }
        Ok(())
    }
}

/// Writes all of `data`. Another process that shares standard output may have made it non-blocking.
fn write_out(mut stdout: &File, mut data: &[u8]) -> Result<()> {
    while !data.is_empty() {
        match stdout.write(data) {
            Ok(length) => data = &data[length..],
            Err(error) => match error.kind() {
                ErrorKind::Interrupted | ErrorKind::WouldBlock => {
                    wait(&mut [PollFd::new(stdout, PollFlags::OUT)], None)?;
                }
                ErrorKind::BrokenPipe => return Err(OutputClosed.into()),
                _ => return Err(error).context("cannot write to standard output"),
            },
        }
    }
    Ok(())
}
