//! The fuzz target's way in: one connection, with no device, thread or clock around it.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::handshake::{Handshake, OUT_OF_TURN, Rings, Step, Terms};
use super::interrupt::Interrupter;
use super::message::{self, Channel, Message};
use super::{Fault, Settings, Side};
use crate::sleep::Bell;

/// The length of a control message.
pub const MESSAGE_BYTES: usize = message::BYTES;
/// The longest frame, which takes two of our own buffers.
pub const LONGEST: usize = 3000;

/// The message in `bytes`, as we would send it.
pub fn rewritten(bytes: &[u8; MESSAGE_BYTES]) -> Option<[u8; MESSAGE_BYTES]> {
    Message::parse(bytes).map(|message| message.emit())
}

/// The means to interrupt a peer.
pub struct Signaller(Interrupter);

impl Default for Signaller {
    fn default() -> Self {
        Self(Interrupter::new().expect("there is a descriptor to spare"))
    }
}

/// Our end. As a server it has accepted the peer's first message.
pub struct Connection {
    channel: Channel,
    terms: Terms,
    handshake: Option<Handshake>,
    rings: Option<Rings>,
}

impl Connection {
    /// Begins the handshake on `socket`.
    pub fn new(side: Side, socket: OwnedFd) -> Self {
        let channel = Channel(socket);
        let handshake = match side {
            Side::Server => Handshake::answer(&channel).ok(),
            Side::Client => Some(Handshake::Calling),
        };
        let settings = Settings { queues: 2, ..Settings::new("", 0, side) };
        let bell = Arc::new(Bell::new().expect("there is a descriptor to spare"));
        Self { channel, terms: Terms { settings, longest: LONGEST, bell }, handshake, rings: None }
    }

    /// Takes one message, or says why the connection ends.
    pub fn listen(&mut self) -> Result<(), String> {
        let text = |Fault(text)| text;
        let Some(received) = self.channel.receive().map_err(text)? else { return Ok(()) };
        let handshake = self.handshake.take().ok_or(OUT_OF_TURN)?;
        match handshake.step(received, &self.channel, &self.terms).map_err(text)? {
            Step::Next(next) => self.handshake = Some(next),
            Step::Done(rings) => self.rings = Some(rings),
        }
        Ok(())
    }

    /// The frames in up to `limit` slots of each ring.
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

    /// Sends `frames` on the last ring, and says how many there was room for.
    pub fn send(&mut self, frames: &[Vec<u8>], signaller: &mut Signaller) -> usize {
        let ring = self.rings.as_mut().and_then(|rings| rings.transmitters.last_mut());
        let Some(ring) = ring else { return 0 };
        let sent = ring.push(frames, &mut (), |frame, ()| frame);
        ring.publish(&mut signaller.0);
        sent
    }

    /// Whether the shared memory has broken the protocol.
    pub fn has_found_a_lie(&self) -> bool {
        self.rings.as_ref().is_some_and(|rings| rings.memory.lie().is_some())
    }
}
