//! The control connection to one peer, which runs on a thread of its own.
//!
//! A peer can make many system calls wait for as long as it likes. Closing a descriptor that it has
//! passed can block, and so can receiving a message or closing the socket, because both may close
//! such descriptors. Inspecting, mapping and unmapping its memory can block too. The connection's
//! thread makes all of these calls, so a slow peer delays only itself. Other threads only read the
//! connection's state, or end the connection with a call that cannot block.

use std::sync::Arc;
use std::time::Instant;
use std::{io, thread};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{self, Shutdown};

use super::endpoint::Endpoint;
use super::handshake::{Handshake, HandshakeConfig, Step, UNEXPECTED_MESSAGE};
use super::memory::{Memory, Unmapper};
use super::message::{Channel, Received};
use super::{DisconnectReason, HANDSHAKE_TIMEOUT};
use crate::CapabilityProfile;

/// The state of a connection that its thread shares with the management thread.
pub struct Connection {
    /// `None` once the connection has ended. The thread's own reference is always the last one.
    channel: Mutex<Option<Arc<Channel>>>,
    /// When the current step of the setup began: naming an interface, or the handshake.
    since: Mutex<Instant>,
}

/// Counts the connection threads of a socket or a client, including those that are still blocked
/// after their connection has ended.
#[derive(Clone, Default)]
pub struct ThreadCount(Arc<()>);

impl ThreadCount {
    pub fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// Runs `work` on a new thread without capabilities.
pub fn spawn(threads: &ThreadCount, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let counted = threads.clone();
    let run = move || {
        CapabilityProfile::Unprivileged.confine_this_thread();
        work();
        drop(counted);
    };
    thread::Builder::new().name("sixhop-memif".into()).stack_size(256 << 10).spawn(run).map(drop)
}

impl Connection {
    /// Starts a thread that calls `serve` and then closes `channel`.
    pub fn start(
        channel: Channel,
        threads: &ThreadCount,
        serve: impl FnOnce(&Arc<Self>, &Channel) + Send + 'static,
    ) -> Result<Arc<Self>, DisconnectReason> {
        let channel = Arc::new(channel);
        let since = Mutex::new(Instant::now());
        let connection = Arc::new(Self { channel: Mutex::new(Some(channel.clone())), since });
        let shared = connection.clone();
        let work = move || {
            serve(&shared, &channel);
            shared.channel.lock().take();
        };
        spawn(threads, work).map_err(DisconnectReason::failed("start a thread for the peer"))?;
        Ok(connection)
    }

    /// Sends `reason` to the peer and wakes the thread, without blocking. Returns false if the
    /// connection had already ended.
    pub fn disconnect(&self, reason: &DisconnectReason) -> bool {
        let mut current = self.channel.lock();
        let Some(channel) = current.take() else { return false };
        channel.send_disconnect(reason);
        // Unlike closing, this leaves the queued messages and their descriptors alone.
        _ = net::shutdown(&*channel, Shutdown::Both);
        true
    }

    pub fn has_ended(&self) -> bool {
        self.channel.lock().is_none()
    }

    /// Returns whether the current step of the setup has taken too long.
    pub fn is_overdue(&self) -> bool {
        self.since.lock().elapsed() > HANDSHAKE_TIMEOUT
    }

    /// Runs the handshake, and then waits for the connection to end. The connection must have
    /// [claimed](Endpoint::claim) `endpoint`. Returns after the shared memory has been unmapped.
    pub fn serve(&self, channel: &Channel, endpoint: &Endpoint) {
        *self.since.lock() = Instant::now();
        let (unmapper, regions) = Unmapper::new();
        let Err(reason) = self.run(channel, endpoint, unmapper);
        endpoint.disconnect(self, reason);
        // This returns when the workers have released the memory, or at once if there is none.
        drop(regions.recv());
    }

    fn run(
        &self,
        channel: &Channel,
        endpoint: &Endpoint,
        unmapper: Unmapper,
    ) -> Result<std::convert::Infallible, DisconnectReason> {
        let config = HandshakeConfig::new(endpoint.settings.clone(), endpoint.max_frame, unmapper)?;
        let mut handshake = Handshake::begin(config.settings.side, channel)?;
        let rings = loop {
            match handshake.step(receive(channel)?, channel, &config)? {
                Step::Next(next) => handshake = next,
                Step::Done(rings) => break rings,
            }
        };
        let memory = rings.memory.clone();
        endpoint.establish(self, rings);
        wait_for_end(channel, &memory, &config);
        // The link goes down before the last message is read, because reading it can block.
        endpoint.release(self);
        match memory.violation() {
            Some(violation) => Err(violation.into()),
            None => receive(channel).and_then(|_| Err(UNEXPECTED_MESSAGE.into())),
        }
    }
}

/// Waits for the peer's next message.
pub fn receive(channel: &Channel) -> Result<Received, DisconnectReason> {
    loop {
        if let Some(received) = channel.receive()? {
            return Ok(received);
        }
        _ = poll(&mut [PollFd::new(channel, PollFlags::IN)], None);
    }
}

/// Waits until a worker reports a violation or the socket is readable. On an established
/// connection, every message ends the connection.
fn wait_for_end(channel: &Channel, memory: &Memory, config: &HandshakeConfig) {
    let mut waits =
        [PollFd::new(channel, PollFlags::IN), PollFd::new(&config.event, PollFlags::IN)];
    while memory.violation().is_none() && waits[0].revents().is_empty() {
        _ = poll(&mut waits, None);
    }
}
