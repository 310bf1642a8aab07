//! The filter that selects the packets of a trace or a capture.

use std::net::Ipv6Addr;

use super::{PacketTrace, Summary};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Origin},
    wire::{Prefix, icmp::kind},
};

/// The conditions of a trace or a capture. A packet must meet every one that is set.
#[derive(Debug, Clone, Default)]
pub struct CaptureFilter {
    /// The packet arrives on or leaves through this interface.
    pub interface: Option<InterfaceId>,
    /// The packet is received, or is transmitted. If `interface` is set, it must be so on that
    /// interface.
    pub direction: Option<Direction>,
    /// The packet is locally originated.
    pub own: bool,
    /// The source address is in this prefix.
    pub source: Option<Prefix>,
    /// The destination address is in this prefix.
    pub destination: Option<Prefix>,
    /// The source, the destination, or the target of an ND message is in this prefix.
    pub address: Option<Prefix>,
    /// The packet has this upper-layer protocol.
    pub protocol: Option<Protocol>,
    /// The TCP or UDP source or destination port is this one.
    pub port: Option<u16>,
    /// The packet is dropped.
    pub dropped: Option<Drops>,
}

/// Whether a frame is received or transmitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Direction {
    In,
    Out,
}

/// An upper-layer protocol, found behind any extension headers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// The protocol with this Next Header value.
    Number(u8),
    /// The five messages of Neighbor Discovery.
    Nd,
}

/// Which dropped packets a filter selects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Drops {
    All,
    For(DropReason),
}

impl CaptureFilter {
    /// Checks the conditions on the packet's headers.
    pub(super) fn covers(&self, trace: &PacketTrace) -> bool {
        let has = |test: &dyn Fn(&Summary) -> bool| trace.packet.as_ref().is_some_and(test);
        let mentions = |prefix: Prefix, it: &Summary| {
            let addresses: [Option<Ipv6Addr>; 3] =
                [Some(it.source), Some(it.destination), it.target()];
            addresses.into_iter().flatten().any(|address| prefix.contains(address))
        };
        (!self.own || trace.origin == Origin::Local)
            && self.source.is_none_or(|prefix| has(&|it| prefix.contains(it.source)))
            && self.destination.is_none_or(|prefix| has(&|it| prefix.contains(it.destination)))
            && self.address.is_none_or(|prefix| has(&|it| mentions(prefix, it)))
            && self.protocol.is_none_or(|protocol| has(&|it| protocol.is_of(it)))
            && self.port.is_none_or(|port| {
                has(&|it| it.ports().is_some_and(|(from, to)| from == port || to == port))
            })
    }

    /// Checks the conditions on the interface and the direction.
    pub(super) fn lies_on(&self, direction: Direction, interface: InterfaceId) -> bool {
        self.direction.is_none_or(|it| it == direction)
            && self.interface.is_none_or(|it| it == interface)
    }

    /// Checks the condition on the verdict.
    pub(super) fn ends_like(&self, trace: &PacketTrace) -> bool {
        match self.dropped {
            None => true,
            Some(Drops::All) => trace.drop_reason().is_some(),
            Some(Drops::For(reason)) => trace.drop_reason() == Some(reason),
        }
    }

    /// Checks all conditions against a finished trace.
    pub(super) fn admits(&self, trace: &PacketTrace) -> bool {
        let passes = || {
            (self.interface.is_none() && self.direction.is_none())
                || trace.arrived.is_some_and(|it| self.lies_on(Direction::In, it.interface))
                || trace.egress.is_some_and(|it| self.lies_on(Direction::Out, it))
        };
        self.ends_like(trace) && passes() && self.covers(trace)
    }
}

impl Protocol {
    fn is_of(self, packet: &Summary) -> bool {
        match self {
            Self::Number(number) => packet.protocol == Some(number),
            Self::Nd => {
                matches!(packet.icmp(), Some((kind::ROUTER_SOLICITATION..=kind::REDIRECT, _)))
            }
        }
    }
}
