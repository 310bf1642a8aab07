//! The handshake that sets up the rings, for both sides.
//!
//! The server sends Hello. The client names the interface, passes each region and each ring,
//! waiting for an acknowledgment each time, and then sends Connect.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::memory::{self, Memory, Unmapper};
use super::message::{
    Channel, Direction, ETHERNET_MODE, Hello, Message, Received, RingLayout, VERSION,
};
use super::receiver::Receiver;
use super::ring::{BUFFER_STRIDE, MAX_LOG2_SLOTS, Owner, Ring, ring_bytes};
use super::transmitter::Transmitter;
use super::{DisconnectReason, MAX_QUEUES, Settings, Side, interrupt};
use crate::Mapping;
use crate::port::EventFd;

const MAX_REGIONS: usize = 256;
/// The maximum total size of the regions of one connection.
const MAX_BYTES: u64 = 4 << 30;
/// The size of the rings that we create as a client.
const LOG2_SLOTS: u8 = 10;

pub const HELLO: Message = Message::Hello(Hello {
    versions: [VERSION; 2],
    last_region: MAX_REGIONS as u16 - 1,
    last_ring: [MAX_QUEUES as u16 - 1; 2],
    log2_slots: MAX_LOG2_SLOTS,
});

pub const UNEXPECTED_MESSAGE: &str = "the peer sent an unexpected message";

/// The result of a handshake. There is at least one ring in each direction.
pub struct Rings {
    pub memory: Arc<Memory>,
    pub receivers: Vec<Receiver>,
    pub transmitters: Vec<Transmitter>,
}

/// The parameters of one handshake.
pub struct HandshakeConfig {
    pub settings: Settings,
    pub max_frame: usize,
    /// Wakes the connection's thread when a worker finds a protocol violation.
    pub event: Arc<EventFd>,
    unmapper: Unmapper,
}

impl HandshakeConfig {
    pub fn new(
        settings: Settings,
        max_frame: usize,
        unmapper: Unmapper,
    ) -> Result<Self, DisconnectReason> {
        let event = EventFd::new().map_err(DisconnectReason::failed("create an eventfd"))?;
        Ok(Self { settings, max_frame, event: Arc::new(event), unmapper })
    }
}

/// The state of a handshake in progress.
pub enum Handshake {
    /// A server is collecting the client's regions and rings.
    Collecting { regions: Vec<Mapping>, rings: Vec<(RingLayout, OwnedFd)> },
    /// A client is waiting for the server's Hello.
    AwaitingHello,
    /// A client has these messages left to send.
    Offering { rings: Rings, rest: VecDeque<(Message, Option<OwnedFd>)> },
}

/// The result of handling one message.
pub enum Step {
    Next(Handshake),
    Done(Rings),
}

impl Handshake {
    /// Starts a handshake. A server calls this after it has accepted the client's Init.
    pub fn begin(side: Side, channel: &Channel) -> Result<Self, DisconnectReason> {
        if side == Side::Client {
            return Ok(Self::AwaitingHello);
        }
        channel.send(&Message::Ack, None)?;
        Ok(Self::Collecting { regions: Vec::new(), rings: Vec::new() })
    }

