//! The messages that set up the rings, from either side.
//!
//! The server says hello. The client names the interface, hands over each region and each ring,
//! waiting each time for an acknowledgement, and asks to connect.

use std::collections::VecDeque;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::memory::{self, Memory};
use super::message::{Channel, Direction, ETHERNET_MODE, Hello, Message, RingPlace, VERSION};
use super::receiver::Receiver;
use super::ring::{BUFFER_STRIDE, MOST_LOG2_SLOTS, Owner, Ring, ring_bytes};
use super::transmitter::Transmitter;
use super::{Fault, MOST_QUEUES, Settings, interrupt};
use crate::mapping::Mapping;
use crate::sleep::Bell;

const MOST_REGIONS: usize = 256;
/// Of all the regions of one connection.
const MOST_BYTES: u64 = 4 << 30;
/// The size of the rings that we make.
const LOG2_SLOTS: u8 = 10;

pub const HELLO: Message = Message::Hello(Hello {
    versions: [VERSION; 2],
    last_region: MOST_REGIONS as u16 - 1,
    last_ring: [MOST_QUEUES as u16 - 1; 2],
    log2_slots: MOST_LOG2_SLOTS,
});

pub const OUT_OF_TURN: &str = "the peer sent a message out of turn";

/// What a handshake leads to. There is a ring in each direction, at least.
pub struct Rings {
    pub memory: Arc<Memory>,
    pub receivers: Vec<Receiver>,
    pub transmitters: Vec<Transmitter>,
}

/// What a handshake needs of its device.
pub struct Terms {
    pub settings: Settings,
    pub longest: usize,
    pub bell: Arc<Bell>,
}

pub enum Handshake {
    /// A server collects what the client hands over.
    Collecting { regions: Vec<Mapping>, rings: Vec<(RingPlace, OwnedFd)> },
    /// A client waits for the hello.
    Calling,
    /// A client has these messages left to send.
    Offering { rings: Rings, rest: VecDeque<(Message, Option<OwnedFd>)> },
}

pub enum Step {
    Next(Handshake),
    Done(Rings),
}

impl Handshake {
    /// A server's, once the listener has accepted the client's first message.
    pub fn answer(channel: &Channel) -> Result<Self, Fault> {
        channel.send(&Message::Ack, None)?;
        Ok(Self::Collecting { regions: Vec::new(), rings: Vec::new() })
    }

    pub fn step(
        self,
        received: (Message, Option<OwnedFd>),
        channel: &Channel,
        terms: &Terms,
    ) -> Result<Step, Fault> {
        let (next, answer, file) = match (self, received) {
            (
                Self::Collecting { mut regions, rings },
                (Message::AddRegion { index, bytes }, Some(file)),
            ) => {
                let so_far: u64 = regions.iter().map(|region| region.len() as u64).sum();
                if usize::from(index) != regions.len() || regions.len() == MOST_REGIONS {
                    return Err("a region is out of order, or one too many".into());
                }
                if bytes > MOST_BYTES - so_far {
                    return Err("the regions are larger than 4 GiB".into());
                }
                regions.push(memory::map(&file, bytes)?);
                (Step::Next(Self::Collecting { regions, rings }), Message::Ack, None)
            }
            (Self::Collecting { regions, mut rings }, (Message::AddRing(place), Some(file))) => {
                let alike = rings.iter().filter(|(it, _)| it.direction == place.direction).count();
                if usize::from(place.index) != alike || alike == MOST_QUEUES {
                    return Err("a ring is out of order, or one too many".into());
                }
                interrupt::check(&file)?;
                rings.push((place, file));
                (Step::Next(Self::Collecting { regions, rings }), Message::Ack, None)
            }
            (Self::Collecting { regions, rings }, (Message::Connect, _)) => {
                let mut all = Rings::new(regions, terms);
                for (place, interrupt) in rings {
                    all.add(&place, Owner::Peer, interrupt, terms)?;
                }
                if all.receivers.is_empty() || all.transmitters.is_empty() {
                    return Err("there must be a ring in each direction".into());
                }
                (Step::Done(all), Message::Connected, None)
            }
            (Self::Calling, (Message::Hello(hello), _)) => {
                let Settings { id, secret, .. } = terms.settings;
                let init = Message::Init { version: VERSION, id, mode: ETHERNET_MODE, secret };
                (Step::Next(Self::offer(hello, terms)?), init, None)
            }
            (Self::Offering { rings, mut rest }, (Message::Ack, _)) => {
                let (message, file) = rest.pop_front().ok_or(OUT_OF_TURN)?;
                (Step::Next(Self::Offering { rings, rest }), message, file)
            }
            (Self::Offering { rings, rest }, (Message::Connected, _)) if rest.is_empty() => {
                rings.receivers.iter().for_each(Receiver::publish);
                return Ok(Step::Done(rings));
            }
            _ => return Err(OUT_OF_TURN.into()),
        };
        channel.send(&answer, file.as_ref().map(AsFd::as_fd))?;
        Ok(next)
    }

