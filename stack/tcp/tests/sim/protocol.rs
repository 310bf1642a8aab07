//! The rules of the RFCs, one at a time, against a scripted peer.

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_tcp::{
    Budget, COOKIE_LIFETIME, Connection, Control, Cookie, Ecn, Header, Instant, Secret, Segment,
    Setup, State, Timestamp,
};

use crate::{
    host::{PORTS, Packet, drain, instant},
    millis,
    script::{Script, setup, syn, theirs},
    secs,
};

fn lengths(packets: &[Packet]) -> Vec<usize> {
    packets.iter().map(|packet| packet.segment().payload.len()).collect()
}

/// Sends 100 bytes from `offset`, and returns the SACK blocks of the answer as offsets.
fn blocks_after(script: &mut Script, offset: u32) -> Vec<(u32, u32)> {
    let answer = script.send(script.header(offset, 0), &[0; 100])[0];
    let relative = |edge: u32| edge.wrapping_sub(theirs(0));
    answer
        .sack
        .into_iter()
        .flatten()
        .map(|(left, right)| (relative(left), relative(right)))
        .collect()
}

#[test]
fn a_syn_ack_has_only_the_options_that_the_syn_offered() {
    let (_, answer) = Script::accepting(Header::new(Control::Syn, 1));
    assert_eq!(
        (answer.window_scale, answer.sack_permitted, answer.timestamp, answer.ece),
        (None, false, None, false)
    );
    let (_, answer) = Script::accepting(Header { ece: true, cwr: true, ..syn() });
    assert_eq!(
        (answer.mss, answer.window_scale, answer.sack_permitted),
        (Some(1440), Some(8), true)
    );
    assert_eq!((answer.timestamp.unwrap().tsecr, answer.ece, answer.cwr), (100, true, false));
}

#[test]
fn a_simultaneous_open_establishes_both_ends() {
    let budget = Budget::new(0);
    let mut ends = [1, 2]
        .map(|key| Connection::connect(Setup { secret: Secret::new(key), budget: &budget }, false));
    for _ in 0..3 {
        let sent = ends.each_mut().map(|end| drain(end, secs(1)));
        for (end, packets) in ends.iter_mut().zip(sent.iter().rev()) {
            packets.iter().for_each(|packet| _ = end.receive(instant(secs(1)), &packet.segment()));
        }
    }
    assert_eq!(ends.map(|end| end.state()), [State::Established; 2]);
}

#[test]
fn a_wrong_ack_of_our_syn_is_reset() {
    let (mut script, _) = Script::accepting(syn());
    let answers = script.send(script.header(0, 5), &[]);
    assert_eq!(answers, [Header::new(Control::Rst, script.ours(5))]);
    assert_eq!(script.connection.state(), State::SynReceived);
}

#[test]
fn a_syn_ack_is_retransmitted_with_exponential_backoff() {
    let (mut script, _) = Script::accepting(syn());
    let times = [(); 4].map(|()| (script.expire().len(), script.now));
    assert_eq!(times, [2, 4, 8, 16].map(|time| (1, secs(time))));
}

#[test]
fn a_simultaneous_close_passes_through_closing() {
    let mut script = Script::established();
    script.connection.close();
    assert_eq!(script.poll()[0].segment().header.control, Control::Fin);
    script.send(Header { control: Control::Fin, ..script.header(0, 0) }, &[]);
    assert_eq!(script.connection.state(), State::Closing);
    script.send(script.header(1, 1), &[]);
    assert_eq!(script.connection.state(), State::TimeWait);
}

#[test]
fn a_fin_beyond_a_hole_takes_effect_when_the_hole_is_filled() {
    let mut script = Script::established();
    script.send(Header { control: Control::Fin, ..script.header(2, 0) }, b"cd");
    assert_eq!(script.connection.state(), State::Established);
    assert_eq!(script.send(script.header(0, 0), b"ab")[0].ack, Some(theirs(5)));
    assert_eq!((script.connection.state(), script.unread()), (State::CloseWait, b"abcd".to_vec()));
}

#[test]
fn only_an_exact_reset_closes_the_connection() {
    let mut script = Script::established();
    let reset = |offset| Header::new(Control::Rst, theirs(offset));
    assert_eq!(script.send(reset(1 << 20), &[]), []);
    assert_eq!(script.send(reset(1), &[])[0].ack, Some(theirs(0)));
    assert_eq!(script.connection.state(), State::Established);
    assert!(script.deliver(reset(0), &[], Ecn::NotEct).reset);
    assert_eq!(script.connection.state(), State::Closed);
}

#[test]
fn data_with_an_impossible_ack_is_discarded() {
    let mut script = Script::established();
    for acknowledged in [1, u32::MAX, 1 << 31] {
        assert_eq!(script.send(script.header(0, acknowledged), b"forged")[0].ack, Some(theirs(0)));
    }
    assert_eq!(script.unread(), b"");
}