    /// Handles one message from the peer, and sends the reply.
    pub fn step(
        self,
        received: Received,
        channel: &Channel,
        config: &HandshakeConfig,
    ) -> Result<Step, DisconnectReason> {
        let (next, answer, file) = match (self, received) {
            (
                Self::Collecting { mut regions, rings },
                (Message::AddRegion { index, bytes }, Some(file)),
            ) => {
                let so_far: u64 = regions.iter().map(|region| region.len() as u64).sum();
                if usize::from(index) != regions.len() || regions.len() == MAX_REGIONS {
                    return Err("a region is out of order, or exceeds the limit".into());
                }
                if bytes > MAX_BYTES - so_far {
                    return Err("the regions are larger than 4 GiB".into());
                }
                regions.push(memory::map(&file, bytes)?);
                (Step::Next(Self::Collecting { regions, rings }), Message::Ack, None)
            }
            (Self::Collecting { regions, mut rings }, (Message::AddRing(layout), Some(file))) => {
                let alike = rings.iter().filter(|(it, _)| it.direction == layout.direction).count();
                if usize::from(layout.index) != alike || alike == MAX_QUEUES {
                    return Err("a ring is out of order, or exceeds the limit".into());
                }
                interrupt::check(&file)?;
                rings.push((layout, file));
                (Step::Next(Self::Collecting { regions, rings }), Message::Ack, None)
            }
            (Self::Collecting { regions, rings }, (Message::Connect, _)) => {
                let mut all = Rings::new(regions, config);
                for (layout, interrupt) in rings {
                    all.add(&layout, Owner::Peer, interrupt, config)?;
                }
                if all.receivers.is_empty() || all.transmitters.is_empty() {
                    return Err("there must be a ring in each direction".into());
                }
                (Step::Done(all), Message::Connected, None)
            }
            (Self::AwaitingHello, (Message::Hello(hello), _)) => {
                let Settings { id, secret, .. } = config.settings;
                let init = Message::Init { version: VERSION, id, mode: ETHERNET_MODE, secret };
                (Step::Next(Self::offer(hello, config)?), init, None)
            }
            (Self::Offering { rings, mut rest }, (Message::Ack, _)) => {
                let (message, file) = rest.pop_front().ok_or(UNEXPECTED_MESSAGE)?;
                (Step::Next(Self::Offering { rings, rest }), message, file)
            }
            (Self::Offering { rings, rest }, (Message::Connected, _)) if rest.is_empty() => {
                rings.receivers.iter().for_each(Receiver::publish);
                return Ok(Step::Done(rings));
            }
            _ => return Err(UNEXPECTED_MESSAGE.into()),
        };
        channel.send(&answer, file.as_ref().map(AsFd::as_fd))?;
        Ok(next)
    }

    /// Lays out one region: all the rings, then all their buffers.
    fn offer(hello: Hello, config: &HandshakeConfig) -> Result<Self, DisconnectReason> {
        if !(hello.versions[0]..=hello.versions[1]).contains(&VERSION) {
            return Err("the server does not support version 2.0".into());
        }
        let log2_slots = LOG2_SLOTS.min(hello.log2_slots);
        let rings_of = |direction: Direction| {
            let last = hello.last_ring[direction as usize].min(config.settings.queues - 1);
            (0..=last).map(move |index| (direction, index))
        };
        let all: Vec<_> =
            rings_of(Direction::ToServer).chain(rings_of(Direction::ToClient)).collect();
        let (ring, buffers) =
            (ring_bytes(log2_slots).next_multiple_of(64), BUFFER_STRIDE << log2_slots);
        let first_buffer = all.len() as u32 * ring;
        let bytes = u64::from(all.len() as u32 * (ring + buffers));

        let file = memory::new_file(bytes)?;
        let mut rings = Rings::new(vec![memory::map(&file, bytes)?], config);
        let mut rest = VecDeque::from([(Message::AddRegion { index: 0, bytes }, Some(file))]);
        for ((direction, index), number) in all.into_iter().zip(0..) {
            let offset = number * ring;
            let layout =
                RingLayout { direction, index, region: 0, offset, log2_slots, private_bytes: 0 };
            let copies = EventFd::new().and_then(|event| {
                Ok((event.as_fd().try_clone_to_owned()?, event.as_fd().try_clone_to_owned()?))
            });
            let (ours, theirs) = copies.map_err(DisconnectReason::failed("create an eventfd"))?;
            rings.add(
                &layout,
                Owner::Us { buffers: first_buffer + number * buffers },
                ours,
                config,
            )?;
            rest.push_back((Message::AddRing(layout), Some(theirs)));
        }
        rest.push_back((Message::Connect, None));
        Ok(Self::Offering { rings, rest })
    }
}

impl Rings {
    fn new(regions: Vec<Mapping>, config: &HandshakeConfig) -> Self {
        let memory = Memory::new(regions, config.event.clone(), config.unmapper.clone());
        Self { memory, receivers: Vec::new(), transmitters: Vec::new() }
    }

    fn add(
        &mut self,
        layout: &RingLayout,
        owner: Owner,
        interrupt: OwnedFd,
        config: &HandshakeConfig,
    ) -> Result<(), DisconnectReason> {
        let ring = Ring::new(&self.memory, layout, owner)?;
        if (layout.direction == Direction::ToServer) == matches!(owner, Owner::Peer) {
            self.receivers.push(Receiver::new(ring, interrupt, config.max_frame));
        } else {
            self.transmitters.push(Transmitter::new(ring, interrupt, config.max_frame));
        }
        Ok(())
    }
}
