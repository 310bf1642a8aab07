//! Fuzzes every view and parser of `wire` and of IRDP with one frame.

#![cfg_attr(fuzzing, no_main)]

use sixhop_fuzz::samples;
use sixhop_irdp as irdp;
use sixhop_proto::wire::{
    Mac, authentication, checksum, ethernet, extension, icmp,
    ipv6::{self, Header, Packet, protocol},
    mld, nd,
    tcp::{self, GsoPacket},
    udp,
};
use sixhop_tests::sim::ip;
use smoltcp::wire::{Ipv6Packet, UdpPacket};

sixhop_fuzz::target!(check, seeds, samples::packet_words);

fn seeds() -> Vec<Vec<u8>> {
    let mut frames = samples::frames(ip("fd00:1::1"), Mac([2; 6]));
    let packet = Packet::new(&frames[0][ethernet::HEADER..]).unwrap();
    let signed = authentication::sign(&samples::key(), 1, header_of(packet), packet.payload());
    frames.push([&frames[0][..ethernet::HEADER], &signed].concat());
    frames.push(samples::ipv4_advertisement());
    frames
}

fn check(frame: &[u8]) -> bool {
    let Ok((_, bytes)) = ethernet::parse(frame) else {
        return frame.get(ethernet::HEADER..).is_some_and(check_ipv4);
    };
    let theirs = Ipv6Packet::new_checked(bytes).ok().filter(|it| it.version() == 6);
    let ours = Packet::new(bytes).ok();
    assert_eq!(
        ours.map(|it| (it.source(), it.destination(), it.flow_label(), it.payload())),
        theirs.map(|it| (it.src_addr(), it.dst_addr(), it.flow_label(), it.payload())),
    );
    // A quoted packet may be truncated anywhere, so it covers more code than a complete one.
    Packet::quoted(bytes).into_iter().for_each(check_chain);
    let Some(packet) = ours else { return false };

    let mut finished = bytes.to_vec();
    checksum::finish_offloaded(&mut finished);
    if finished != bytes {
        assert!(is_summed(Packet::new(&finished).unwrap()));
    }
    let signed = authentication::sign(&samples::key(), 1, header_of(packet), packet.payload());
    if signed.len() <= ipv6::HEADER + ipv6::MAX_PAYLOAD {
        authentication::verify(&[samples::key()], Packet::new(&signed).unwrap(), ipv6::HEADER)
            .unwrap();
    }
    if let Some(at) = extension::process(packet).ok().and_then(|chain| chain.authentication) {
        _ = authentication::verify(&[samples::key()], packet, at);
    }
    match extension::upper_layer(packet) {
        Some((protocol::ICMP, at)) => check_icmp(packet, &packet.bytes()[at..]),
        Some((protocol::UDP, at)) => check_udp(&packet.bytes()[at..]),
        // The destination MAC address is otherwise unused, so it supplies the segment size.
        Some((protocol::TCP, at)) => check_gso(packet, at, frame[0].into()),
        _ => {}
    }
    true
}

fn header_of(packet: Packet) -> Header {
    let (source, destination) = (packet.source(), packet.destination());
    Header { source, destination, protocol: packet.next_header(), hop_limit: packet.hop_limit() }
}

/// Returns whether the upper-layer checksum is correct, and checks that a naive sum agrees.
fn is_summed(packet: Packet) -> bool {
    let (protocol, at) = extension::upper_layer(packet).unwrap();
    let (addresses, message) = (&packet.bytes()[ipv6::SOURCE..ipv6::HEADER], &packet.bytes()[at..]);
    let word = |pair: &[u8]| usize::from(pair[0]) << 8 | usize::from(*pair.get(1).unwrap_or(&0));
    let sum: usize = addresses.chunks(2).chain(message.chunks(2)).map(word).sum();
    let is_right = (sum + message.len() + usize::from(protocol)).is_multiple_of(0xffff);
    assert_eq!(
        checksum::verify(packet.source(), packet.destination(), protocol, message),
        is_right
    );
    is_right
}

/// Checks that the two parsers of the extension header chain agree.
fn check_chain(packet: Packet) {
    let (upper, length) = (extension::upper_layer(packet), packet.bytes().len());
    assert!(upper.is_none_or(|(_, at)| at <= length));
    let mutable = extension::mutable_option_data(packet, length);
    assert!(mutable.iter().all(|place| place.start <= place.end && place.end <= length));
    match extension::process(packet) {
        Ok(chain) => {
            assert_eq!(chain.fragmented, extension::is_fragment(packet));
            assert!(
                chain.fragment.is_some() || upper == Some((chain.last.protocol, chain.last.offset))
            );
        }
        Err(refusal) => assert!(refusal.error.is_none_or(|it| (it.parameter as usize) < length)),
    }
}

fn check_icmp(packet: Packet, message: &[u8]) {
    is_summed(packet);
    if let Ok(mut parsed) = nd::Message::parse(packet, message) {
        parsed.options.retain(|option| option.wire_length() > 0);
        assert_eq!(nd::Message::parse(packet, &parsed.emit()), Ok(parsed));
    }
    if let Ok((error, quoted)) = icmp::Error::parse(message) {
        check_chain(quoted);
        let emitted = error.emit(quoted.bytes());
        assert!(ipv6::HEADER + emitted.len() <= ipv6::MIN_MTU.into());
        assert_eq!(icmp::Error::parse(&emitted).unwrap().0, error);
    }
    if let Ok(mld::Query { v2: Some(v2), .. }) = mld::Query::parse(message) {
        assert!(28 + 16 * v2.sources.len() <= message.len());
    }
}

fn check_udp(message: &[u8]) {
    let theirs = UdpPacket::new_checked(message).ok().filter(|it| it.checksum() != 0);
    assert_eq!(
        udp::Datagram::parse(message).ok().map(|it| (it.destination_port, it.payload)),
        theirs.map(|it| (it.dst_port(), it.payload())),
    );
}

/// Checks that the segments contain all the data, each with a correct checksum.
fn check_gso(packet: Packet, start: usize, segment_size: u16) {
    let mut whole = packet.bytes().to_vec();
    if whole.len() >= start + tcp::HEADER {
        checksum::begin(packet.source(), packet.destination(), &mut whole[start..]);
    }
    let Ok(gso) = GsoPacket::new(Packet::new(&whole).unwrap(), segment_size) else { return };
    let data_at = start + usize::from(whole[start + 12] >> 4) * 4;
    let mut data = Vec::new();
    for number in 0..gso.count() {
        let mut segment = vec![0; gso.length(number)];
        gso.write(number, &mut segment);
        assert!(is_summed(Packet::new(&segment).unwrap()));
        data.extend_from_slice(&segment[data_at..]);
    }
    assert_eq!(data, whole[data_at..]);
}

fn check_ipv4(packet: &[u8]) -> bool {
    let mut mended = packet.to_vec();
    if let Some(message @ [_, _, _, _, ..]) = mended.get_mut(20..) {
        message[2..4].fill(0);
        let sum = checksum::without_pseudo_header(message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
    }
    let parsed = irdp::Datagram::parse(packet).or_else(|_| irdp::Datagram::parse(&mended));
    parsed.map(|it| assert_eq!(irdp::Datagram::parse(&it.emit()), Ok(it))).is_ok()
}
