//! The node's side of the control socket, with its access control and its limits on clients.

mod explain;
pub mod files;
mod handler;
mod interfaces;
mod progress;
mod semaphore;
mod session;
mod stream;

use std::fs::{self, File, TryLockError};
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{Mode, fchmod};
use rustix::net::{self, AddressFamily, SocketFlags, SocketType, sockopt::socket_peercred};
use rustix::process::geteuid;
use serde_json::value::{RawValue, to_raw_value};
use sixhop::Node;
use tracing::{debug, warn};

use self::semaphore::{Permit, Semaphore};
use crate::output::failure::Failure;
use crate::protocol::channel::Channel;
use crate::protocol::tool::Tool;
use crate::protocol::{DeadlineStream, Request, SocketPath};

static CLIENTS: Semaphore = Semaphore::new(64, "clients");
/// Tools run for a long time, so they have their own limit and cannot lock out other clients.
static TOOLS: Semaphore = Semaphore::new(128, "tools");
const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// The time for a client to send its request, and again to read the reply.
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// A bound control socket, whose file is removed on drop.
pub struct Server {
    socket: SocketPath,
    listener: UnixListener,
}

impl Server {
    /// Binds the socket, unless a running process already listens on its path.
    pub fn bind(socket: &SocketPath) -> Result<Self> {
        let address = socket.address()?;
        let _lock = lock_directory(socket.make_directory()?);
        remove_if_stale(socket)?;
        let listen = || {
            let flags = SocketFlags::CLOEXEC;
            let fd = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            // The file inherits the socket's mode, so other users can never connect.
            fchmod(&fd, Mode::RUSR | Mode::WUSR)?;
            net::bind(&fd, &address)?;
            net::listen(&fd, 1024).map(|()| UnixListener::from(fd))
        };
        let listener = listen().with_context(|| {
            format!("cannot create the control socket {socket} (choose another with --socket)")
        })?;
        Ok(Self { socket: socket.clone(), listener })
    }

    /// Serves clients in the background until the process exits.
    pub fn serve(&self, node: Arc<Node>) -> Result<()> {
        let listener = self.listener.try_clone()?;
        thread::Builder::new().name("control".into()).spawn(move || accept(&listener, &node))?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.socket.path());
    }
}

/// Locks the directory, so that the second of two nodes that start together sees the first one's
/// socket. Other users may be able to hold the lock, so the wait is short.
fn lock_directory(directory: &Path) -> Option<File> {
    let directory = File::open(directory).ok()?;
    for _ in 0..200 {
        match directory.try_lock() {
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => break,
        }
    }
    Some(directory)
}

fn remove_if_stale(socket: &SocketPath) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(socket.path()) else { return Ok(()) };
    ensure!(
        found.file_type().is_socket(),
        "{socket} exists and is not a socket: choose another path with --socket"
    );
    match UnixStream::connect(socket.path()) {
        Ok(_) => {
            bail!("a node is running on {socket}: stop it, or give this one its own --socket PATH")
        }
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(socket.path())
        }
        Err(error) => Err(error),
    }
    .with_context(|| format!("cannot take over {socket} (choose another path with --socket)"))
}

fn accept(listener: &UnixListener, node: &Arc<Node>) {
    for stream in listener.incoming() {
        let started = stream.and_then(|stream| {
            let permit = match admit(&stream) {
                Ok(permit) => permit,
                Err(refusal) => {
                    reply(&stream, Err(refusal));
                    return Ok(());
                }
            };
            let node = node.clone();
            let serve = move || serve_client(stream, permit, &node);
            thread::Builder::new().name("client".into()).spawn(serve).map(drop)
        });
        if let Err(error) = started {
            warn!("cannot serve the control socket: {error}");
            // The process is out of descriptors or threads, so an immediate retry would fail too.
            thread::sleep(Duration::from_secs(1));
        }
    }
}

fn admit(stream: &UnixStream) -> Result<Permit> {
    let (peer, owner) = (socket_peercred(stream)?.uid, geteuid());
    ensure!(
        peer == owner || peer.is_root(),
        "the node belongs to user {}: run this command as that user, or with sudo",
        owner.as_raw()
    );
    CLIENTS.take()
}

fn serve_client(stream: UnixStream, permit: Permit, node: &Node) {
    let mut input = BufReader::new(DeadlineStream::new(&stream, TIME_LIMIT));
    match read_request(&mut input) {
        Ok(Request::Tool(tool)) => match TOOLS.take() {
            Ok(_tool_permit) => {
                drop(permit);
                if let Err(error) = serve_tool(stream, tool, node) {
                    debug!("a tool disconnected before its session began: {error}");
                }
            }
            Err(refusal) => reply(&stream, Err(refusal)),
        },
        request => reply(
            &stream,
            request.and_then(|request| handler::handle(node, request, input, &stream)),
        ),
    }
}

fn serve_tool(stream: UnixStream, tool: Tool, node: &Node) -> Result<()> {
    reply(&stream, Ok(to_raw_value(&())?));
    DeadlineStream::new(&stream, TIME_LIMIT).read_exact(&mut [0])?;
    session::serve(node, tool, &Channel::new(stream)?);
    Ok(())
}

fn read_request(input: &mut impl BufRead) -> Result<Request> {
    let mut line = Vec::new();
    let read = input.take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line);
    read.context("cannot read the request")?;
    ensure!(line.ends_with(b"\n"), "a request is one line of at most {MAX_REQUEST_BYTES} bytes");
    serde_json::from_slice(&line).map_err(|_| {
        let version = env!("CARGO_PKG_VERSION");
        anyhow!("the node does not understand the request: use its own version, sixhop {version}")
    })
}

fn reply(stream: &UnixStream, reply: Result<Box<RawValue>>) {
    let send = || {
        let mut line = serde_json::to_vec(&reply.map_err(Failure::from))?;
        line.push(b'\n');
        DeadlineStream::new(stream, TIME_LIMIT).write_all(&line)
    };
    if let Err(error) = send() {
        debug!("a client of the control socket did not read its reply: {error}");
    }
}
