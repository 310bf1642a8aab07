//! Decides which local packets belong to the kernel, and prepares them for it.

use std::{collections::BTreeMap, net::Ipv6Addr, sync::Arc};

use super::{Shared, from_kernel};
use crate::{
    config::InterfaceId,
    counters::{DropReason, Event},
    metadata::RxMeta,
    transport::Transport,
    transport::TransportContext,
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

/// Which stack receives a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Recipient {
    Node,
    Kernel,
    Both,
}

/// Queues a local packet for the kernel, if the interface has a kernel interface and none of our
/// sockets takes the packet. `upper` is its upper-layer header. Returns whether the node is done
/// with the packet.
#[inline]
pub(crate) fn offer(
    cx: &TransportContext<'_>,
    rx: RxMeta,
    packet: Packet<'_>,
    upper: Step,
) -> Result<bool, DropReason> {
    let kernel_interfaces = cx.transport.kernel_interfaces.load();
    let Some(kernel_interface) = kernel_interfaces.get(&rx.interface) else { return Ok(false) };
    let (transport, interface, destination) = (cx.transport, rx.interface, packet.destination());
    let is_addressed = match destination.is_multicast() {
        true => {
            destination == address::ALL_NODES
                || kernel_interface.groups.load().contains(&destination)
        }
        false => is_mirrored(transport, &kernel_interfaces, destination, interface),
    };
    let recipient =
        if is_addressed { recipient(transport, interface, packet, upper) } else { Recipient::Node };
    if recipient == Recipient::Node {
        return Ok(false);
    }
    let packets = finished(transport, rx, packet, upper)?;
    let queued = kernel_interface.push(packets, is_from_neighbor(transport, interface, packet));
    if queued.is_ok() {
        cx.counters.event(Event::MirroredIn);
    }
    if recipient == Recipient::Both { Ok(false) } else { queued.map(|()| true) }
}

/// Returns whether the kernel has `address` too, on this kernel interface or on another.
fn is_mirrored(
    transport: &Transport,
    kernel_interfaces: &BTreeMap<InterfaceId, Arc<Shared>>,
    address: Ipv6Addr,
    ingress: InterfaceId,
) -> bool {
    let has =
        |id| transport.ip.interface(id).fast_path.address(address).is_some_and(|it| !it.anycast);
    let is_shared = |id, it: &crate::link::AssignedAddress| {
        !it.anycast && (id == InterfaceId::NONE || kernel_interfaces.contains_key(&id))
    };
    has(ingress) || transport.ip.shared.addresses.find(address, is_shared).is_some()
}

fn recipient(
    transport: &Transport,
    interface: InterfaceId,
    packet: Packet<'_>,
    upper: Step,
) -> Recipient {
    let (remote, local) = (packet.source(), packet.destination());
    let message = &packet.bytes()[upper.offset..];
    let is_ours = match (upper.protocol, message) {
        (protocol::ICMP, &[first, ..]) if kind::is_error(first) => {
            return recipient_of_error(transport, interface, message);
        }
        // The kernel would deliver its reply locally, so the reply would never reach us.
        _ if remote.is_loopback() || transport.ip.own_address(remote, interface).is_some() => true,
        (protocol::TCP, _) => ports(message).is_none_or(|(from, to)| {
            let opens = message.get(tcp::FLAGS).is_some_and(|it| it & (SYN | ACK) == SYN);
            let listens = || {
                Service::at(&transport.services, to).is_some()
                    || transport.listeners.find(local, to, interface).is_some()
            };
            transport::tcp::is_connected(transport, (local, to), (remote, from), interface)
                || (opens && listens())
        }),
        (protocol::UDP, _) => match ports(message) {
            Some((_, to)) if !has_udp_port(transport, local, to, interface) => false,
            Some(_) if local.is_multicast() => return Recipient::Both,
            _ => true,
        },
        (protocol::ICMP, [kind::ECHO_REPLY, ..]) => has_echo(transport, local, message, interface),
        (protocol::ICMP, [kind::ECHO_REQUEST, ..] | []) | (protocol::NONE, _) => true,
        (protocol::ICMP, _) => from_kernel::is_link_control(packet),
        _ => false,
    };
    if is_ours { Recipient::Node } else { Recipient::Kernel }
}

/// An ICMPv6 error belongs to the stack that sent the packet that it quotes.
fn recipient_of_error(transport: &Transport, interface: InterfaceId, error: &[u8]) -> Recipient {
    let Ok((_, quoted)) = icmp::Error::parse(error) else { return Recipient::Node };
    // A fragment other than the first does not show which stack sent it.
    let Some((protocol, at)) = extension::upper_layer(quoted) else { return Recipient::Both };
    let (local, remote) = (quoted.source(), quoted.destination());
    let message = quoted.bytes().get(at..).unwrap_or_default();
    let is_ours = match (protocol, message) {
        (protocol::TCP, _) => ports(message).is_none_or(|(from, to)| {
            transport::tcp::is_connected(transport, (local, from), (remote, to), interface)
        }),
        (protocol::UDP, _) => {
            ports(message).is_none_or(|(from, _)| has_udp_port(transport, local, from, interface))
        }
        (protocol::ICMP, [kind::ECHO_REQUEST, ..]) => {
            has_echo(transport, local, message, interface)
        }
        (protocol::ICMP, [kind::ECHO_REPLY, ..]) => true,
        _ => false,
    };
    if is_ours { Recipient::Node } else { Recipient::Kernel }
}

/// The source and destination ports of a TCP or UDP message.
fn ports(message: &[u8]) -> Option<(u16, u16)> {
    let &[a, b, c, d] = message.first_chunk()?;
    Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
}

fn has_udp_port(transport: &Transport, local: Ipv6Addr, port: u16, interface: InterfaceId) -> bool {
    Service::at(&transport.services, port).is_some()
        || transport::udp::is_for_dhcp_client(transport, local, port, interface)
        || transport.udp.find(local, port, interface).is_some()
}

/// Returns whether `echo` has the identifier of one of our sockets, or is too short to have an
/// identifier.
fn has_echo(transport: &Transport, local: Ipv6Addr, echo: &[u8], interface: InterfaceId) -> bool {
    let &[_, _, _, _, high, low, ..] = echo else { return true };
    transport.echo.find(local, u16::from_be_bytes([high, low]), interface).is_some()
}

fn is_from_neighbor(transport: &Transport, interface: InterfaceId, packet: Packet<'_>) -> bool {
    let addresses = transport.ip.interface(interface).fast_path.addresses();
    let mut own =
        addresses.iter().filter_map(|it| InterfaceAddress::new(it.address, it.prefix_length));
    packet.hop_limit() == nd::HOP_LIMIT || own.any(|it| it.prefix().contains(packet.source()))
}

/// Returns the packet as the kernel would have received it from a wire. A packet that has not
/// crossed a wire may lack its checksum, and may be a GSO packet that must be segmented.
fn finished(
    transport: &Transport,
    rx: RxMeta,
    packet: Packet<'_>,
    upper: Step,
) -> Result<Vec<Vec<u8>>, DropReason> {
    let mut copy = packet.bytes().to_vec();
    if !rx.checksum_trusted {
        return Ok(vec![copy]);
    }
    let (source, destination) = (packet.source(), packet.destination());
    let mtu = transport.ip.interface(rx.interface).fast_path.mac_and_mtu().mtu().max(ipv6::MIN_MTU);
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
