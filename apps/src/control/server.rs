//! The node's side of the control socket: who may connect, and what a client may cost.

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
use serde_json::value::RawValue;
use sixhop::Node;
use tracing::{debug, warn};

use super::{SocketPath, answer::answer, timed::Timed};
use crate::failure::Failure;

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// For a client to send its request, and again to take its reply.
const TIME_LIMIT: Duration = Duration::from_secs(10);

/// A bound control socket, whose file is removed on drop.
pub struct Server {
    socket: SocketPath,
    listener: UnixListener,
}

impl Server {
    /// Takes the path, unless something alive has it.
    pub fn bind(socket: &SocketPath) -> Result<Self> {
        let address = socket.address()?;
        let _turn = wait_for_turn(socket.make_folder()?);
        remove_if_stale(socket)?;
        let listen = || {
            let flags = SocketFlags::CLOEXEC;
            let fd = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            // The file is born with the socket's mode, so it is never open to others.
            fchmod(&fd, Mode::RUSR | Mode::WUSR)?;
            net::bind(&fd, &address)?;
            net::listen(&fd, 1024).map(|()| UnixListener::from(fd))
        };
        let listener = listen().with_context(|| {
            format!("cannot make the control socket {socket} (choose another with --socket)")
        })?;
        Ok(Self { socket: socket.clone(), listener })
    }

    /// Answers clients in the background, for as long as the process lives.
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

/// Locks the folder, so that of two nodes that start together the second sees the first one's
/// socket alive. The folder may be shared with strangers, so the wait is short.
fn wait_for_turn(folder: &Path) -> Option<File> {
    let folder = File::open(folder).ok()?;
    for _ in 0..200 {
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => break,
        }
    }
    Some(folder)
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
    let mut clients: Vec<thread::JoinHandle<()>> = Vec::new();
    for stream in listener.incoming() {
        clients.retain(|client| !client.is_finished());
        let started = stream.and_then(|stream| {
            if let Err(refusal) = admit(&stream, clients.len()) {
                reply(&stream, Err(refusal));
                return Ok(());
            }
            let node = node.clone();
            let serve = move || reply(&stream, read_and_answer(&stream, &node));
            thread::Builder::new().name("client".into()).spawn(serve).map(|it| clients.push(it))
        });
        if let Err(error) = started {
            warn!("cannot serve the control socket: {error}");
            // Out of descriptors or threads: trying again at once would only spin.
            thread::sleep(Duration::from_secs(1));
        }
    }
}

fn admit(stream: &UnixStream, clients: usize) -> Result<()> {
    let (peer, owner) = (socket_peercred(stream)?.uid, geteuid());
    ensure!(
        peer == owner || peer.is_root(),
        "the node belongs to user {}: run this command as that user, or with sudo",
        owner.as_raw()
    );
    ensure!(clients < MAX_CLIENTS, "the node is serving {MAX_CLIENTS} other clients: try again");
    Ok(())
}

fn read_and_answer(stream: &UnixStream, node: &Node) -> Result<Box<RawValue>> {
    let mut input = BufReader::new(Timed::new(stream, TIME_LIMIT));
    let mut line = Vec::new();
    let read = input.by_ref().take(MAX_REQUEST_BYTES).read_until(b'\n', &mut line);
    read.context("cannot read the request")?;
    ensure!(line.ends_with(b"\n"), "a request is one line of at most {MAX_REQUEST_BYTES} bytes");
    let request = serde_json::from_slice(&line).map_err(|_| {
        let version = env!("CARGO_PKG_VERSION");
        anyhow!("the node does not understand the request: use its own version, sixhop {version}")
    })?;
    answer(node, request, input)
}

fn reply(stream: &UnixStream, reply: Result<Box<RawValue>>) {
    let send = || {
        let mut line = serde_json::to_vec(&reply.map_err(Failure::from))?;
        line.push(b'\n');
        Timed::new(stream, TIME_LIMIT).write_all(&line)
    };
    if let Err(error) = send() {
        debug!("a client of the control socket did not take its reply: {error}");
    }
}
