//! A server's socket. It accepts connections, and matches each to the interface that it asks for.

use std::collections::{HashMap, VecDeque};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::{fs, io, iter};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::net::{self, Shutdown, SocketAddrUnix, SocketFlags};

use super::connection::{self, Connection, ThreadCount};
use super::endpoint::Endpoint;
use super::handshake::{HELLO, UNEXPECTED_MESSAGE};
use super::interrupt::Epoll;
use super::message::{self, Channel, ETHERNET_MODE, Message, VERSION};
use super::{DisconnectReason, ErrorLog, SocketAddress};
use crate::Error;
use crate::base::error::Context;

/// The maximum number of clients that have not yet named an interface. One more evicts the oldest.
const MAX_UNIDENTIFIED: usize = 256;
/// The maximum number of threads beyond one for each interface. Further clients wait in the backlog.
const MAX_EXTRA_THREADS: usize = 2 * MAX_UNIDENTIFIED;
const IN_USE: &str = "another program listens on it";

/// A listening socket, which the interfaces with the same address share.
pub struct Listener {
    socket: OwnedFd,
    /// The inode of the socket's file, so that the file of a later server is not removed.
    inode: Option<u64>,
    epoll: Epoll,
    threads: ThreadCount,
    shared: Arc<Shared>,
}

/// The part of a listener that its connections' threads use.
struct Shared {
    address: SocketAddress,
    /// The interfaces, by id.
    endpoints: Mutex<HashMap<u32, Arc<Endpoint>>>,
    /// The connections that have not yet named an interface, oldest first.
    unidentified: Mutex<VecDeque<Arc<Connection>>>,
    errors: Mutex<ErrorLog>,
}

impl Listener {
    pub fn bind(address: &SocketAddress) -> Result<Self, Error> {
        let name = &address.to_string();
        let socket = message::socket().context(name, "create a socket")?;
        let resolved = address.resolve().context(name, "use this address for a socket")?;
        let mut bound = net::bind(&socket, &resolved);
        if bound == Err(Errno::ADDRINUSE) {
            // An abstract name is freed with its last descriptor, so it is never stale.
            let SocketAddress::Path(path) = address else {
                return Err(Error::Busy { device: name.clone(), holder: IN_USE });
            };
            remove_if_stale(path, &resolved)?;
            bound = net::bind(&socket, &resolved);
        }
        bound.context_or(name, "create the socket", || "choose a writable directory".into())?;
        let listen = || {
            net::listen(&socket, MAX_UNIDENTIFIED as i32)?;
            let epoll = Epoll::new()?;
            // Edge-triggered, so that a client that cannot be accepted does not cause a busy loop.
            epoll.add_edge_triggered(&socket)?;
            let inode = match address {
                SocketAddress::Path(path) => Some(fs::metadata(path)?.ino()),
                SocketAddress::Abstract(_) => None,
            };
            io::Result::Ok((epoll, inode))
        };
        let (epoll, inode) = listen().context(name, "listen")?;
        let (endpoints, unidentified, errors) = Default::default();
        let shared = Arc::new(Shared { address: address.clone(), endpoints, unidentified, errors });
        Ok(Self { socket, inode, epoll, threads: ThreadCount::default(), shared })
    }

    /// Registers an interface. Returns false if another interface has its id.
    pub fn add(&self, endpoint: &Arc<Endpoint>) -> bool {
        let mut endpoints = self.shared.endpoints.lock();
        let registered = endpoints.entry(endpoint.settings.id).or_insert_with(|| endpoint.clone());
        Arc::ptr_eq(registered, endpoint)
    }

    pub fn remove(&self, id: u32) {
        self.shared.endpoints.lock().remove(&id);
    }

