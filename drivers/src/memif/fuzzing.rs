//! The fuzz target's entry points: one connection without a device, a thread or a clock.

use std::os::fd::OwnedFd;

use super::handshake::{Handshake, HandshakeConfig, Rings, Step, UNEXPECTED_MESSAGE};
use super::interrupt::Signaler;
use super::memory::Unmapper;
use super::message::{self, Channel, Message};
use super::{DisconnectReason, Settings, Side};

/// The length of a control message.
pub const MESSAGE_BYTES: usize = message::BYTES;
/// The length of the longest frame, which needs two of our own buffers.
pub const MAX_LENGTH: usize = 3000;

/// Parses the message in `bytes`, and serializes it again.
pub fn round_trip(bytes: &[u8; MESSAGE_BYTES]) -> Option<[u8; MESSAGE_BYTES]> {
    Message::parse(bytes).map(|message| message.emit())
}

/// Sends interrupts to the peer.
pub struct PeerSignaler(Signaler);

impl Default for PeerSignaler {
    fn default() -> Self {
        Self(Signaler::new().expect("there is a descriptor to spare"))
    }
}

/// Our end of a connection. As a server it has already accepted the peer's first message.
pub struct Connection {
    channel: Channel,
    config: HandshakeConfig,
    handshake: Option<Handshake>,
    rings: Option<Rings>,
}

impl Connection {
    /// Begins the handshake on `socket`.
    pub fn new(side: Side, socket: OwnedFd) -> Self {
        let channel = Channel(socket);
        let settings = Settings { queues: 2, ..Settings::new("", 0, side) };
        let config = HandshakeConfig::new(settings, MAX_LENGTH, Unmapper::new().0);
        let config = config.expect("there is a descriptor to spare");
        let handshake = Handshake::begin(side, &channel).ok();
        Self { channel, config, handshake, rings: None }
    }

    /// Handles one message. An error is the reason why the connection ends.
    pub fn handle_message(&mut self) -> Result<(), String> {
        let text = |DisconnectReason(text)| text;
        let Some(received) = self.channel.receive().map_err(text)? else { return Ok(()) };
        let handshake = self.handshake.take().ok_or(UNEXPECTED_MESSAGE)?;
        match handshake.step(received, &self.channel, &self.config).map_err(text)? {
            Step::Next(next) => self.handshake = Some(next),
            Step::Done(rings) => self.rings = Some(rings),
        }
        Ok(())
    }

    /// Returns the frames in up to `limit` slots of each ring.
    pub fn receive(&mut self, limit: u16) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        for receiver in self.rings.iter_mut().flat_map(|rings| &mut rings.receivers) {
            let count = receiver.waiting(limit);
            receiver.receive(count, |span| {
                let mut frame = vec![0; span.len()];
                span.read(&mut frame);
                frames.push(frame);
                true
            });
        }
        frames
    }

    /// Sends `frames` on the last ring, and returns how many fitted.
    pub fn send(&mut self, frames: &[Vec<u8>], signaler: &mut PeerSignaler) -> usize {
        let ring = self.rings.as_mut().and_then(|rings| rings.transmitters.last_mut());
        let Some(ring) = ring else { return 0 };
        let sent = ring.push(frames, &mut (), |frame, ()| frame);
        ring.publish(&mut signaler.0);
        sent
    }

    /// Returns whether a protocol violation was found in the shared memory.
    pub fn has_violation(&self) -> bool {
        self.rings.as_ref().is_some_and(|rings| rings.memory.violation().is_some())
    }
}