    /// Lays out one region: all the rings, then all their buffers.
    fn offer(hello: Hello, terms: &Terms) -> Result<Self, Fault> {
        if !(hello.versions[0]..=hello.versions[1]).contains(&VERSION) {
            return Err("the server does not speak version 2.0".into());
        }
        let log2_slots = LOG2_SLOTS.min(hello.log2_slots);
        let rings_of = |direction: Direction| {
            let last = hello.last_ring[direction as usize].min(terms.settings.queues - 1);
            (0..=last).map(move |index| (direction, index))
        };
        let all: Vec<_> =
            rings_of(Direction::ToServer).chain(rings_of(Direction::ToClient)).collect();
        let (ring, buffers) =
            (ring_bytes(log2_slots).next_multiple_of(64), BUFFER_STRIDE << log2_slots);
        let first_buffer = all.len() as u32 * ring;
        let bytes = u64::from(all.len() as u32 * (ring + buffers));

        let file = memory::new_file(bytes)?;
        let mut rings = Rings::new(vec![memory::map(&file, bytes)?], terms);
        let mut rest = VecDeque::from([(Message::AddRegion { index: 0, bytes }, Some(file))]);
        for ((direction, index), number) in all.into_iter().zip(0..) {
            let offset = number * ring;
            let place =
                RingPlace { direction, index, region: 0, offset, log2_slots, private_bytes: 0 };
            let copies = Bell::new().and_then(|bell| {
                Ok((bell.as_fd().try_clone_to_owned()?, bell.as_fd().try_clone_to_owned()?))
            });
            let (ours, theirs) = copies.map_err(Fault::failed("make an interrupt"))?;
            rings.add(
                &place,
                Owner::Us { buffers: first_buffer + number * buffers },
                ours,
                terms,
            )?;
            rest.push_back((Message::AddRing(place), Some(theirs)));
        }
        rest.push_back((Message::Connect, None));
        Ok(Self::Offering { rings, rest })
    }
}

impl Rings {
    fn new(regions: Vec<Mapping>, terms: &Terms) -> Self {
        let memory = Memory::new(regions, terms.bell.clone());
        Self { memory, receivers: Vec::new(), transmitters: Vec::new() }
    }

    fn add(
        &mut self,
        place: &RingPlace,
        owner: Owner,
        interrupt: OwnedFd,
        terms: &Terms,
    ) -> Result<(), Fault> {
        let ring = Ring::new(&self.memory, place, owner)?;
        if (place.direction == Direction::ToServer) == matches!(owner, Owner::Peer) {
            self.receivers.push(Receiver::new(ring, interrupt, terms.longest));
        } else {
            self.transmitters.push(Transmitter::new(ring, interrupt, terms.longest));
        }
        Ok(())
    }
}
