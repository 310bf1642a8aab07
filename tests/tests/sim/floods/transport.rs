//! Floods of fragments and of SYNs.

use std::{
    io::IoSlice,
    net::SocketAddrV6,
    task::{Poll, Waker},
    time::Duration,
};

use sixhop_netns::tcp::noise;
use sixhop_proto::{Listener, Stream};

use super::{kinds::*, *};
use crate::prelude::*;

/// Returns whether the active host reassembles a packet of `size` bytes whose fragments arrive
/// `gap` apart.
fn reassembles(flood: &mut Flood, size: usize, gap: Duration) -> bool {
    let (active_host, network) = (flood.network.active_host, &flood.network);
    let (server, before) =
        (Peer::at(SERVER, network.mac(active_host, 0)), network.count(active_host, "reassembled"));
    let message = server.echo_message(ACTIVE_HOST, &vec![7; size]);
    for (place, data) in message.chunks(FRAGMENT_BYTES).enumerate() {
        let more = (place + 1) * FRAGMENT_BYTES < message.len();
        flood.network.feed(active_host, 0, fragment(server, 1, place, more, data));
        flood.run(gap);
    }
    flood.network.count(active_host, "reassembled") == before + 1
}

#[test]
fn incomplete_packets_from_one_source_evict_only_that_sources_packets() {
    let mut flood = Flood::new(Topology::new(), FRAGMENTS, 10_000);
    flood.admit_new_host();
    assert!(reassembles(&mut flood, 2000, secs(1)));
    flood.finish();
}

#[test]
fn a_packet_whose_fragments_keep_arriving_survives_a_forged_flood() {
    let mut flood = Flood::new(Topology::new(), FORGED_FRAGMENTS, 10_000);
    flood.admit_new_host();
    assert!(reassembles(&mut flood, 65_000, millis(10)));
    flood.finish();
}

#[test]
fn a_distant_client_can_transfer_data_during_a_syn_flood() {
    let network = Topology::new();
    let listener =
        Listener::bind(network.stack(network.server).transport(), parse("[::]:80")).unwrap();
    let mut flood = Flood::new(network, SYNS, 25_000);
    flood.admit_new_host();
    flood.run_in_use(1);
    let Topology { lan, active_host, server, .. } = flood.network;
    assert!(flood.network.stack(server).sizes().connections <= 2 * 128, "for each of two workers");

    // More SYNs come in one round trip than there are half-open connections.
    flood.network.faults(lan).jitter = millis(300);
    let to = SocketAddrV6::new(SERVER, 80, 0, 0);
    let clients = [(); 8]
        .map(|()| Stream::connect(flood.network.stack(active_host).transport(), to).unwrap());
    flood.run(millis(700));
    let accept = |_| match listener.poll_accept(Waker::noop()) {
        Poll::Ready(stream) => stream.unwrap(),
        Poll::Pending => panic!("a client was kept out"),
    };
    let accepted = [(); 8].map(accept);
    assert_eq!(flood.network.count(server, "syn_cookies_in"), 8);

    *flood.network.faults(lan) = Faults { loss: 0.02, jitter: millis(1), ..Faults::default() };
    let client = clients.iter().find(|it| it.local_address() == accepted[0].peer_address());
    let (ends, data) = ([client.unwrap(), &accepted[0]], noise(500_000));
    let mut progress = [(0, Vec::<u8>::new()), (0, Vec::new())];
    for _ in 0..60_000 {
        for (end, (sent, received)) in ends.iter().zip(&mut progress) {
            if let Poll::Ready(count) =
                end.poll_write(Waker::noop(), &[IoSlice::new(&data[*sent..])])
            {
                *sent += count.unwrap();
            }
            _ = end.poll_read(Waker::noop(), usize::MAX, &mut |part: &[u8]| received.extend(part));
        }
        if progress.iter().all(|(_, received)| received.len() == data.len()) {
            break;
        }
        flood.network.watch(millis(1));
    }
    assert!(progress.iter().all(|(_, received)| *received == data));
    flood.finish();
}

#[test]
fn a_wrong_or_expired_syn_cookie_opens_no_connection() {
    let mut network = Topology::with(Limits { connections: 4, ..Limits::default() });
    let (server, peer) = (network.server, Peer::new("fd09::7", network.mac(network.server, 0)));
    let _listener = Listener::bind(network.stack(server).transport(), parse("[::]:80")).unwrap();
    let send = |network: &mut Topology, port: u16, [sequence, ack]: [u32; 2], flags: u8| {
        let (ports, numbers) =
            ([port, 80].map(u16::to_be_bytes), [sequence, ack].map(u32::to_be_bytes));
        let segment =
            [ports.as_flattened(), numbers.as_flattened(), &[0x50, flags, 4, 0, 0, 0, 0, 0]];
        let segment = peer.summed(SERVER, protocol::TCP, segment.concat());
        network.feed(server, 0, peer.raw(SERVER, protocol::TCP, 64, &segment))
    };
    let ack_of_cookie = |network: &mut Topology, port| {
        (1000..1100).for_each(|filler| _ = send(network, filler, [0, 0], 0x02));
        let answer = send(network, port, [7, 0], 0x02).one();
        u32::from_be_bytes(*answer.packet().payload()[4..].first_chunk().unwrap()).wrapping_add(1)
    };
    let ack = ack_of_cookie(&mut network, 1);
    for (port, numbers) in
        [(2, [8, ack]), (1, [9, ack]), (1, [8, ack ^ 2]), (1, [8, ack ^ 1 << 31])]
    {
        assert_eq!(send(&mut network, port, numbers, 0x10).one().packet().payload()[13], 0x04);
    }
    network.run(secs(65));
    let fresh = ack_of_cookie(&mut network, 3);
    network.run(secs(20));
    send(&mut network, 1, [8, ack], 0x10);
    assert_eq!(network.count(server, "syn_cookies_in"), 0);
    assert!(send(&mut network, 3, [8, fresh], 0x10).is_empty(), "the SYN is not answered again");
    assert_eq!(network.count(server, "syn_cookies_in"), 1);
}