#[test]
fn challenge_acks_are_rate_limited() {
    let mut script = Script::established();
    for _ in 0..2 {
        assert_eq!((0..100).map(|_| script.send(syn(), &[]).len()).sum::<usize>(), 10);
        script.now += secs(1);
    }
}

#[test]
fn paws_rejects_data_with_an_old_timestamp() {
    let mut script = Script::established();
    for (tsval, data) in [(99, b"old"), (100, b"new")] {
        script.send(
            Header { timestamp: Some(Timestamp::new(tsval, 0)), ..script.header(0, 0) },
            data,
        );
    }
    assert_eq!(script.unread(), b"new");
}

#[test]
fn paws_forgets_a_timestamp_after_24_days() {
    let mut script = Script::established();
    script.now += secs(25 * 86_400);
    script.send(Header { timestamp: Some(Timestamp::new(99, 0)), ..script.header(0, 0) }, b"late");
    assert_eq!(script.unread(), b"late");
}

#[test]
fn the_echoed_timestamp_is_that_of_the_segment_that_advanced_the_window() {
    let mut script = Script::established();
    // The second example of RFC 7323 §4.3.
    let echoes = [(0, 101), (2, 103), (1, 102), (4, 105), (3, 104)].map(|(offset, tsval)| {
        let header =
            Header { timestamp: Some(Timestamp::new(tsval, 0)), ..script.header(offset, 0) };
        script.send(header, b"x")[0].timestamp.unwrap().tsecr
    });
    assert_eq!(echoes, [101, 101, 102, 102, 104]);
}

#[test]
fn sack_blocks_are_reported_most_recent_first() {
    let mut script = Script::established();
    for offset in [200, 400, 600] {
        blocks_after(&mut script, offset);
    }
    assert_eq!(blocks_after(&mut script, 1000), [(1000, 1100), (600, 700), (400, 500)]);
    assert_eq!(blocks_after(&mut script, 300), [(200, 500), (1000, 1100), (600, 700)]);
}

#[test]
fn a_duplicate_is_reported_once_in_the_first_block() {
    let mut script = Script::established();
    for offset in [0, 200, 300] {
        blocks_after(&mut script, offset);
    }
    assert_eq!(blocks_after(&mut script, 0), [(0, 100), (200, 400)]);
    assert_eq!(blocks_after(&mut script, 300), [(300, 400), (200, 400)]);
    assert_eq!(blocks_after(&mut script, 400), [(200, 500)]);
}

#[test]
fn data_that_the_peer_has_sacked_and_discarded_is_retransmitted() {
    let mut script = Script::established();
    script.connection.write(&[0; 3000]);
    script.poll();
    let sack = [Some((script.ours(1000), script.ours(3000))), None, None];
    script.send(Header { sack, ..script.header(0, 0) }, &[]);
    script.send(script.header(0, 1000), &[]);
    assert_eq!(script.expire()[0].segment().header.sequence, script.ours(1000));
}

#[test]
fn congestion_experienced_is_echoed_until_cwr() {
    let (mut script, _) = Script::accepting(Header { ece: true, cwr: true, ..syn() });
    let segments =
        [(0, Ecn::Ect, false), (1, Ecn::Ce, false), (2, Ecn::Ect, false), (3, Ecn::Ect, true)];
    let echoes = segments.map(|(offset, ecn, cwr)| {
        script.deliver(Header { cwr, ..script.header(offset, 0) }, b"x", ecn);
        script.poll()[0].segment().header.ece
    });
    assert_eq!(echoes, [false, true, true, false]);
}

#[test]
fn nagle_holds_back_only_a_second_small_segment() {
    let mut script = Script::established();
    let mut write = |count, nodelay| {
        script.connection.set_nodelay(nodelay);
        script.connection.write(&vec![0; count]);
        lengths(&script.poll())
    };
    assert_eq!(
        [write(1500, false), write(10, false), write(10, true)],
        [vec![1000, 500], vec![], vec![20]]
    );
}

#[test]
fn a_tiny_window_is_used_after_the_override_timeout() {
    let mut script = Script::established();
    script.connection.write(&[0; 1000]);
    script.poll();
    script.send(Header { window: 1, ..script.header(0, 1000) }, &[]);
    script.connection.write(&[0; 1000]);
    assert_eq!([lengths(&script.poll()), lengths(&script.expire())], [vec![], vec![128]]);
}

#[test]
fn a_full_buffer_reopens_its_window_only_by_a_whole_segment() {
    let (mut script, mut sent) = (Script::established(), 0);
    while script.send(script.header(sent, 0), &[0; 256])[0].window > 0 {
        sent += 256;
    }
    script.connection.consume(100);
    assert!(script.poll().is_empty());
    script.connection.consume(600);
    assert!(script.poll()[0].segment().header.window >= 4);
}

