//! A server's socket. It greets each caller, and passes it to the interface that it asks for.

use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;
use std::{fs, io};

use rustix::io::Errno;
use rustix::net::{self, SocketAddrUnix, SocketFlags};

use super::handshake::{HELLO, OUT_OF_TURN};
use super::interrupt::Watch;
use super::message::{self, Channel, ETHERNET_MODE, Message, VERSION};
use super::{Complaints, Fault, PATIENCE, Secret};
use crate::Error;
use crate::error::Context;
use crate::sleep::Bell;

/// Callers that have not yet named an interface. One more displaces the oldest.
const MOST_CALLERS: usize = 256;

pub struct Listener {
    path: PathBuf,
    /// Of the socket's file, so that a successor's is not removed.
    inode: u64,
    socket: OwnedFd,
    watch: Watch,
    callers: VecDeque<(Channel, Instant)>,
    desks: HashMap<u32, Desk>,
    complaints: Complaints,
}

/// Where a caller waits for one interface.
struct Desk {
    secret: Secret,
    bell: Arc<Bell>,
    caller: Option<Channel>,
}

impl Listener {
    pub fn bind(path: &Path) -> Result<Self, Error> {
        let name = &path.display().to_string();
        let socket = message::socket().context(name, "make a socket")?;
        let address = SocketAddrUnix::new(path).context(name, "use this path for a socket")?;
        let mut bound = net::bind(&socket, &address);
        if bound == Err(Errno::ADDRINUSE) {
            remove_if_stale(path, &address)?;
            bound = net::bind(&socket, &address);
        }
        bound.context_or(name, "make the socket", || "choose a folder of your own".into())?;
        let listen = || {
            net::listen(&socket, MOST_CALLERS as i32)?;
            let watch = Watch::new()?;
            // Events, so that a caller for whom there is no descriptor does not keep us awake.
            watch.add_events(&socket)?;
            io::Result::Ok((watch, fs::metadata(path)?.ino()))
        };
        let (watch, inode) = listen().context(name, "listen")?;
        let (callers, desks, complaints) = Default::default();
        Ok(Self { path: path.into(), inode, socket, watch, callers, desks, complaints })
    }

    /// Says whether the id was free. `bell` rings when a caller asks for it.
    pub fn add(&mut self, id: u32, secret: Secret, bell: Arc<Bell>) -> bool {
        !self.desks.contains_key(&id)
            && self.desks.insert(id, Desk { secret, bell, caller: None }).is_none()
    }

    pub fn remove(&mut self, id: u32) {
        self.desks.remove(&id);
    }

    /// Attends to all callers, and gives the one that asks for `id`.
    pub fn serve(&mut self, id: u32) -> Option<Channel> {
        self.watch.clear();
        for _ in 0..MOST_CALLERS {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let Ok(caller) = net::accept_with(&self.socket, flags).map(Channel) else { break };
            if caller.send(&HELLO, None).is_ok() && self.watch.add(&caller).is_ok() {
                self.callers.push_back((caller, Instant::now()));
                self.callers.drain(..self.callers.len().saturating_sub(MOST_CALLERS));
            }
        }
        for (caller, since) in std::mem::take(&mut self.callers) {
            let desk = match caller.receive() {
                Ok(None) if since.elapsed() < PATIENCE => {
                    self.callers.push_back((caller, since));
                    continue;
                }
                Ok(None) => Err("the peer did not name an interface".into()),
                Ok(Some((message, _))) => desk_for(&mut self.desks, &message),
                Err(fault) => Err(fault),
            };
            self.watch.remove(&caller);
            match desk {
                Ok(desk) => {
                    desk.caller = Some(caller);
                    desk.bell.ring();
                }
                Err(fault) => {
                    caller.hang_up(&fault);
                    self.complaints.log(self.path.display(), fault);
                }
            }
        }
        self.desks.get_mut(&id)?.caller.take()
    }
}

fn desk_for<'a>(
    desks: &'a mut HashMap<u32, Desk>,
    message: &Message,
) -> Result<&'a mut Desk, Fault> {
    let Message::Init { version, id, mode, secret } = message else {
        return Err(OUT_OF_TURN.into());
    };
    match desks.get_mut(id) {
        _ if *version != VERSION => Err("the client does not speak version 2.0".into()),
        _ if *mode != ETHERNET_MODE => Err("the client is not in Ethernet mode".into()),
        None => Err(Fault(format!("no interface has the id {id}"))),
        Some(desk) if !desk.secret.admits(secret) => Err("the secret is wrong".into()),
        Some(desk) if desk.caller.is_some() => Err(super::TAKEN.into()),
        Some(desk) => Ok(desk),
    }
}

/// Removes a socket that a killed program has left behind, and nothing else.
fn remove_if_stale(path: &Path, address: &SocketAddrUnix) -> Result<(), Error> {
    let device = path.display().to_string();
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        let reason = "this file is not a socket: choose another path".into();
        return Err(Error::Unsuitable { device, reason });
    }
    if message::socket().and_then(|it| net::connect(it, address)) != Err(Errno::CONNREFUSED) {
        return Err(Error::Busy { device, holder: "another program listens on it" });
    }
    fs::remove_file(path).context_or(&device, "remove the old socket", || "remove it".into())
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.watch.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
