//! What tracking reports about a packet. The numbers are those of nftables.

/// The value of `ct state`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum State {
    /// The packet is malformed, or neither fits a connection nor can start one.
    Invalid = 1,
    /// The packet's connection has seen packets in both directions.
    Established = 2,
    /// The packet reports an error about a connection.
    Related = 4,
    /// The packet starts a connection, or its connection has seen no reply.
    New = 8,
    /// The packet belongs to Neighbor Discovery or Multicast Listener Discovery.
    Untracked = 64,
}

/// The value of `ct direction`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, bytemuck::Zeroable)]
#[repr(u8)]
pub enum Direction {
    /// The direction of the connection's first packet.
    Original = 0,
    /// The opposite direction.
    Reply = 1,
}

impl Direction {
    /// Returns the opposite direction.
    #[inline]
    pub fn reversed(self) -> Self {
        match self {
            Self::Original => Self::Reply,
            Self::Reply => Self::Original,
        }
    }
}

/// A packet's relation to the tracked connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Ct {
    /// The packet's state.
    pub state: State,
    /// The packet's direction. It has no meaning without [a connection](Self::has_connection).
    pub direction: Direction,
    /// The connection's status bits, as in `ct status`.
    pub status: u8,
}

impl Ct {
    /// The status bit of a connection that has seen a packet in the reply direction.
    pub const SEEN_REPLY: u8 = 2;
    /// The status bit of a completed TCP handshake, or of a lasting exchange of datagrams.
    pub const ASSURED: u8 = 4;
    /// The status bit of a connection that is in the table.
    pub const CONFIRMED: u8 = 8;

    /// An invalid packet. Rules that run before tracking see this too.
    pub const INVALID: Self =
        Self { state: State::Invalid, direction: Direction::Original, status: 0 };
    /// A packet that is exempt from tracking.
    pub const UNTRACKED: Self = Self { state: State::Untracked, ..Self::INVALID };

    /// Returns the value for a packet of a connection whose status, after the packet, is `status`.
    #[inline]
    pub(crate) fn of_connection(direction: Direction, status: u8) -> Self {
        let state = if status & Self::SEEN_REPLY != 0 { State::Established } else { State::New };
        Self { state, direction, status }
    }

    /// Returns whether the direction and the status have a meaning.
    #[inline]
    pub fn has_connection(self) -> bool {
        !matches!(self.state, State::Invalid | State::Untracked)
    }

    /// Returns the value for an ICMPv6 error or a TCP reset with which this node answers the
    /// packet, or `None` if the packet has no connection and the answer must be tracked by itself.
    pub fn related_reply(self) -> Option<Self> {
        let reply = Self { state: State::Related, direction: self.direction.reversed(), ..self };
        self.has_connection().then_some(reply)
    }
}
