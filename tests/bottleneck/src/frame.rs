//! The few things that the relay reads from frames and writes into them.

use smoltcp::wire::{
    IPV6_HEADER_LEN, IPV6_MIN_MTU, Icmpv6Message, Icmpv6Packet, IpProtocol, Ipv6Packet, TcpPacket,
};

pub const ETHERNET_HEADER: usize = 14;
const ICMP_HEADER: usize = 8;

/// Returns the TCP segment in `frame`, if there is one.
pub fn segment(frame: &[u8]) -> Option<TcpPacket<&[u8]>> {
    let packet = Ipv6Packet::new_checked(frame.get(ETHERNET_HEADER..)?).ok()?;
    let is_tcp = packet.version() == 6 && packet.next_header() == IpProtocol::Tcp;
    TcpPacket::new_checked(packet.payload()).ok().filter(|_| is_tcp)
}

/// Sets Congestion Experienced if the packet in `frame` is ECN-capable.
pub fn mark(frame: &mut [u8]) {
    let mut packet = Ipv6Packet::new_unchecked(&mut frame[ETHERNET_HEADER..]);
    if packet.traffic_class() & 0b11 != 0 {
        packet.set_traffic_class(packet.traffic_class() | 0b11);
    }
}

/// Returns a Packet Too Big for the sender of `frame`, which must exceed the minimum MTU.
pub fn packet_too_big(frame: &[u8], mtu: usize) -> Vec<u8> {
    let (ethernet, offending) = frame.split_at(ETHERNET_HEADER);
    let quoted = &offending[..IPV6_MIN_MTU - IPV6_HEADER_LEN - ICMP_HEADER];
    let macs = [&ethernet[6..12], &ethernet[..6], &ethernet[12..]].concat();
    let mut reply = [&macs, &offending[..IPV6_HEADER_LEN], &[0; ICMP_HEADER], quoted].concat();
    let mut packet = Ipv6Packet::new_unchecked(&mut reply[ETHERNET_HEADER..]);
    let (source, destination) = (packet.dst_addr(), packet.src_addr());
    packet.set_src_addr(source);
    packet.set_dst_addr(destination);
    packet.set_traffic_class(0);
    packet.set_next_header(IpProtocol::Icmpv6);
    packet.set_payload_len((ICMP_HEADER + quoted.len()) as u16);
    let mut message = Icmpv6Packet::new_unchecked(packet.payload_mut());
    message.set_msg_type(Icmpv6Message::PktTooBig);
    message.set_pkt_too_big_mtu(mtu as u32);
    message.fill_checksum(&source, &destination);
    reply
}