    /// Starts a thread for each new client, and disconnects the clients that have been silent for
    /// too long. It never blocks.
    pub fn accept(&self) {
        self.epoll.clear();
        let max_threads = self.shared.endpoints.lock().len() + MAX_EXTRA_THREADS;
        let mut unidentified = self.shared.unidentified.lock();
        unidentified.retain(|connection| !connection.has_ended());
        for _ in 0..MAX_UNIDENTIFIED {
            if self.threads.get() >= max_threads {
                self.shared.log("too many connections are still closing: new clients wait".into());
                break;
            }
            let Some(channel) = self.next_client() else { break };
            let shared = self.shared.clone();
            match Connection::start(channel, &self.threads, move |it, to| shared.serve(it, to)) {
                Ok(connection) => unidentified.push_back(connection),
                Err(reason) => self.shared.log(reason),
            }
        }
        while unidentified.len() > MAX_UNIDENTIFIED
            || unidentified.front().is_some_and(|oldest| oldest.is_overdue())
        {
            if let Some(oldest) = unidentified.pop_front() {
                self.shared.reject(&oldest, "the peer did not name an interface".into());
            }
        }
    }

    fn next_client(&self) -> Option<Channel> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        net::accept_with(&self.socket, flags).ok().map(Channel)
    }
}

impl Shared {
    /// The body of a connection's thread.
    fn serve(&self, connection: &Arc<Connection>, channel: &Channel) {
        match self.identify(channel) {
            Err(reason) => self.reject(connection, reason),
            Ok(endpoint) => {
                self.unidentified.lock().retain(|other| !Arc::ptr_eq(other, connection));
                match endpoint.claim(connection) {
                    Ok(()) => connection.serve(channel, &endpoint),
                    Err(reason) => self.reject(connection, reason),
                }
            }
        }
    }

    /// Greets a client, and returns the interface that its first message asks for.
    fn identify(&self, channel: &Channel) -> Result<Arc<Endpoint>, DisconnectReason> {
        channel.send(&HELLO, None)?;
        let (Message::Init { version, id, mode, secret }, _) = connection::receive(channel)? else {
            return Err(UNEXPECTED_MESSAGE.into());
        };
        match self.endpoints.lock().get(&id) {
            _ if version != VERSION => Err("the client does not support version 2.0".into()),
            _ if mode != ETHERNET_MODE => Err("the client is not in Ethernet mode".into()),
            None => Err(DisconnectReason(format!("no interface has the id {id}"))),
            Some(it) if !it.settings.secret.accepts(&secret) => Err("the secret is wrong".into()),
            Some(endpoint) => Ok(endpoint.clone()),
        }
    }

    fn reject(&self, connection: &Connection, reason: DisconnectReason) {
        if connection.disconnect(&reason) {
            self.log(reason);
        }
    }

    fn log(&self, reason: DisconnectReason) {
        self.errors.lock().log(&self.address, reason);
    }
}

/// Removes the socket file of a program that was killed. Any other file is an error.
fn remove_if_stale(path: &Path, address: &SocketAddrUnix) -> Result<(), Error> {
    let device = path.display().to_string();
    if !fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        let reason = "this file is not a socket: choose another path".into();
        return Err(Error::Unsuitable { device, reason });
    }
    if message::socket().and_then(|it| net::connect(it, address)) != Err(Errno::CONNREFUSED) {
        return Err(Error::Busy { device, holder: IN_USE });
    }
    fs::remove_file(path).context_or(&device, "remove the old socket", || "remove it".into())
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let SocketAddress::Path(path) = &self.shared.address
            && fs::symlink_metadata(path).is_ok_and(|file| Some(file.ino()) == self.inode)
        {
            _ = fs::remove_file(path);
        }
        for connection in self.shared.unidentified.lock().drain(..) {
            connection.disconnect(&"the socket is closed".into());
        }
        // Closing the socket would also close the descriptors that clients in its backlog have
        // sent, which can block. So refuse new clients, and close the backlog on another thread.
        _ = net::shutdown(&self.socket, Shutdown::Read);
        let backlog: Vec<_> = iter::from_fn(|| self.next_client()).collect();
        if !backlog.is_empty() {
            _ = connection::spawn(&self.threads, move || drop(backlog));
        }
    }
}
