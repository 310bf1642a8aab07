//! Programs' sockets on two hosts, with a router between them.

mod edges;
pub(crate) mod path;

use std::{
    collections::BTreeSet,
    io::{ErrorKind, IoSlice},
    net::Shutdown,
    task::{Poll, Waker},
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_netns::tcp::noise;
use sixhop_proto::{DatagramSocket, Stream};

use self::path::*;
use crate::prelude::*;

#[test]
fn streams_arrive_whole_and_soon_through_loss_and_reordering() {
    // smoltcp alone waits a second for each loss that three duplicates do not show.
    for (loss, jitter, limit) in [(0.0, 0, millis(50)), (0.02, 0, millis(900)), (0.1, 2, secs(10))]
    {
        for seed in 0..3 {
            let mut path = Path::new(seed);
            let (client, server) = path.connect();
            let faults = Faults { loss, jitter: millis(jitter), ..Faults::default() };
            *path.net.faults(path.far_link) = faults;
            let time = path.exchange([&client, &server], &noise(1_500_000));
            assert!(time < limit, "{time:?} with a loss of {loss} and seed {seed}");
            path.close(client).unwrap();
            assert_eq!(path.read_to_end(&server).unwrap(), b"");
            path.close(server).unwrap();
            path.net.run(secs(130));
            assert_eq!([path.client, path.server].map(|it| path.connections(it)), [0, 0]);
        }
    }
}

#[test]
fn segments_shrink_and_are_sent_again_at_once_on_packet_too_big() {
    let mut path = Path::new(1);
    let (client, server) = path.connect();
    path.exchange([&client, &server], &noise(100_000));
    path.net.set_link(path.router, 1, |link| link.mtu = 1280);
    assert!(path.exchange([&client, &server], &noise(100_000)) < millis(100));
    assert!(path.net.count(path.router, "too_big") > 0);
    assert_eq!(path.first_frame(&client, &[0; 5000]).packet().bytes().len(), 1280);
}

#[test]
fn a_reader_that_stalls_for_an_hour_loses_nothing_and_costs_others_nothing() {
    // A window grows only as its data is read.
    for (read_before, held) in [(0, 90_000..300_000), (1_500_000, 1_000_000..2_200_000)] {
        let mut path = Path::new(1);
        let ((client, server), data) = (path.connect(), noise(3_000_000));
        path.exchange([&client, &server], &data[..read_before]);
        let mut sent = [0, 0];
        for pause in [[STEP; 100].as_slice(), &[secs(3600)]].concat() {
            for (end, sent) in [&client, &server].into_iter().zip(&mut sent) {
                *sent += write(end, &data[*sent..]);
            }
            path.net.watch(pause);
        }
        assert!(sent.iter().all(|sent| held.contains(sent)), "{sent:?}");
        path.mute_server(true);
        path.net.run(secs(100));
        path.mute_server(false);
        let other = path.connect();
        assert!(path.exchange([&other.0, &other.1], &data[..500_000]) < secs(1));

        for (from, to, sent) in [(&client, &server, sent[0]), (&server, &client, sent[1])] {
            from.shutdown(Shutdown::Write).unwrap();
            let start = path.net.now();
            assert!(path.read_to_end(to).unwrap() == data[..sent]);
            assert!(path.net.now() - start < secs(1));
        }
    }
}

#[test]
fn only_a_reset_with_the_exact_sequence_number_ends_a_connection() {
    let mut path = Path::new(1);
    let (client, server) = path.connect();
    let [sequence, _] = numbers(&path.first_frame(&client, b"hello"));
    path.net.watch(STEP);
    let reset = |sequence| segment([client.local_address().port(), 80], [sequence, 0], RST, 0);
    let challenge = path.inject(reset(sequence.wrapping_add(100))).one();
    assert_eq!(numbers(&challenge)[1], sequence.wrapping_add(5));
    // Nor does a blind byte make the number after it the exact one.
    let blind =
        segment([client.local_address().port(), 80], [sequence.wrapping_add(99), 1], ACK, 0);
    path.inject([&blind[..], b"x"].concat());
    path.inject(reset(sequence.wrapping_add(100)));
    assert!(read(&server, &mut Vec::new()).is_pending());
    path.inject(reset(sequence.wrapping_add(5)));
    assert_eq!(path.read_to_end(&server).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_node_that_stops_resets_every_connection() {
    let mut path = Path::new(1);
    let pairs: Vec<_> = (0..300).map(|_| path.connect()).collect();
    while path.net.with_worker(path.server, 0, |worker, now, out| worker.shut_down(now, out)) {}
    for (client, server) in pairs {
        assert_eq!(path.read_to_end(&client).unwrap_err().kind(), ErrorKind::ConnectionReset);
        assert_eq!(path.read_to_end(&server).unwrap_err().kind(), ErrorKind::ConnectionAborted);
    }
}

#[test]
fn a_dropped_stream_delivers_and_the_answer_outlasts_time_wait() {
    let mut path = Path::new(1);
    let ((client, server), data) = (path.connect(), noise(60_000));
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(path.read_to_end(&server).unwrap(), b"");
    assert_eq!(write(&server, &data), data.len());
    drop(server);
    path.net.run(secs(600));
    assert_eq!([path.client, path.server].map(|it| path.connections(it)), [0, 0]);
    assert!(path.read_to_end(&client).unwrap() == data);
}

#[test]
fn a_peer_that_sends_to_a_stream_shut_both_ways_is_reset() {
    let mut path = Path::new(1);
    let (client, server) = path.connect();
    client.shutdown(Shutdown::Read).unwrap();
    write(&server, b"thrown away");
    path.net.run(secs(1));
    write(&client, b"last words");
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(path.read_to_end(&server).unwrap(), b"last words");
    path.net.run(secs(1));
    write(&server, b"for nobody");
    path.net.run(secs(1));
    assert_eq!(server.check().unwrap_err().kind(), ErrorKind::ConnectionReset);
    path.close(client).unwrap();
}

#[test]
fn data_behind_a_gap_is_kept_while_idle_buffers_are_given_back() {
    let mut path = Path::new(1);
    let (client, server) = path.connect();
    client.set_nodelay(true);
    path.net.faults(path.far_link).deaf = vec![path.server];
    path.first_frame(&client, b"first, ");
    let mut second = path.first_frame(&client, b"second").frame;
    second[..6].copy_from_slice(&path.net.mac(path.server, 0).0);
    path.net.feed(path.server, 0, second);
    path.net.run(secs(3));
    // Only the gap is filled, so the rest must come from the buffer.
    let [sequence, ack] = numbers(&path.first_frame(&client, b"!"));
    let ports = [client.local_address().port(), 80];
    let first =
        [&segment(ports, [sequence.wrapping_sub(13), ack], ACK, 1000)[..], b"first, "].concat();
    path.inject(first);
    let mut received = Vec::new();
    assert!(read(&server, &mut received).is_pending());
    assert_eq!(received, b"first, second");
}

#[test]
fn close_reports_data_that_the_peer_never_took() {
    let mut path = Path::new(1);
    let (client, _stalled) = path.connect();
    for _ in 0..100 {
        write(&client, &[0; 100_000]);
        path.net.watch(STEP);
    }
    let error = path.close(client).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(error.to_string().contains("bytes were not acknowledged"), "{error}");
    assert_eq!(path.connections(path.client), 0);
}

#[test]
fn an_idle_connection_lasts_for_ever_unless_keep_alive_finds_the_peer_gone() {
    let mut path = Path::new(1);
    let (client, _server) = path.connect();
    path.net.watch(secs(60));
    assert_eq!(path.net.watch(secs(86_400)).such_that(|it| it.icmp().is_none()).len(), 0);
    client.set_keep_alive(Some(secs(10))).unwrap();
    path.net.run(secs(600));
    assert!(read(&client, &mut Vec::new()).is_pending());

    path.mute_server(true);
    let start = path.net.now();
    assert_eq!(path.read_to_end(&client).unwrap_err().kind(), ErrorKind::TimedOut);
    assert!((secs(30)..secs(42)).contains(&(path.net.now() - start)));
}

#[test]
fn unreachable_is_a_warning_to_an_open_connection_and_explains_its_timeout() {
    let mut path = Path::new(1);
    let (client, server) = path.connect();
    path.mute_server(true);
    write(&client, b"hello");
    path.net.run(secs(60));
    assert!(path.net.count(path.client, "icmp_errors_in") > 0);
    path.mute_server(false);
    client.shutdown(Shutdown::Write).unwrap();
    assert_eq!(path.read_to_end(&server).unwrap(), b"hello");

    let (client, _server) = path.connect();
    path.mute_server(true);
    write(&client, b"hello");
    assert_eq!(path.close(client).unwrap_err().kind(), ErrorKind::HostUnreachable);
}

#[test]
fn an_error_ends_a_handshake_only_if_it_quotes_the_right_sequence_number() {
    let mut node = SingleNode::router();
    let peer = node.known_peer(0, "fd00:1::7");
    let stream = Stream::connect(node.stack(node.id).transport(), parse("[fd00:1::7]:80")).unwrap();
    let syn = node.watch(STEP).one().packet().bytes().to_vec();
    let error = |quoted: &[u8]| peer.icmp(ip("fd00:1::1"), 64, Error::NO_ROUTE.emit(quoted));
    node.receive(error(&with(syn.clone(), |syn| syn[44] ^= 1)));
    assert!(stream.poll_connected(Waker::noop()).is_pending());
    node.receive(error(&syn));
    let outcome = stream.poll_connected(Waker::noop()).map_err(|error| error.kind());
    assert_eq!(outcome, Poll::Ready(Err(ErrorKind::NetworkUnreachable)));
}

#[test]
fn ports_and_sequence_numbers_follow_no_pattern() {
    let mut node = SingleNode::router();
    node.known_peer(0, "fd00:1::7");
    let open = |_| {
        let stream =
            Stream::connect(node.stack(node.id).transport(), parse("[fd00:1::7]:80")).unwrap();
        [stream.local_address().port().into(), numbers(&node.watch(STEP).one())[0]]
    };
    let opened: Vec<[u32; 2]> = (0..100).map(open).collect();
    for which in 0..2 {
        let steps = opened.windows(2).map(|pair| pair[1][which].wrapping_sub(pair[0][which]));
        assert!(steps.collect::<BTreeSet<_>>().len() > 95);
    }
}

#[test]
fn handshakes_that_never_finish_are_bounded_and_keep_nobody_out() {
    let mut path = Path::new(1);
    let silent = Peer::new("fd00:2::7", path.net.mac(path.server, 0));
    for port in 1..=3000 {
        let syn = silent.summed(ip(SERVER), protocol::TCP, segment([port, 80], [0, 0], SYN, 1000));
        path.net.feed(path.server, 0, silent.raw(ip(SERVER), protocol::TCP, 64, &syn));
    }
    assert_eq!(path.connections(path.server), 2 * 128, "for each of two workers");
    let (client, server) = path.connect();
    path.exchange([&client, &server], b"hello");
    path.net.run(secs(31));
    assert_eq!(path.connections(path.server), 1);
}

#[test]
fn a_peer_that_sends_nonsense_costs_only_its_own_connection() {
    for seed in 0..60 {
        let (mut path, mut rng) = (Path::new(seed), StdRng::seed_from_u64(seed));
        let ((client, server), bystander) = (path.connect(), path.connect());
        let mut numbers_now = numbers(&path.first_frame(&client, b"hello"));
        let ports = [client.local_address().port(), 80];
        path.net.faults(path.far_link).deaf = vec![path.router, path.server];
        for _ in 0..300 {
            let near = |number: u32| {
                let reach = [0, 0, 0, 2, 3000, 1 << 20, i32::MAX][rng.random_range(0..7)];
                number.wrapping_add_signed(rng.random_range(-reach..=reach))
            };
            let near = numbers_now.map(near);
            let flags = if rng.random_bool(0.03) { rng.random() } else { ACK };
            let window = [0, 1, 100, u16::MAX][rng.random_range(0..4)];
            let mut message = segment(ports, near, flags, window);
            message.resize(20 + [0, 0, 1, 1400][rng.random_range(0..4)], 0);
            let answers = path.inject(message);
            if let Some(answer) = answers.iter().rfind(|it| it.icmp().is_none()) {
                let [sequence, ack] = numbers(answer);
                numbers_now = [ack, sequence];
            }
            match rng.random_range(0..100) {
                0 => _ = server.shutdown(Shutdown::Write),
                1..10 => _ = read(&server, &mut Vec::new()),
                10..30 => _ = server.poll_write(Waker::noop(), &[IoSlice::new(&[0; 3000])]),
                30..35 => _ = path.net.watch(millis(rng.random_range(0..1500))),
                _ => {}
            }
        }
        path.net.faults(path.far_link).deaf.clear();
        path.exchange([&bystander.0, &bystander.1], b"hello");
        drop((client, server, bystander));
        // After a reset, the nonsense can amount to a new handshake.
        while path.listener.poll_accept(Waker::noop()).is_ready() {}
        path.net.run(secs(300));
        assert_eq!(path.connections(path.server), 0, "with seed {seed}");
    }
}

#[test]
fn a_link_local_address_needs_its_zone_on_a_node_with_two_links() {
    let mut node = SingleNode::router();
    let unzoned = Stream::connect(node.stack(node.id).transport(), parse("[fe80::7]:80"));
    assert_eq!(unzoned.err().map(|error| error.kind()), Some(ErrorKind::InvalidInput));
    let stream = Stream::connect(node.stack(node.id).transport(), parse("[fe80::7%2]:80")).unwrap();
    assert_eq!(node.watch(STEP).soliciting(ip("fe80::7")).one().interface, 1);
    assert_eq!(stream.local_address().scope_id(), 2);
}

#[test]
fn a_group_is_reported_and_let_through_while_a_socket_is_in_it() {
    let (mut node, group) = (SingleNode::host(), ip("ff05::1234"));
    let is_let_through = |node: &SingleNode| {
        node.stack(node.id).receive_filter(ETH0).multicast.contains(&parse("33:33:00:00:12:34"))
    };
    let reports = |node: &mut SingleNode| {
        let reports = node.watch(secs(5)).of(MLD_V2_REPORT);
        reports.such_that(|it| it.frame.ends_with(&group.octets())).len()
    };
    let mut sockets = Vec::new();
    for _ in 0..2 {
        sockets
            .push(DatagramSocket::udp(node.stack(node.id).transport(), parse("[::]:0")).unwrap());
        sockets[sockets.len() - 1].join(node.now(), group, 0).unwrap();
    }
    assert_eq!((reports(&mut node), is_let_through(&node)), (2, true));
    sockets.pop();
    assert_eq!((reports(&mut node), is_let_through(&node)), (0, true));
    sockets.pop();
    assert_eq!((reports(&mut node), is_let_through(&node)), (2, false));
}

#[test]
fn datagrams_that_nobody_reads_or_sends_are_bounded() {
    let mut path = Path::new(1);
    let [sender, _unread] = [path.client, path.server].map(|node| {
        DatagramSocket::udp(path.net.stack(node).transport(), parse("[::]:53")).unwrap()
    });
    assert!(path.net.ping(path.client, ip(SERVER)));
    let now = path.net.now();
    let send = || sender.poll_send(now, Waker::noop(), parse("[fd00:2::2]:53"), &[0; 1000]);
    for _ in 0..10 {
        assert!((200..300).contains(&(0..1000).take_while(|_| send().is_ready()).count()));
        path.net.watch(STEP);
    }
    assert!(path.net.count(path.server, "socket_full") > 0);
}

/// The server's end of a connection from a scripted peer that offers SACK and no window scale, and
/// what makes that peer's segments from their offsets in both streams, flags and window.
fn scripted(path: &mut Path) -> (Stream, impl Fn([u32; 2], u8, u16) -> Vec<u8> + use<>) {
    path.net.faults(path.far_link).mute = vec![path.server];
    let (router, now) = (path.net.mac(path.router, 1), path.net.now());
    path.net.stack(path.server).add_neighbor(now, ETH0, ip("fe80::1"), router);
    let mut syn = [&segment([4000, 80], [0, 0], SYN, 60_000)[..], &[4, 2, 1, 1]].concat();
    syn[12] = 6 << 4;
    let theirs = numbers(&path.inject(syn).one())[0].wrapping_add(1);
    let make = move |[sent, received]: [u32; 2], flags, window| {
        segment([4000, 80], [sent.wrapping_add(1), theirs.wrapping_add(received)], flags, window)
    };
    path.inject(make([0, 0], ACK, 60_000));
    (path.wait(secs(1), |it| it.listener.poll_accept(Waker::noop())).unwrap(), make)
}

#[test]
fn data_after_a_fin_or_half_the_number_space_away_is_only_acknowledged() {
    let mut path = Path::new(1);
    let (server, make) = scripted(&mut path);
    let peer = Peer::new(CLIENT, path.net.mac(path.server, 0));
    let frame = |offset, flags, data: &[u8]| {
        let segment = [&make([offset, 0], flags, 1000)[..], data].concat();
        peer.raw(ip(SERVER), protocol::TCP, 64, &peer.summed(ip(SERVER), protocol::TCP, segment))
    };
    let batch = vec![
        frame(0, ACK, &[1; 65_000]),
        frame(65_000, ACK | FIN, &[1; 535]),
        frame(65_535 + (1 << 31), ACK, b"far"),
    ];
    path.net.feed_worker(path.server, 0, 0, batch);
    path.net.feed(path.server, 0, frame(65_536, ACK, b"late"));
    assert!(path.read_to_end(&server).unwrap() == [1; 65_535]);
}

#[test]
fn a_window_that_stays_shut_after_our_fin_causes_no_traffic() {
    let mut path = Path::new(1);
    let (server, make) = scripted(&mut path);
    write(&server, &[1; 200]);
    server.shutdown(Shutdown::Write).unwrap();
    path.net.watch(STEP);
    path.inject(make([0, 100], ACK, 0));
    path.inject(make([0, 201], ACK, 0));
    assert!(path.net.watch(secs(60)).such_that(|it| it.icmp().is_none()).is_empty());
}
