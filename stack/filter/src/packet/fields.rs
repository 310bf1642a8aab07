//! Reads any field of one packet.

use std::num::NonZeroU16;

use super::{Environment, Packet, Transport, headers, tcp_header, tcp_option};
use crate::model::{
    Fib, FibAddress, FibInterface, FibResult, Field, Hook, Mss, Span, address_type,
};

const ICMPV6: u8 = 58;
const MSS_OPTION: u8 = 2;
const MSS: Span = Span::new(16, 16);
/// The IPv6 and TCP headers, which an MSS does not include.
const HEADERS_BYTES: u32 = 60;
/// What Linux uses for an MTU that gives no valid MSS.
const DEFAULT_MSS: u16 = 536;

/// A packet as the rules of a hook see it.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub packet: &'a Packet<'a>,
    pub transport: Transport<'a>,
    pub hook: Hook,

    /// The value that earlier rules have lowered the MSS to.
    pub mss: Option<NonZeroU16>,
}

impl View<'_> {
    /// Returns the value of a field, unless the field is absent. An interface is returned as its slot.
    pub fn read(&self, field: Field, environment: &mut dyn Environment) -> Option<u128> {
        let Self { packet, transport, .. } = *self;
        let ct = packet.ct;
        let option = |kind| {
            let header = tcp_header(transport)?;
            header.get(tcp_option(header, kind)?)
        };
        Some(match field {
            Field::InputInterface => packet.input.into(),
            Field::OutputInterface => packet.output.into(),
            Field::Protocol => transport.protocol?.into(),
            Field::Length => packet.bytes.len() as u128,
            Field::PacketType => packet.packet_type.into(),
            Field::Network(span) if span.covers_hop_limit() => {
                let (mut start, length) = ([0; 24], packet.bytes.len().min(24));
                start[..length].copy_from_slice(&packet.bytes[..length]);
                start[7] = start[7].wrapping_sub(packet.hops_at(self.hook));
                bits(&start[..length], span)?
            }
            Field::Network(span) => bits(packet.bytes, span)?,
            Field::Transport(span) => bits(transport.bytes, span)?,
            Field::Extension(kind, span) => bits(headers::find(packet.bytes, kind)?, span)?,
            Field::HasExtension(kind) => headers::find(packet.bytes, kind).is_some().into(),
            Field::TcpOption(MSS_OPTION, MSS) => {
                let limit = self.mss.map_or(u16::MAX, NonZeroU16::get);
                bits(option(MSS_OPTION)?, MSS)?.min(limit.into())
            }
            Field::TcpOption(kind, span) => bits(option(kind)?, span)?,
            Field::HasTcpOption(kind) => option(kind).is_some().into(),
            Field::CtState => ct.state.into(),
            Field::CtStatus => ct.has_connection().then_some(ct.status)?.into(),
            Field::CtDirection => ct.has_connection().then_some(ct.direction)?.into(),
            Field::Fib(fib) => self.look_up(fib, environment)?,
        })
    }

    /// Lowers [`Self::mss`] as a rule asks, and returns whether the rule goes on.
    pub fn clamp(&mut self, to: Mss, environment: &mut dyn Environment) -> bool {
        let Some(header) = tcp_header(self.transport) else { return false };
        if tcp_option(header, MSS_OPTION).is_none() {
            return true;
        }
        let Some(old) = self.read(Field::TcpOption(MSS_OPTION, MSS), environment) else {
            return false;
        };
        let new = match to {
            Mss::Fixed(mss) => mss.max(1),
            Mss::RouteMtu => match environment.route_mtu(self.packet) {
                mtu if mtu > HEADERS_BYTES && mtu <= 0xffff => (mtu - HEADERS_BYTES) as u16,
                _ => DEFAULT_MSS,
            },
        };
        if u128::from(new) < old {
            self.mss = NonZeroU16::new(new);
        }
        true
    }

    fn look_up(&self, fib: Fib, environment: &mut dyn Environment) -> Option<u128> {
        let packet = self.packet;
        let source = self.read(Field::SOURCE, environment)?;
        let destination = self.read(Field::DESTINATION, environment)?;
        let address = if fib.address == FibAddress::Source { source } else { destination };
        let real = |slot| (slot != Packet::NO_INTERFACE).then_some(slot);
        let only = fib.interface.and_then(|it| match it {
            FibInterface::Input => real(packet.input),
            FibInterface::Output => real(packet.output),
        });
        if fib.result == FibResult::Type {
            return Some(environment.address_type(packet, address, only).into());
        }
        let is_link_local = |address: u128| address >> 118 == 0xfe80 >> 6;
        let is_multicast = |address: u128| address >> 120 == 0xff;
        let is_looped_back = self.hook <= Hook::Input && packet.input == Packet::LOOPBACK;
        // Linux exempts Duplicate Address Detection and the MLD reports that precede it.
        let is_from_unspecified = source == 0
            && self.transport.protocol == Some(ICMPV6)
            && (is_link_local(destination) || destination >> 112 & 0xff0f == 0xff02);
        let slot = if is_looped_back || is_from_unspecified {
            real(packet.input)
        } else if is_link_local(address) || is_multicast(address) {
            // There is no output interface for an address of this node.
            let is_own = environment.address_type(packet, address, None) == address_type::LOCAL;
            only.or(real(packet.input)).or(real(packet.output)).filter(|_| !is_own)
        } else {
            environment.route(packet, address, only)
        };
        Some(match fib.result {
            FibResult::Exists => slot.is_some().into(),
            _ => slot.unwrap_or(Packet::NO_INTERFACE).into(),
        })
    }
}

fn bits(header: &[u8], span: Span) -> Option<u128> {
    let (start, end) =
        (usize::from(span.offset), usize::from(span.offset) + usize::from(span.bits));
    let bytes = header.get(start / 8..end.div_ceil(8))?;
    let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
    Some(number >> (end.next_multiple_of(8) - end) & Field::Network(span).max())
}
