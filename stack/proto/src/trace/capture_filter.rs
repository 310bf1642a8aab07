//! Which packets a trace or a capture wants.

use std::net::Ipv6Addr;

use super::{PacketTrace, Summary};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Origin},
    wire::{Prefix, icmp::kind},
};

/// A packet must meet every condition that is given.
#[derive(Debug, Clone, Default)]
pub struct CaptureFilter {
    /// It comes in or leaves by this interface.
    pub interface: Option<InterfaceId>,
    /// It comes in, or it leaves: by `interface`, if that is given.
    pub direction: Option<Direction>,
    /// It is the node's own.
    pub own: bool,
    /// Its source.
    pub source: Option<Prefix>,
    /// Its destination.
    pub destination: Option<Prefix>,
    /// Its source, its destination, or the target of its ND message.
    pub address: Option<Prefix>,
    /// Its upper layer.
    pub protocol: Option<Protocol>,
    /// Either of its TCP or UDP ports.
    pub port: Option<u16>,
    /// It is dropped.
    pub dropped: Option<Drops>,
}

/// Which way a frame crosses a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Direction {
    In,
    Out,
}

/// An upper layer, behind whatever extension headers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// By its Next Header value.
    Number(u8),
    /// The five messages of Neighbor Discovery.
    Nd,
}

/// Which of the dropped packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Drops {
    All,
    For(DropReason),
}

impl CaptureFilter {
    /// The conditions on the packet itself.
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

    /// The conditions on where it passes.
    pub(super) fn lies_on(&self, direction: Direction, interface: InterfaceId) -> bool {
        self.direction.is_none_or(|it| it == direction)
            && self.interface.is_none_or(|it| it == interface)
    }

    /// The condition on how it ends.
    pub(super) fn ends_like(&self, trace: &PacketTrace) -> bool {
        match self.dropped {
            None => true,
            Some(Drops::All) => trace.drop_reason().is_some(),
            Some(Drops::For(reason)) => trace.drop_reason() == Some(reason),
        }
    }

    /// All the conditions, for a whole journey.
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
