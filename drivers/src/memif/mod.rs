//! memif, the shared-memory link of VPP and DPDK, in version 2.0 of its protocol.
//!
//! The two sides connect through a Unix socket (`listener`, `message`), over which the client
//! passes the shared memory that holds the rings (`handshake`). Each `connection` has its own
//! thread, and offers its rings to the interface's `endpoint`. The `device` distributes the rings
//! to the workers' ports, which copy frames in and out (`port`, `receiver`, `transmitter`).
//!
//! The peer is not trusted (`memory`, `ring`, `interrupt`). If it violates the protocol, the
//! connection ends and the interface waits for the next peer.

mod address;
mod connection;
mod device;
mod endpoint;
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
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

pub use address::SocketAddress;
pub use device::Memif;
use listener::Listener;
pub use port::MemifPort;

use crate::{Error, Options};

/// The maximum number of rings in each direction.
pub const MAX_QUEUES: usize = 64;

/// How long a peer may take to name an interface, and then to finish connecting.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const ALREADY_CONNECTED: &str = "the interface already has a peer";
const CLOSED: &str = "the interface is closed";

/// Which end of the socket an interface is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Listens, and maps the peer's memory.
    Server,
    /// Connects, and provides the memory.
    Client,
}

/// The settings of a memif interface, in addition to its [`Options`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The address of the socket.
    pub socket: SocketAddress,
    /// Distinguishes the interfaces on one socket.
    pub id: u32,
    /// Server or client.
    pub side: Side,
    /// The secret that a client presents. A server requires it unless it is empty.
    pub secret: Secret,
    /// The rings in each direction that a client offers, from 1 to [`MAX_QUEUES`].
    pub queues: u16,
}

impl Settings {
    /// Returns settings with one queue and no secret.
    pub fn new(socket: impl Into<SocketAddress>, id: u32, side: Side) -> Self {
        Self { socket: socket.into(), id, side, secret: Secret::default(), queues: 1 }
    }
}

/// A password, padded with zeros. The default is none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Secret([u8; Self::BYTES]);

impl Secret {
    /// The length of the field.
    pub const BYTES: usize = 24;
    /// The maximum length of a secret. Peers written in C need room for a terminating NUL.
    pub const MAX_LENGTH: usize = Self::BYTES - 1;

    /// Returns `None` if `text` is too long or contains a NUL.
    pub fn new(text: &str) -> Option<Self> {
        let mut secret = Self::default();
        secret.0[..Self::MAX_LENGTH].get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        (!text.contains('\0')).then_some(secret)
    }

    /// Returns whether `presented` is acceptable, in constant time.
    fn accepts(&self, presented: &Self) -> bool {
        let difference = self.0.iter().zip(presented.0).fold(0, |sum, (a, b)| sum | a ^ b);
        self.0[0] == 0 || std::hint::black_box(difference) == 0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Opens interfaces, so that the servers with the same address share one socket. The socket stays
/// open until this value and all of those interfaces are dropped.
#[derive(Default)]
pub struct Sockets(HashMap<SocketAddress, Arc<Listener>>);

impl Sockets {
    /// Opens an interface, whose link is down until it has a peer.
    pub fn open(&mut self, options: &Options, settings: &Settings) -> Result<Memif, Error> {
        assert!(options.workers > 0 && (1..=MAX_QUEUES).contains(&settings.queues.into()));
        let listener = match (settings.side, self.0.entry(settings.socket.clone())) {
            (Side::Client, _) => None,
            (Side::Server, Entry::Occupied(shared)) => Some(shared.get().clone()),
            (Side::Server, Entry::Vacant(new)) => {
                Some(new.insert(Arc::new(Listener::bind(&settings.socket)?)).clone())
            }
        };
        Memif::new(options, settings, listener)
    }

    /// Closes the sockets whose interfaces have all been dropped.
    pub fn close_unused(&mut self) {
        self.0.retain(|_, listener| Arc::strong_count(listener) > 1);
    }
}

/// The reason why a connection ends, for the log and for the peer.
#[derive(Debug, PartialEq)]
struct DisconnectReason(String);

impl DisconnectReason {
    fn failed<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |cause| Self(format!("cannot {action}: {}", cause.into()))
    }
}

impl From<&str> for DisconnectReason {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}

/// Logs errors at most once per second, and never the same error twice in a row.
#[derive(Default)]
struct ErrorLog {
    last: Option<DisconnectReason>,
    logged: Option<Instant>,
    suppressed: u64,
}

impl ErrorLog {
    fn log(&mut self, source: impl fmt::Display, reason: DisconnectReason) {
        let is_recent = self.logged.is_some_and(|at| at.elapsed() < Duration::from_secs(1));
        if !is_recent && self.last.as_ref() != Some(&reason) {
            match std::mem::take(&mut self.suppressed) {
                // A sixhop peer that stops or reloads is no fault.
                0 if reason.0.contains(CLOSED) => tracing::info!("{source}: {}", reason.0),
                0 => tracing::warn!("{source}: {}", reason.0),
                count => {
                    tracing::warn!(
                        "{source}: {} ({count} earlier errors were not logged)",
                        reason.0
                    )
                }
            }
            (self.last, self.logged) = (Some(reason), Some(Instant::now()));
        } else {
            self.suppressed += 1;
        }
    }

    /// Allows the most recent error to be logged again.
    fn forget(&mut self) {
        self.last = None;
    }
}
