//! Where smoltcp alone would depart from RFC 9293, and the limit on all buffers together.

use super::*;

/// An open connection, with the client's ports and the numbers of its next segment.
fn opened(path: &mut Path) -> (Stream, Stream, [u16; 2], [u32; 2]) {
    let (client, server) = path.connect();
    path.exchange([&client, &server], &noise(5000));
    let [sequence, ack] = numbers(&path.first_frame(&client, b"x"));
    path.net.watch(millis(10));
    _ = read(&server, &mut Vec::new());
    let ports = [client.local_address().port(), 80];
    (client, server, ports, [sequence.wrapping_add(1), ack])
}

#[test]
fn an_acknowledgement_of_data_that_was_never_sent_loses_none() {
    let mut path = Path::new(1);
    let (client, server, ports, [sequence, ack]) = opened(&mut path);
    path.mute_server(true);
    let data = noise(60_000);
    assert_eq!(write(&server, &data), data.len());
    path.net.watch(STEP);
    path.inject(segment(ports, [sequence, ack.wrapping_add(59_000)], ACK, 1000));
    path.mute_server(false);
    server.close();
    assert!(path.read_to_end(&client).unwrap() == data);
}

#[test]
fn data_that_a_later_acknowledgement_has_overtaken_is_taken() {
    let mut path = Path::new(1);
    let (_client, server, ports, [sequence, ack]) = opened(&mut path);
    path.mute_server(true);
    // The first is older than anything that the server has sent.
    for (age, data) in [(100_000, b"forged"), (1000, b"honest")] {
        let header = segment(ports, [sequence, ack.wrapping_sub(age)], ACK, 1000);
        path.inject([&header[..], data].concat());
    }
    let mut received = Vec::new();
    _ = read(&server, &mut received);
    assert_eq!(received, b"honest");
}

#[test]
fn a_syn_on_an_open_connection_is_challenged() {
    let mut path = Path::new(1);
    let (client, server, ports, [sequence, ack]) = opened(&mut path);
    for offset in [0, 1000, u32::MAX - 5000, 1 << 30] {
        let answers = path.inject(segment(ports, [sequence.wrapping_add(offset), 0], SYN, 1000));
        let answers = Vec::from_iter(answers.by(path.server).iter().map(numbers));
        assert_eq!(answers, [[ack, sequence]], "{offset}");
    }
    path.exchange([&client, &server], &noise(5000));
}

#[test]
fn a_half_open_connection_survives_segments_from_across_the_number_space() {
    let mut path = Path::new(1);
    // The server must know its router, or its first frame would be a solicitation.
    let _other = path.connect();
    path.mute_server(true);
    let answer = path.inject(segment([999, 80], [0, 0], SYN, 1000));
    let ack = numbers(&answer.by(path.server)[0])[0].wrapping_add(1);
    for around in [1 << 31, (1 << 31) + 65_535, (1 << 31) + (65_535 << 4)] {
        for sequence in around - 12..around + 12_u32 {
            path.inject([&segment([999, 80], [sequence, ack], ACK, 1000)[..], &[0; 8]].concat());
        }
    }
    assert!(path.listener.poll_accept(Waker::noop()).is_pending());
    path.inject(segment([999, 80], [1, ack], ACK, 1000));
    assert!(path.listener.poll_accept(Waker::noop()).is_ready());
}

#[test]
fn a_sender_without_delay_does_not_crumble_its_segments_after_a_loss() {
    let mut path = Path::new(1);
    let ((client, server), data) = (path.connect(), noise(1_000_000));
    client.set_nodelay(true);
    // The timeout leaves a congestion window that grows by a few bytes at a time.
    path.mute_server(true);
    let mut sent = write(&client, &data);
    path.net.run(secs(2));
    path.mute_server(false);
    let (mut received, mut segments) = (Vec::new(), 0);
    for _ in 0..10_000 {
        sent += write(&client, &data[sent..]);
        segments += path.net.watch(STEP).by(path.client).len();
        _ = read(&server, &mut received);
    }
    assert!(received == data);
    assert!(data.len() / segments > 700, "{segments} segments");
}

#[test]
fn all_buffers_together_keep_to_their_limit_and_nobody_is_starved() {
    const MEGABYTES: usize = 2;
    let mut path = Path::with(1, |config| config.limits.tcp_buffer_megabytes = MEGABYTES);
    let data = noise(2_200_000);
    // Each has earned a large window, and then its reader stops.
    let mut stalled = Vec::from_iter((0..6).map(|_| {
        let (client, server) = path.connect();
        path.exchange([&client, &server], &data[..900_000]);
        path.net.run(secs(3));
        (client, server, 0)
    }));
    for _ in 0..300 {
        stalled.iter_mut().for_each(|(client, _, sent)| *sent += write(client, &data[*sent..]));
        path.net.watch(millis(5));
    }
    // On each of the two nodes: the limit, one write that crosses it, and the reserves.
    let held: usize = stalled.iter().map(|(.., sent)| sent).sum();
    let most = 2 * ((MEGABYTES << 20) + (256 << 10) + 6 * (16 << 10));
    assert!((MEGABYTES << 20..most).contains(&held), "{held}");
    assert!(path.net.count(path.server, "tcp_buffers_full") > 0);

    let (client, server) = path.connect();
    assert!(path.exchange([&client, &server], &data[..300_000]) < secs(1));
    *path.net.faults(path.far_link) = Faults { loss: 0.05, jitter: millis(2), ..Faults::default() };
    path.exchange([&client, &server], &data[..300_000]);
    *path.net.faults(path.far_link) = Faults::default();

    for (client, server, sent) in stalled {
        client.close();
        assert!(path.read_to_end(&server).unwrap() == data[..sent]);
    }
    path.net.run(secs(130));
    assert_eq!(write(&client, &data[..60_000]), 60_000, "the budget has come back");
}
