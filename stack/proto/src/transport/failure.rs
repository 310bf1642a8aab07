//! The errors that a socket reports to its program.

use std::io::{self, ErrorKind};

use crate::{
    counters::DropReason,
    wire::icmp::{self, kind},
};

/// Why a socket operation failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("connection refused")]
    Refused,
    #[error("connection reset by peer")]
    Reset,
    #[error("connection aborted")]
    Aborted,
    #[error("connection timed out")]
    TimedOut,
    #[error("host is unreachable")]
    HostUnreachable,
    #[error("network is unreachable")]
    NetworkUnreachable,
    #[error("the destination is administratively prohibited")]
    Prohibited,
    #[error("the node's own filter rules do not let the packet out")]
    Filtered,
    #[error("the link is down")]
    LinkDown,
    #[error("the node has no usable source address")]
    NoSource,
    #[error("the connection is closed for writing")]
    WriteClosed,
    #[error("the node has no room for another connection: raise limits.connections")]
    Full,
    #[error("the node has stopped")]
    Stopped,
}

impl Failure {
    /// Returns the socket error for an ICMPv6 error. Packet Too Big has none.
    pub fn of_icmp(error: icmp::Error) -> Option<Self> {
        Some(match (error.kind, error.code) {
            (kind::PACKET_TOO_BIG, _) => return None,
            (kind::DESTINATION_UNREACHABLE, 0) => Self::NetworkUnreachable,
            (kind::DESTINATION_UNREACHABLE, 1 | 5 | 6) => Self::Prohibited,
            (kind::DESTINATION_UNREACHABLE, 4) => Self::Refused,
            _ => Self::HostUnreachable,
        })
    }
}

/// Converts the failures of next-hop determination.
impl From<DropReason> for Failure {
    fn from(reason: DropReason) -> Self {
        match reason {
            DropReason::LinkDown => Self::LinkDown,
            DropReason::NoSource => Self::NoSource,
            DropReason::Prohibited => Self::Prohibited,
            _ => Self::NetworkUnreachable,
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Refused => ErrorKind::ConnectionRefused,
            Failure::Reset => ErrorKind::ConnectionReset,
            Failure::Aborted | Failure::Stopped => ErrorKind::ConnectionAborted,
            Failure::TimedOut => ErrorKind::TimedOut,
            Failure::HostUnreachable => ErrorKind::HostUnreachable,
            Failure::NetworkUnreachable | Failure::LinkDown => ErrorKind::NetworkUnreachable,
            Failure::Prohibited | Failure::Filtered => ErrorKind::PermissionDenied,
            Failure::NoSource => ErrorKind::AddrNotAvailable,
            Failure::WriteClosed => ErrorKind::BrokenPipe,
            Failure::Full => ErrorKind::QuotaExceeded,
        };
        Self::new(kind, failure)
    }
}

pub(super) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}
