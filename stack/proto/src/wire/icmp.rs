//! ICMPv6 message types and errors (RFC 4443).

use super::{
    ipv6::{self, Packet},
    u32_at,
};
use crate::base::DropReason;

/// The type, the code, the checksum and the four bytes that every message has after them.
pub const HEADER: usize = 8;

/// Values of the Type field.
#[allow(missing_docs)]
pub mod kind {
    pub const DESTINATION_UNREACHABLE: u8 = 1;
    pub const PACKET_TOO_BIG: u8 = 2;
    pub const TIME_EXCEEDED: u8 = 3;
    pub const PARAMETER_PROBLEM: u8 = 4;
    pub const ECHO_REQUEST: u8 = 128;
    pub const ECHO_REPLY: u8 = 129;
    pub const MLD_QUERY: u8 = 130;
    pub const MLD_V1_REPORT: u8 = 131;
    pub const MLD_V1_DONE: u8 = 132;
    pub const ROUTER_SOLICITATION: u8 = 133;
    pub const ROUTER_ADVERTISEMENT: u8 = 134;
    pub const NEIGHBOR_SOLICITATION: u8 = 135;
    pub const NEIGHBOR_ADVERTISEMENT: u8 = 136;
    pub const REDIRECT: u8 = 137;
    pub const MLD_V2_REPORT: u8 = 143;

    /// Whether messages of this type are errors.
    pub fn is_error(kind: u8) -> bool {
        kind < 128
    }
}

/// An error message without the packet that it quotes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Error {
    /// The Type field.
    pub kind: u8,
    /// The Code field.
    pub code: u8,
    /// The MTU or the pointer, in the types that have one.
    pub parameter: u32,
}

#[allow(missing_docs, reason = "the names are those of RFC 4443 §3")]
impl Error {
    pub const NO_ROUTE: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 0);
    pub const PROHIBITED: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 1);
    pub const BEYOND_SCOPE: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 2);
    pub const ADDRESS_UNREACHABLE: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 3);
    pub const PORT_UNREACHABLE: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 4);
    pub const SOURCE_FAILED_POLICY: Self = Self::plain(kind::DESTINATION_UNREACHABLE, 5);
    pub const HOP_LIMIT_EXCEEDED: Self = Self::plain(kind::TIME_EXCEEDED, 0);
    pub const REASSEMBLY_TIME_EXCEEDED: Self = Self::plain(kind::TIME_EXCEEDED, 1);

    const fn plain(kind: u8, code: u8) -> Self {
        Self { kind, code, parameter: 0 }
    }

    pub fn too_big(mtu: u16) -> Self {
        Self { kind: kind::PACKET_TOO_BIG, code: 0, parameter: mtu.into() }
    }

    /// Splits an error message into the error and the packet that it quotes.
    pub fn parse(message: &[u8]) -> Result<(Self, Packet<'_>), DropReason> {
        let (header, quoted) = message.split_at_checked(HEADER).ok_or(DropReason::Truncated)?;
        let quoted = Packet::quoted(quoted).map_err(|_| DropReason::BadIcmpError)?;
        Ok((Self { kind: header[0], code: header[1], parameter: u32_at(header, 4) }, quoted))
    }

    /// Returns the message without its checksum. It quotes as much of `invoking` as fits the
    /// minimum MTU.
    pub fn emit(&self, invoking: &[u8]) -> Vec<u8> {
        let room = usize::from(ipv6::MIN_MTU) - ipv6::HEADER - HEADER;
        let quoted = &invoking[..invoking.len().min(room)];
        [&[self.kind, self.code, 0, 0], &self.parameter.to_be_bytes(), quoted].concat()
    }

    /// Returns whether this error may be sent about a multicast packet (§2.4 e.3).
    pub fn answers_multicast(&self) -> bool {
        self.kind == kind::PACKET_TOO_BIG
            || (self.kind == kind::PARAMETER_PROBLEM && self.code == Problem::Option as u8)
    }

    /// Returns the decision to drop a packet for `reason` and to send this error.
    pub fn reject(self, reason: DropReason) -> Reject {
        Reject { reason, error: Some(self) }
    }
}

/// The codes of Parameter Problem.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Problem {
    /// A header field is wrong.
    Field = 0,
    /// The Next Header value is not known.
    NextHeader = 1,
    /// The option is not known.
    Option = 2,
    /// The first fragment does not hold the whole header chain (RFC 7112).
    IncompleteChain = 3,
}

impl Problem {
    /// The error that points at byte `offset` of the packet.
    pub fn at(self, offset: usize) -> Error {
        Error { kind: kind::PARAMETER_PROBLEM, code: self as u8, parameter: offset as u32 }
    }
}

/// The decision to drop a packet: the reason, and the ICMPv6 error for its source, if any.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Reject {
    pub reason: DropReason,
    pub error: Option<Error>,
}

impl From<DropReason> for Reject {
    fn from(reason: DropReason) -> Self {
        Self { reason, error: None }
    }
}
