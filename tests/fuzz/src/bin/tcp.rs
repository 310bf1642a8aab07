//! Two TCP connections, joined by a network that the input controls. It drops, reorders, repeats and
//! alters their segments, and calls the sockets in any order.

#![cfg_attr(fuzzing, no_main)]

use sixhop_tcp::{Budget, Connection, Ecn, Instant, Secret, Segment, Setup, State};

sixhop_fuzz::target!(check, seeds, dictionary);

/// A step is an operation, whose lowest bit chooses the end, and a 16-bit argument.
const STEP: usize = 3;
const OPERATIONS: u8 = 13;
const MILLISECOND: u64 = 1_000_000;
/// The most segments that the network holds in each direction.
const MAX_QUEUED: usize = 256;

fn dictionary() -> Vec<Vec<u8>> {
    (0..2 * OPERATIONS).map(|operation| vec![operation, 5, 0]).collect()
}

fn seeds() -> Vec<Vec<u8>> {
    let [write, flush, drop, close] = [[0, 255, 0], [2, 0, 0], [8, 0, 3], [18, 0, 0]];
    let answer = [3, 0, 0];
    vec![
        [flush, answer, write, drop, flush, answer, close].concat(),
        [answer, flush, [1, 99, 0], [7, 0, 2]].concat(),
    ]
}

/// One end, and the segments that it has sent and the network still holds.
struct End {
    connection: Connection,
    sent: Vec<Vec<u8>>,
    written: usize,
    read: usize,
}

/// The byte at `offset` of either stream.
fn pattern(offset: usize) -> u8 {
    (offset % 251) as u8
}

impl End {
    fn poll(&mut self, now: Instant) {
        let mut count = 0;
        while let Some(transmit) = self.connection.poll_transmit(now) {
            let mut bytes = vec![0; transmit.length()];
            transmit.write((1, 1), &mut bytes);
            assert_eq!(Segment::parse(&bytes, Ecn::Ect).unwrap().header, transmit.header);
            self.sent.extend((self.sent.len() < MAX_QUEUED).then_some(bytes));
            count += 1;
            assert!(count < 100_000, "the connection does not stop sending");
        }
        assert!(self.connection.deadline() > now, "a timer stays due");
    }

    fn receive(&mut self, now: Instant, bytes: &[u8], ecn: Ecn) {
        if let Ok(segment) = Segment::parse(bytes, ecn) {
            self.connection.receive(now, &segment);
            self.poll(now);
        }
    }

    fn write(&mut self, count: usize) {
        self.connection.write_with(count, |part| {
            part.iter_mut().zip(self.written..).for_each(|(byte, at)| *byte = pattern(at));
            self.written += part.len();
        });
    }

    fn read(&mut self, count: usize, verifies: bool) {
        for byte in self.connection.unread().into_iter().flatten().take(count) {
            assert!(!verifies || *byte == pattern(self.read), "wrong data at {}", self.read);
            self.read += 1;
        }
        self.connection.consume(count);
    }
}

fn check(input: &[u8]) -> bool {
    let (mut now, budget) = (Instant(MILLISECOND), Budget::new(256 << 10));
    let setup = |key| Setup { secret: Secret::new(key), budget: &budget };
    let mut client = Connection::connect(setup(1), true);
    let server = Connection::accept(setup(2), now, &client.poll_transmit(now).unwrap().header);
    let mut ends = [client, server].map(|connection| End {
        connection,
        sent: Vec::new(),
        written: 0,
        read: 0,
    });
    // Once a header has been altered, only the absence of panics and of busy loops is checked.
    let mut is_honest = true;
    for &[operation, high, low] in input.as_chunks::<STEP>().0 {
        let (side, argument) =
            (usize::from(operation & 1), usize::from(u16::from_be_bytes([high, low])));
        let [end, peer] = ends.get_disjoint_mut([side, 1 - side]).unwrap();
        let chosen = usize::from(low).checked_rem(end.sent.len());
        match (operation / 2 % OPERATIONS, chosen) {
            (0, _) => end.write(argument),
            (1, _) => end.sent.drain(..).for_each(|bytes| peer.receive(now, &bytes, Ecn::Ect)),
            (2, _) => end.read(argument, is_honest),
            (3, Some(index)) => peer.receive(now, &end.sent.remove(index), Ecn::Ect),
            (4, Some(index)) => _ = end.sent.remove(index),
            (5, Some(index)) => peer.receive(now, &end.sent[index], Ecn::from_traffic_class(high)),
            (6, _) => now.0 += argument as u64 * MILLISECOND / 16,
            (7, _) => end.connection.set_path_mtu(argument as u16),
            (8, _) => end.connection.set_nodelay(low & 1 != 0),
            (9, _) => end.connection.close(),
            (10, _) => _ = end.connection.release_memory(),
            (11, _) => end.connection.send_keep_alive(),
            (12, Some(_)) => {
                let bytes = end.sent.last_mut().unwrap();
                let at = usize::from(high) % bytes.len().min(60);
                (bytes[at], is_honest) = (bytes[at].wrapping_add(low), false);
            }
            _ => {}
        }
        ends.iter_mut().for_each(|end| end.poll(now));
    }
    if is_honest {
        finish(&mut ends, now);
    }
    drop(ends);
    assert_eq!(budget.used(), 0);
    true
}

/// Checks that both streams end completely once the network behaves.
fn finish(ends: &mut [End; 2], mut now: Instant) {
    let has_closed = |end: &End| matches!(end.connection.state(), State::TimeWait | State::Closed);
    for _ in 0..100_000 {
        for side in 0..2 {
            let [end, peer] = ends.get_disjoint_mut([side, 1 - side]).unwrap();
            end.connection.close();
            end.read(usize::MAX, true);
            end.poll(now);
            end.sent.drain(..).for_each(|bytes| peer.receive(now, &bytes, Ecn::Ect));
        }
        if ends.iter().all(|end| has_closed(end) && end.connection.unread_len() == 0) {
            return assert_eq!([ends[0].read, ends[1].read], [ends[1].written, ends[0].written]);
        }
        if ends.iter().all(|end| end.sent.is_empty() && end.connection.unread_len() == 0) {
            now = ends[0].connection.deadline().min(ends[1].connection.deadline());
            assert!(now != Instant::NEVER, "the connection has stalled");
        }
    }
    panic!("the connection does not close");
}
