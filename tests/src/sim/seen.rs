//! Frames that nodes have sent, and the questions that tests ask of them.

use std::{net::Ipv6Addr, ops::Deref};

use sixhop_proto::{
    LinkState,
    counters::Origin,
    time::Instant,
    wire::{
        Mac, checksum, ethernet, extension,
        icmp::{Error, kind},
        ipv6::{Packet, protocol},
        nd::{self, Body, Message, NeighborAdvertisement, RouterAdvertisement},
    },
};

use super::NodeId;

/// One frame.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Seen {
    pub at: Instant,
    pub node: NodeId,
    pub interface: u16,
    pub frame: Vec<u8>,
}

#[allow(missing_docs, reason = "each gives the part that it is named for, and panics without one")]
impl Seen {
    pub fn to_mac(&self) -> Mac {
        ethernet::parse(&self.frame).unwrap().0
    }

    pub fn source_mac(&self) -> Mac {
        Mac(*self.frame[6..].first_chunk().unwrap())
    }

    pub fn packet(&self) -> Packet<'_> {
        Packet::new(&self.frame[ethernet::HEADER..]).unwrap()
    }

    pub fn source(&self) -> Ipv6Addr {
        self.packet().source()
    }

    pub fn destination(&self) -> Ipv6Addr {
        self.packet().destination()
    }

    /// The ICMPv6 message, if the frame starts one.
    pub fn icmp(&self) -> Option<&[u8]> {
        let (protocol, at) = extension::upper_layer(self.packet())?;
        self.packet()
            .bytes()
            .get(at..)
            .filter(|message| protocol == protocol::ICMP && !message.is_empty())
    }

    pub fn nd(&self) -> Message {
        Message::parse(self.packet(), self.icmp().unwrap()).unwrap()
    }

    pub fn router_advertisement(&self) -> RouterAdvertisement {
        let Body::RouterAdvertisement(it) = self.nd().body else { panic!("{self:?}") };
        it
    }

    pub fn neighbor_advertisement(&self) -> NeighborAdvertisement {
        let Body::NeighborAdvertisement(it) = self.nd().body else { panic!("{self:?}") };
        it
    }

    pub fn error(&self) -> Error {
        Error::parse(self.icmp().unwrap()).unwrap().0
    }

    /// What must hold of every frame that a node sends on a link in `state`.
    pub(super) fn check(&self, state: LinkState, origin: Origin) {
        let packet = self.packet();
        assert_eq!(self.frame.len(), ethernet::HEADER + packet.bytes().len());
        assert!(packet.bytes().len() <= state.mtu.into(), "{self:?} exceeds the MTU");

        if origin == Origin::Local && !extension::is_fragment(packet) {
            let (protocol, at) = extension::upper_layer(packet).unwrap();
            assert!(checksum::verify(
                self.source(),
                self.destination(),
                protocol,
                &packet.bytes()[at..]
            ));
            if self.icmp().is_some_and(|message| nd::fixed_length(message[0]).is_some()) {
                self.nd();
            }
        }
    }
}

/// Frames in the order in which they were sent.
#[derive(Debug, Clone)]
pub struct Traffic(pub(super) Vec<Seen>);

impl Deref for Traffic {
    type Target = [Seen];

    fn deref(&self) -> &[Seen] {
        &self.0
    }
}

impl Traffic {
    /// Those that `keep` holds for.
    pub fn such_that(&self, keep: impl Fn(&Seen) -> bool) -> Self {
        Self(self.iter().filter(|seen| keep(seen)).cloned().collect())
    }

    /// The ICMPv6 messages of one type.
    pub fn of(&self, kind: u8) -> Self {
        self.such_that(|seen| seen.icmp().is_some_and(|message| message[0] == kind))
    }

    /// Those that one node sent.
    pub fn by(&self, node: NodeId) -> Self {
        self.such_that(|seen| seen.node == node)
    }

    /// The ICMPv6 errors.
    pub fn errors(&self) -> Self {
        self.such_that(|seen| seen.icmp().is_some_and(|message| kind::is_error(message[0])))
    }

    /// The Neighbor Solicitations for `target`.
    pub fn soliciting(&self, target: Ipv6Addr) -> Self {
        let all = self.of(kind::NEIGHBOR_SOLICITATION);
        all.such_that(|seen| seen.nd().body == Body::NeighborSolicitation { target })
    }

    /// The only frame.
    #[track_caller]
    pub fn one(&self) -> Seen {
        assert_eq!(self.len(), 1, "one frame was expected: {self:?}");
        self[0].clone()
    }

    /// Something of each frame.
    pub fn each<T>(&self, what: impl Fn(&Seen) -> T) -> Vec<T> {
        self.iter().map(what).collect()
    }

    /// The time from each frame to the next.
    pub fn gaps(&self) -> Vec<std::time::Duration> {
        self.windows(2).map(|pair| pair[1].at - pair[0].at).collect()
    }
}
