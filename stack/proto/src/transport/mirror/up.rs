//! Which of the node's packets are the kernel's, and the form in which it gets them.

use std::{collections::BTreeMap, net::Ipv6Addr, sync::Arc};

use super::{Shared, down};
use crate::{
    Stack,
    config::InterfaceId,
    counters::{DropReason, Event},
    pipeline::{Arrival, Lane},
    transport::{self, service::Service},
    wire::{
        InterfaceAddress, address, checksum,
        extension::{self, Step},
        icmp::{self, kind},
        ipv6::{self, Packet, protocol},
        nd, tcp,
    },
};

const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const LONGEST_TCP_HEADER: usize = 60;

/// Whom a packet concerns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Taker {
    Node,
    Kernel,
    Both,
}

/// Hands a whole packet for this node to the kernel, if that has a mirror for it and no socket of
/// ours takes it. `upper` is its upper layer. Says whether the node is done with it.
#[inline]
pub(crate) fn offer(
    lane: &Lane<'_>,
    arrival: Arrival,
    packet: Packet<'_>,
    upper: Step,
) -> Result<bool, DropReason> {
    let mirrors = lane.stack.transport.mirrors.load();
    let Some(mirror) = mirrors.get(&arrival.interface) else { return Ok(false) };
    let (stack, interface, destination) = (lane.stack, arrival.interface, packet.destination());
    let is_addressed = match destination.is_multicast() {
        true => destination == address::ALL_NODES || mirror.groups.load().contains(&destination),
        false => is_mirrored(stack, &mirrors, destination, interface),
    };
    let taker = if is_addressed { taker(stack, interface, packet, upper) } else { Taker::Node };
    if taker == Taker::Node {
        return Ok(false);
    }
    let packets = finished(stack, arrival, packet, upper)?;
    let queued = mirror.push(packets, is_from_neighbor(stack, interface, packet));
    if queued.is_ok() {
        lane.counters.event(Event::MirroredIn);
    }
    if taker == Taker::Both { Ok(false) } else { queued.map(|()| true) }
}

/// Whether the kernel has `address` too, on this mirror or on another.
fn is_mirrored(
    stack: &Stack,
    mirrors: &BTreeMap<InterfaceId, Arc<Shared>>,
    address: Ipv6Addr,
    ingress: InterfaceId,
) -> bool {
    let has = |id| stack.interface(id).published.address(address).is_some_and(|it| !it.anycast);
    has(ingress) || (!address.is_unicast_link_local() && mirrors.keys().any(|id| has(*id)))
}

fn taker(stack: &Stack, interface: InterfaceId, packet: Packet<'_>, upper: Step) -> Taker {
    let (remote, local) = (packet.source(), packet.destination());
    let message = &packet.bytes()[upper.offset..];
    let is_ours = match (upper.protocol, message) {
        (protocol::ICMP, &[first, ..]) if kind::is_error(first) => {
            return taker_of_error(stack, interface, message);
        }
        // The kernel would answer itself, and the answer would never reach us.
        _ if remote.is_loopback() || stack.own_address(remote, interface).is_some() => true,
        (protocol::TCP, _) => ports(message).is_none_or(|(from, to)| {
            let opens = message.get(tcp::FLAGS).is_some_and(|it| it & (SYN | ACK) == SYN);
            let listens = || {
                Service::at(&stack.services, to).is_some()
                    || stack.transport.listeners.find(local, to, interface).is_some()
            };
            transport::tcp::is_connected(stack, (local, to), (remote, from), interface)
                || (opens && listens())
        }),
        (protocol::UDP, _) => match ports(message) {
            Some((_, to)) if !has_udp_port(stack, local, to, interface) => false,
            Some(_) if local.is_multicast() => return Taker::Both,
            _ => true,
        },
        (protocol::ICMP, [kind::ECHO_REPLY, ..]) => has_echo(stack, local, message, interface),
        (protocol::ICMP, [kind::ECHO_REQUEST, ..] | []) | (protocol::NONE, _) => true,
        (protocol::ICMP, _) => down::is_link_business(packet),
        _ => false,
    };
    if is_ours { Taker::Node } else { Taker::Kernel }
}

