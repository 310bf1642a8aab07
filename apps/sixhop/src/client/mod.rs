//! The client's side of the control socket.

mod load;

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde::de::DeserializeOwned;

pub use load::load_routes;

use crate::output::failure::Failure;
use crate::protocol::channel::{Channel, Frame};
use crate::protocol::tool::{ClientMessage, ServerMessage, Tool};
use crate::protocol::{DeadlineStream, Request, SocketPath};

/// The time limit for a request. It is enough for the largest route file on a busy host.
const TIME_LIMIT: Duration = Duration::from_secs(60);
const GONE: &str = "the node has stopped";

/// Sends requests to a running node, each on a new connection.
pub struct Client {
    socket: SocketPath,
}

impl Client {
    pub fn new(socket: SocketPath) -> Self {
        Self { socket }
    }

    /// Sends a request, and returns the reply.
    pub fn request<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.request_with(request, &[], drop)
    }

    /// Sends a request, with `rest` after its line, and returns the reply. `progress` is called
    /// with the percentage of `rest` that the node has read.
    pub fn request_with<T: DeserializeOwned>(
        &self,
        request: &Request,
        rest: &[u8],
        progress: impl Fn(u8),
    ) -> Result<T> {
        self.request_on(&self.connect()?, request, rest, progress)
    }

    /// Starts a tool's session in the node.
    pub fn open(&self, tool: Tool) -> Result<ToolConnection> {
        let stream = self.connect()?;
        self.request_on::<()>(&stream, &Request::Tool(tool), &[], drop)?;
        // The node waits for this byte, so that no frame is buffered together with the reply.
        (&stream).write_all(b"\n").context(GONE)?;
        Ok(ToolConnection(Channel::new(stream)?))
    }

    fn request_on<T>(
        &self,
        stream: &UnixStream,
        request: &Request,
        rest: &[u8],
        progress: impl Fn(u8),
    ) -> Result<T>
    where
        T: DeserializeOwned,
    {
        let socket = &self.socket;
        let mut stream = DeadlineStream::new(stream, TIME_LIMIT);
        let line = serde_json::to_string(request)? + "\n";
        // A node that rejects a request closes early, and its reply is more useful than EPIPE.
        let _ = stream.write_all(line.as_bytes()).and_then(|()| stream.write_all(rest));

        let (mut input, mut reply) = (BufReader::new(stream), Vec::new());
        loop {
            let read = input.read_until(b'\n', &mut reply);
            read.with_context(|| format!("the node on {socket} does not answer"))?;
            let Ok(percent) = serde_json::from_slice(&reply) else { break };
            progress(percent);
            reply.clear();
        }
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

/// The client's end of a tool's channel. [`ServerMessage::Failed`] is returned as an error.
pub struct ToolConnection(Channel);

impl ToolConnection {
    pub fn send(&self, send: ClientMessage) -> Result<()> {
        self.0.send(send).map_err(lost)
    }

    pub fn receive<'a>(&self, buffer: &'a mut Vec<u8>) -> Result<Frame<'a, ServerMessage>> {
        match self.0.receive(buffer).map_err(lost)? {
            Frame::Message(ServerMessage::Failed(why)) => bail!(why),
            frame => Ok(frame),
        }
    }

    /// Receives the next message, at a point where the node sends no data.
    pub fn message(&self) -> Result<ServerMessage> {
        match self.receive(&mut Vec::new())? {
            Frame::Message(message) => Ok(message),
            Frame::Data(_) => bail!("the node is not this version of sixhop: it sent data"),
        }
    }
}

impl AsFd for ToolConnection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket().as_fd()
    }
}

fn lost(error: std::io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            anyhow!(GONE)
        }
        _ => anyhow!("cannot talk to the node: {error}"),
    }
}

/// Returns the error message for a message that the client did not expect.
pub fn unexpected(message: &ServerMessage) -> String {
    format!("the node is not this version of sixhop: it sent {message:?}")
}
