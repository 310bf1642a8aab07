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

/// Whether the resident puts together a packet of `size` bytes whose fragments come `gap` apart.
fn reassembles(flood: &mut Flood, size: usize, gap: Duration) -> bool {
    let (resident, town) = (flood.town.resident, &flood.town);
    let (server, before) =
        (Peer::at(SERVER, town.mac(resident, 0)), town.count(resident, "reassembled"));
    let message = server.echo_message(RESIDENT, &vec![7; size]);
    for (place, data) in message.chunks(FRAGMENT_BYTES).enumerate() {
        let more = (place + 1) * FRAGMENT_BYTES < message.len();
        flood.town.feed(resident, 0, fragment(server, 1, place, more, data));
        flood.run(gap);
    }
    flood.town.count(resident, "reassembled") == before + 1
}

#[test]
fn one_source_of_fragments_that_never_complete_displaces_only_its_own() {
    let mut flood = Flood::new(Town::new(), FRAGMENTS, 10_000);
    flood.admit_newcomer();
    assert!(reassembles(&mut flood, 2000, secs(1)));
    flood.finish();
}

#[test]
fn among_forged_fragments_a_packet_whose_own_keep_coming_completes() {
    let mut flood = Flood::new(Town::new(), FORGED_FRAGMENTS, 10_000);
    flood.admit_newcomer();
    assert!(reassembles(&mut flood, 65_000, millis(10)));
    flood.finish();
}

#[test]
fn a_far_client_connects_in_a_flood_of_syns_and_its_data_is_whole() {
    let town = Town::new();
    let listener = Listener::bind(town.stack(town.server).transport(), parse("[::]:80")).unwrap();
    let mut flood = Flood::new(town, SYNS, 25_000);
    flood.admit_newcomer();
    flood.run_in_use(1);
    let Town { lan, resident, server, .. } = flood.town;
    assert!(flood.town.stack(server).sizes().connections <= 2 * 128, "for each of two workers");

    // More SYNs come in one round trip than there are half-open connections.
    flood.town.faults(lan).jitter = millis(300);
    let to = SocketAddrV6::new(SERVER, 80, 0, 0);
    let clients =
        [(); 8].map(|()| Stream::connect(flood.town.stack(resident).transport(), to).unwrap());
    flood.run(millis(700));
    let accept = |_| match listener.poll_accept(Waker::noop()) {
        Poll::Ready(stream) => stream.unwrap(),
        Poll::Pending => panic!("a client was kept out"),
    };
    let accepted = [(); 8].map(accept);
    assert_eq!(flood.town.count(server, "syn_cookies_in"), 8);

    *flood.town.faults(lan) = Faults { loss: 0.02, jitter: millis(1), ..Faults::default() };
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
        flood.town.watch(millis(1));
    }
    assert!(progress.iter().all(|(_, received)| *received == data));
    flood.finish();
}

#[test]
fn a_cookie_opens_only_its_own_connection_and_only_for_a_minute() {
    let mut town = Town::with(Limits { connections: 4, ..Limits::default() });
    let (server, peer) = (town.server, Peer::new("fd09::7", town.mac(town.server, 0)));
    let _listener = Listener::bind(town.stack(server).transport(), parse("[::]:80")).unwrap();
    let send = |town: &mut Town, port: u16, [sequence, ack]: [u32; 2], flags: u8| {
        let (ports, numbers) =
            ([port, 80].map(u16::to_be_bytes), [sequence, ack].map(u32::to_be_bytes));
        let segment =
            [ports.as_flattened(), numbers.as_flattened(), &[0x50, flags, 4, 0, 0, 0, 0, 0]];
        let segment = peer.summed(SERVER, protocol::TCP, segment.concat());
        town.feed(server, 0, peer.raw(SERVER, protocol::TCP, 64, &segment))
    };
    let ack_of_cookie = |town: &mut Town, port| {
        (1000..1100).for_each(|filler| _ = send(town, filler, [0, 0], 0x02));
        let answer = send(town, port, [7, 0], 0x02).one();
        u32::from_be_bytes(*answer.packet().payload()[4..].first_chunk().unwrap()).wrapping_add(1)
    };
    let ack = ack_of_cookie(&mut town, 1);
    for (port, numbers) in
        [(2, [8, ack]), (1, [9, ack]), (1, [8, ack ^ 2]), (1, [8, ack ^ 1 << 31])]
    {
        assert_eq!(send(&mut town, port, numbers, 0x10).one().packet().payload()[13], 0x04);
    }
    town.run(secs(65));
    let fresh = ack_of_cookie(&mut town, 3);
    town.run(secs(20));
    send(&mut town, 1, [8, ack], 0x10);
    assert_eq!(town.count(server, "syn_cookies_in"), 0);
    assert!(send(&mut town, 3, [8, fresh], 0x10).is_empty(), "the SYN is not answered again");
    assert_eq!(town.count(server, "syn_cookies_in"), 1);
}
