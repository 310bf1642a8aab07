//! memif, the shared-memory link of VPP and DPDK, in version 2.0 of its protocol.
//!
//! The two sides meet on a Unix socket ([`listener`], [`message`]), where the client hands over
//! memory with rings in it ([`handshake`]). The [`device`] deals the rings out to the workers'
//! [`port`]s, which copy frames in and out ([`receiver`], [`transmitter`]).
//!
//! The peer is not trusted ([`memory`], [`ring`], [`interrupt`]). When it breaks the protocol, the
//! connection ends and the interface waits for the next one.

mod device;
pub mod fuzzing;
mod handshake;
mod interrupt;
mod listener;
mod memory;
mod message;
mod port;
mod receiver;
mod ring;
mod transmitter;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, io};

pub use device::Memif;
use listener::Listener;
pub use port::MemifPort;

use crate::{Error, Options};

/// The most rings in each direction.
pub const MOST_QUEUES: usize = 64;

/// How long a peer may take to name an interface, and then to finish connecting.
const PATIENCE: Duration = Duration::from_secs(5);
const TAKEN: &str = "the interface already has a peer";

/// Which end of the socket an interface is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// It listens, and uses the peer's memory.
    Server,
    /// It calls, and provides the memory.
    Client,
}

/// What a memif interface has beside its [`Options`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The path of the socket.
    pub socket: PathBuf,
    /// Tells apart the interfaces on one socket.
    pub id: u32,
    /// Server or client.
    pub side: Side,
    /// What a client presents, and a server demands unless it is empty.
    pub secret: Secret,
    /// The rings in each direction that a client offers, from 1 to [`MOST_QUEUES`].
    pub queues: u16,
}

impl Settings {
    /// One queue and no secret.
    pub fn new(socket: impl Into<PathBuf>, id: u32, side: Side) -> Self {
        Self { socket: socket.into(), id, side, secret: Secret::default(), queues: 1 }
    }
}

/// A password, padded with zeros. The default is none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Secret([u8; Self::BYTES]);

impl Secret {
    /// The length of the field.
    pub const BYTES: usize = 24;
    /// The length of the longest. Peers written in C need room for a final zero.
    pub const LONGEST: usize = Self::BYTES - 1;

    /// `None` if `text` is too long, or holds a zero.
    pub fn new(text: &str) -> Option<Self> {
        let mut secret = Self::default();
        secret.0[..Self::LONGEST].get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        (!text.contains('\0')).then_some(secret)
    }

    /// Takes the same time wherever they differ.
    fn admits(&self, presented: &Self) -> bool {
        let difference = self.0.iter().zip(presented.0).fold(0, |sum, (a, b)| sum | a ^ b);
        self.0[0] == 0 || std::hint::black_box(difference) == 0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Opens interfaces, so that the servers with one path share a socket. That socket stays until
/// this and they are all dropped.
#[derive(Default)]
pub struct Sockets(HashMap<PathBuf, Arc<Mutex<Listener>>>);

impl Sockets {
    /// Opens an interface, whose link is down until it has a peer.
    pub fn open(&mut self, options: &Options, settings: &Settings) -> Result<Memif, Error> {
        assert!(options.workers > 0 && (1..=MOST_QUEUES).contains(&settings.queues.into()));
        let listener = match (settings.side, self.0.entry(settings.socket.clone())) {
            (Side::Client, _) => None,
            (Side::Server, Entry::Occupied(shared)) => Some(shared.get().clone()),
            (Side::Server, Entry::Vacant(new)) => {
                Some(new.insert(Arc::new(Listener::bind(&settings.socket)?.into())).clone())
            }
        };
        Memif::new(options, settings, listener)
    }

    /// Closes the sockets whose interfaces have all been dropped.
    pub fn close_unused(&mut self) {
        self.0.retain(|_, listener| Arc::strong_count(listener) > 1);
    }
}

/// Why a connection ends, in words for the log and for the peer.
#[derive(Debug, PartialEq)]
struct Fault(String);

impl Fault {
    fn failed<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |cause| Self(format!("cannot {action}: {}", cause.into()))
    }
}

impl From<&str> for Fault {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}

/// Logs faults, but never the same twice running, nor more than one a second.
#[derive(Default)]
struct Complaints {
    last: Option<Fault>,
    logged: Option<Instant>,
    left_out: u64,
}

impl Complaints {
    fn log(&mut self, place: impl fmt::Display, fault: Fault) {
        let is_recent = self.logged.is_some_and(|at| at.elapsed() < Duration::from_secs(1));
        if !is_recent && self.last.as_ref() != Some(&fault) {
            match std::mem::take(&mut self.left_out) {
                0 => tracing::warn!("{place}: {}", fault.0),
                count => {
                    tracing::warn!("{place}: {} ({count} earlier faults were left out)", fault.0)
                }
            }
            (self.last, self.logged) = (Some(fault), Some(Instant::now()));
        } else {
            self.left_out += 1;
        }
    }

    /// Makes the last fault news again.
    fn forget(&mut self) {
        self.last = None;
    }
}
