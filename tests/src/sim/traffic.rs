//! The frames that nodes have sent, with accessors and filters for tests.

use std::{net::Ipv6Addr, ops::Deref};

use sixhop_dhcp::wire as dhcp;
use sixhop_proto::{
    LinkState,
    counters::Origin,
    time::Instant,
    wire::{
        Mac, checksum, ethernet, extension,
        icmp::{Error, kind},
        ipv6::{Packet, protocol},
        nd::{self, Body, Message, NeighborAdvertisement, RouterAdvertisement},
        udp::Datagram,
    },
};

use super::NodeId;

/// A frame that a node has sent.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct SentFrame {
    pub at: Instant,
    pub node: NodeId,
    pub interface: u16,
    pub frame: Vec<u8>,
}

#[allow(missing_docs, reason = "each returns the part that it names, or panics")]
impl SentFrame {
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

    /// The DHCPv6 message, if the frame has one.
    pub fn dhcp(&self) -> Option<dhcp::Message> {
        let (protocol, at) = extension::upper_layer(self.packet())?;
        let udp = Datagram::parse(self.packet().bytes().get(at..)?).ok()?;
        let is_dhcp = [dhcp::CLIENT_PORT, dhcp::SERVER_PORT].contains(&udp.destination_port);
        dhcp::Message::parse(udp.payload).ok().filter(|_| protocol == protocol::UDP && is_dhcp)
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

    /// Asserts the invariants of every frame that a node sends on a link in `state`.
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
pub struct Traffic(pub(super) Vec<SentFrame>);

impl Deref for Traffic {
    type Target = [SentFrame];

    fn deref(&self) -> &[SentFrame] {
        &self.0
    }
}

impl Traffic {
    /// Returns the frames for which `keep` is true.
    pub fn such_that(&self, keep: impl Fn(&SentFrame) -> bool) -> Self {
        Self(self.iter().filter(|sent| keep(sent)).cloned().collect())
    }

    /// The ICMPv6 messages of one type.
    pub fn of(&self, kind: u8) -> Self {
        self.such_that(|sent| sent.icmp().is_some_and(|message| message[0] == kind))
    }

    /// Returns the frames that one node sent.
    pub fn by(&self, node: NodeId) -> Self {
        self.such_that(|sent| sent.node == node)
    }

    /// The ICMPv6 errors.
    pub fn errors(&self) -> Self {
        self.such_that(|sent| sent.icmp().is_some_and(|message| kind::is_error(message[0])))
    }

    /// The Neighbor Solicitations for `target`.
    pub fn soliciting(&self, target: Ipv6Addr) -> Self {
        let all = self.of(kind::NEIGHBOR_SOLICITATION);
        all.such_that(|sent| sent.nd().body == Body::NeighborSolicitation { target })
    }

    /// Asserts that there is exactly one frame, and returns it.
    #[track_caller]
    pub fn one(&self) -> SentFrame {
        assert_eq!(self.len(), 1, "one frame was expected: {self:?}");
        self[0].clone()
    }

    /// Maps each frame to a value.
    pub fn each<T>(&self, what: impl Fn(&SentFrame) -> T) -> Vec<T> {
        self.iter().map(what).collect()
    }

    /// The time from each frame to the next.
    pub fn gaps(&self) -> Vec<std::time::Duration> {
        self.windows(2).map(|pair| pair[1].at - pair[0].at).collect()
    }
}