/// An error goes to whoever sent the packet that it quotes.
fn taker_of_error(stack: &Stack, interface: InterfaceId, error: &[u8]) -> Taker {
    let Ok((_, quoted)) = icmp::Error::parse(error) else { return Taker::Node };
    // A later fragment does not show whose it is.
    let Some((protocol, at)) = extension::upper_layer(quoted) else { return Taker::Both };
    let (local, remote) = (quoted.source(), quoted.destination());
    let message = quoted.bytes().get(at..).unwrap_or_default();
    let is_ours = match (protocol, message) {
        (protocol::TCP, _) => ports(message).is_none_or(|(from, to)| {
            transport::tcp::is_connected(stack, (local, from), (remote, to), interface)
        }),
        (protocol::UDP, _) => {
            ports(message).is_none_or(|(from, _)| has_udp_port(stack, local, from, interface))
        }
        (protocol::ICMP, [kind::ECHO_REQUEST, ..]) => has_echo(stack, local, message, interface),
        (protocol::ICMP, [kind::ECHO_REPLY, ..]) => true,
        _ => false,
    };
    if is_ours { Taker::Node } else { Taker::Kernel }
}

/// The source and destination ports of a TCP or UDP message.
fn ports(message: &[u8]) -> Option<(u16, u16)> {
    let &[a, b, c, d] = message.first_chunk()?;
    Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
}

fn has_udp_port(stack: &Stack, local: Ipv6Addr, port: u16, interface: InterfaceId) -> bool {
    Service::at(&stack.services, port).is_some()
        || stack.transport.udp.find(local, port, interface).is_some()
}

/// Whether `echo` has the identifier of one of our sockets, or is too short to have any.
fn has_echo(stack: &Stack, local: Ipv6Addr, echo: &[u8], interface: InterfaceId) -> bool {
    let &[_, _, _, _, high, low, ..] = echo else { return true };
    stack.transport.echo.find(local, u16::from_be_bytes([high, low]), interface).is_some()
}

fn is_from_neighbor(stack: &Stack, interface: InterfaceId, packet: Packet<'_>) -> bool {
    let addresses = stack.interface(interface).published.addresses();
    let mut own =
        addresses.iter().filter_map(|it| InterfaceAddress::new(it.address, it.prefix_length));
    packet.hop_limit() == nd::HOP_LIMIT || own.any(|it| it.prefix().contains(packet.source()))
}

/// The packets that the kernel would have got from a wire. One that has crossed none may lack its
/// checksum, and may be a bundle.
fn finished(
    stack: &Stack,
    arrival: Arrival,
    packet: Packet<'_>,
    upper: Step,
) -> Result<Vec<Vec<u8>>, DropReason> {
    let mut copy = packet.bytes().to_vec();
    if !arrival.checksum_trusted {
        return Ok(vec![copy]);
    }
    let (source, destination) = (packet.source(), packet.destination());
    let mtu = stack.interface(arrival.interface).published.station().mtu().max(ipv6::MIN_MTU);
    if upper.protocol != protocol::TCP || copy.len() <= mtu.into() {
        checksum::fill(source, destination, upper.protocol, &mut copy[upper.offset..]);
        return Ok(vec![copy]);
    }
    let size = usize::from(mtu).saturating_sub(upper.offset + LONGEST_TCP_HEADER);
    let gso = tcp::GsoPacket::new(packet, size as u16)?;
    let segment = |number| {
        let mut segment = vec![0; gso.length(number)];
        gso.write(number, &mut segment);
        segment
    };
    Ok((0..gso.count()).map(segment).collect())
}
