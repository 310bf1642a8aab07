//! The commands' side of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde::de::DeserializeOwned;

use super::{Request, SocketPath, timed::Timed};
use crate::failure::Failure;

/// Long enough for the largest route file on a busy machine.
const TIME_LIMIT: Duration = Duration::from_secs(60);

pub struct Client {
    socket: SocketPath,
}

impl Client {
    pub fn new(socket: SocketPath) -> Self {
        Self { socket }
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.ask_with(request, &[])
    }

    /// Asks, and sends `rest` after the request's line.
    pub fn ask_with<T: DeserializeOwned>(&self, request: &Request, rest: &[u8]) -> Result<T> {
        let socket = &self.socket;
        let stream = self.connect()?;
        let mut stream = Timed::new(&stream, TIME_LIMIT);
        let line = serde_json::to_string(request)? + "\n";
        // A node that refuses closes early, and its reply says more than the broken pipe does.
        let _ = stream.write_all(line.as_bytes()).and_then(|()| stream.write_all(rest));

        let mut reply = Vec::new();
        let read = BufReader::new(stream).read_until(b'\n', &mut reply);
        read.with_context(|| format!("the node on {socket} does not answer"))?;
        ensure!(reply.ends_with(b"\n"), "the node on {socket} stopped before it answered");
        let reply: Result<T, Failure> = serde_json::from_slice(&reply)
            .with_context(|| format!("what listens on {socket} is not this version of sixhop"))?;
        Ok(reply?)
    }

    fn connect(&self) -> Result<UnixStream> {
        let socket = &self.socket;
        socket.address()?;
        let stream = UnixStream::connect(socket.path()).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow!(
                "no node is running on {socket}\n\
                 Start one with `sixhop run CONFIG` or `sixhop run --tap NAME`. To reach one that \
                 runs elsewhere, use --socket PATH, or sudo if it is root's."
            ),
            ErrorKind::PermissionDenied => {
                anyhow!("{socket} belongs to another user: run this as that user, or with sudo")
            }
            _ => anyhow!("cannot connect to {socket}: {error}"),
        })?;
        let (owner, user) = (socket_peercred(&stream)?.uid, geteuid());
        ensure!(
            owner == user || owner.is_root() || user.is_root(),
            "{socket} belongs to user {}: run this as that user, or with sudo",
            owner.as_raw()
        );
        Ok(stream)
    }
}