#[test]
fn an_idle_connection_has_no_timer() {
    let mut script = Script::established();
    script.connection.write(b"hello");
    script.poll();
    script.send(script.header(0, 5), b"hello");
    assert_eq!(script.connection.deadline(), Instant::NEVER);
}

/// Returns the SYN-ACK that a cookie makes of `syn`, and the ACK that answers it.
fn cookie_exchange(syn: Header) -> (Header, Header) {
    let answer = Cookie::answer(instant(secs(1)), &Secret::new(7), &syn, 1500);
    let timestamp = answer.timestamp.map(|ours| Timestamp::new(101, ours.tsval));
    let ack = Some(answer.sequence.wrapping_add(1));
    (answer, Header { ack, window: 100, timestamp, ..Header::new(Control::None, theirs(0)) })
}

#[test]
fn a_cookie_keeps_the_negotiated_options() {
    for ecn in [false, true] {
        let (answer, header) =
            cookie_exchange(Header { mss: Some(1400), ece: ecn, cwr: ecn, ..syn() });
        let now = secs(1) + millis(20);
        let cookie = Cookie::verify(instant(now), &Secret::new(7), &header).unwrap();
        let mut connection = Connection::from_cookie(setup(&Budget::new(1 << 20)), cookie);
        connection.set_path_mtu(1500);
        connection.receive(
            instant(now),
            &Segment { ports: PORTS, header, payload: &[], ecn: Ecn::NotEct },
        );
        connection.write(&[0; 20_000]);
        let sent = drain(&mut connection, now);
        // The scaled window of 12,800 bytes holds nine segments of 1380 less the timestamp.
        assert_eq!(lengths(&sent), [1368; 9]);
        assert_eq!((answer.ece, sent[0].ecn == Ecn::Ect), (ecn, ecn));
    }
}

#[test]
fn a_cookie_that_is_altered_or_expired_is_refused() {
    let (_, header) = cookie_exchange(syn());
    let is_valid = |now, header| Cookie::verify(instant(now), &Secret::new(7), &header).is_some();
    assert!(is_valid(secs(33), header));
    assert!(!is_valid(secs(1) + COOKIE_LIFETIME, header));
    assert!((0..32).all(|bit| !is_valid(
        secs(1),
        Header { ack: header.ack.map(|ack| ack ^ 1 << bit), ..header }
    )));
}

/// `drain` checks that the connection neither sends without end nor leaves a timer due.
#[test]
fn arbitrary_segments_cause_no_panic_or_busy_loop() {
    for seed in 0..300 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (ece, sack_permitted, mss) =
            (rng.random(), rng.random(), Some(rng.random_range(0..2000)));
        let (mut script, _) =
            Script::accepting(Header { ece, cwr: ece, sack_permitted, mss, ..syn() });
        let (mut sequence, mut ack, mut highest, mut echo) =
            (theirs(0), script.ours(0), script.ours(0), 0);
        for _ in 0..600 {
            let mut near = |number: u32| {
                let reach = [0, 0, 0, 0, 2, 3000, 3000, 70_000, i32::MAX][rng.random_range(0..9)];
                number.wrapping_add_signed(rng.random_range(-reach..=reach))
            };
            let mut header = Header {
                ack: Some([near(ack), near(ack), near(highest)][seed as usize % 3]),
                sack: [(); 3].map(|()| Some((near(ack), near(highest)))),
                timestamp: Some(Timestamp::new(100, near(echo))),
                ..Header::new(Control::None, near(sequence))
            };
            header.window = [0, 1, 100, u16::MAX, u16::MAX][rng.random_range(0..5)];
            header.ece = rng.random_bool(0.05);
            match rng.random_range(0..1000) {
                0..3 => header.control = Control::Fin,
                3..10 => header.control = Control::Syn,
                10 => header.control = Control::Rst,
                11..13 => script.connection.close(),
                13..30 => script.connection.set_path_mtu(rng.random_range(1000..2000)),
                30..40 => _ = script.connection.release_memory(),
                40..100 => script.connection.consume(rng.random_range(0..5000)),
                100..300 => _ = script.connection.write(&vec![0; rng.random_range(0..20_000)]),
                300..400 => script.now += millis(rng.random_range(0..3000)),
                400..700 => header.sack = [None; 3],
                _ => script.now += millis(1),
            }
            if script
                .deliver(header, &vec![0; [0, 0, 1, 1400][rng.random_range(0..4)]], Ecn::Ect)
                .acknowledged
            {
                ack = header.ack.unwrap();
            }
            for segment in
                script.poll().iter().map(Packet::segment).filter(|it| it.header.ack.is_some())
            {
                (sequence, echo) = (
                    segment.header.ack.unwrap(),
                    segment.header.timestamp.map_or(0, |it| it.tsval),
                );
                highest = segment.header.sequence.wrapping_add(segment.length() as u32);
            }
        }
    }
}
