//! What the client reports to its caller.

use std::fmt;

use super::lease::{Kind, Lease};
use crate::wire::{Malformed, MessageType, Prefix, Status};

/// Why the client lacks something that it should have. It displays as a line for the operator.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Problem {
    /// The link is down, or has no link-local address yet.
    LinkDown,
    /// The operator has released the leases.
    Released,
    /// Neither the configuration nor the routers' flags ask for anything.
    NotRequested,
    /// Messages of this type have had no answer for some time.
    NoAnswer(MessageType),
    /// A server has answered, but provides no lease of this kind.
    Missing(Kind, Cause),
    /// A server has answered, but does not extend the lease of this kind, which is still valid.
    NotExtended(Kind, Cause),
}

/// Why a server's answer has no lease that the client can use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Cause {
    /// The server has sent this status code.
    Refused(Status),
    /// The server has sent neither a lease nor a status code.
    NotOffered,
    /// The server has sent this lease, whose addresses or lifetimes are impossible.
    Unusable(Prefix),
    /// Another node has the address.
    Duplicate(Prefix),
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = match self {
            Self::LinkDown => return f.write_str("the link is down, or has no link-local address"),
            Self::Released => {
                return f.write_str("the leases were released: `dhcp renew` asks for new ones");
            }
            Self::NotRequested => return f.write_str("no router sets the M or O flag"),
            Self::NoAnswer(sent) => return write!(f, "no server answers the {sent}"),
            Self::Missing(kind, cause) => write!(f, "no {kind}: ").map(|()| cause)?,
            Self::NotExtended(kind, cause) => {
                write!(f, "the {kind} is not extended: ").map(|()| cause)?
            }
        };
        match cause {
            Cause::Refused(status) => write!(f, "the server answers {status}"),
            Cause::NotOffered => f.write_str("the server offers none"),
            Cause::Unusable(it) => write!(f, "the server offers {it}, which cannot be used"),
            Cause::Duplicate(it) => write!(f, "another node has {}", it.address()),
        }
    }
}

/// Something that the caller should log or count.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Event {
    /// The client has a lease that it did not have before.
    Acquired(Lease),
    /// The server has ended a lease, or no longer knows it.
    Withdrawn(Lease),
    /// The valid lifetime of a lease has ended.
    Expired(Lease),
    /// The client returns a lease to the server.
    Released(Lease),
    /// The server has answered NoBinding, so the client requests its leases again.
    Forgotten,
    /// The server has asked for a message of this type with a Reconfigure.
    Reconfigure(MessageType),
    /// There is a new problem.
    Problem(Problem),
    /// A server answers again, after a [`Problem::NoAnswer`] during which the leases were kept.
    Recovered,
    /// A Reply had more leases, DNS servers or search domains than the client keeps.
    TooMany,
}

/// Why a received message was discarded (RFC 8415 §16).
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Discard {
    /// The message cannot be parsed.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// The message lacks an identifier, is for another client, or answers nothing that is pending.
    #[error("the message does not answer one of this client's")]
    Unexpected,
    /// A Reconfigure is multicast, is not signed with the server's key, or is a replay.
    #[error("the Reconfigure is not authentic")]
    Unauthenticated,
}
