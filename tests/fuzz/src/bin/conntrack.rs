//! Packets of a few flows, with any upper-layer bytes, for a small connection table.

#![cfg_attr(fuzzing, no_main)]

use std::net::Ipv6Addr;

use sixhop_conntrack::{Ct, State, Tracker};
use sixhop_fuzz::{Fields, join_steps, steps};
use sixhop_proto::wire::ipv6::{Header, protocol};

sixhop_fuzz::target!(check, seeds, dictionary);

const LIMIT: usize = 4;
const MILLISECOND: u64 = 1_000_000;

/// The first byte of a step. Any other value selects the addresses of a packet.
const WAIT: u8 = 0xff;
const FLUSH: u8 = 0xfe;

fn dictionary() -> Vec<Vec<u8>> {
    let segments = [0x02, 0x12, 0x10, 0x11, 0x04, 0x14].map(|flags| segment(1, flags, 1, 1));
    let others = [vec![WAIT, 40], vec![FLUSH, protocol::UDP], vec![1, protocol::ICMP, 128]];
    segments.into_iter().chain(others).map(|step| join_steps(&[Vec::new(), step])).collect()
}

fn seeds() -> Vec<Vec<u8>> {
    let datagram = |ends| vec![ends, protocol::UDP, 0, 7, 0, 7, 0, 8, 0, 0];
    let quoted = packet(1, protocol::UDP, &datagram(1)[2..]);
    let error = [&[4, protocol::ICMP, 1, 0, 0, 0, 0, 0, 0, 0], &quoted[..]].concat();
    let tcp = [(1, 0x02, 0, 0), (4, 0x12, 0, 1), (1, 0x10, 1, 1), (4, 0x11, 1, 1), (1, 0x14, 1, 2)];
    vec![
        join_steps(&tcp.map(|(ends, flags, sequence, ack)| segment(ends, flags, sequence, ack))),
        join_steps(&[datagram(1), datagram(4), vec![WAIT, 50], datagram(1), error]),
        join_steps(&Vec::from_iter((0..16).map(datagram))),
    ]
}

fn segment(ends: u8, flags: u8, sequence: u8, ack: u8) -> Vec<u8> {
    let numbers = [0, 7, 0, 7, 0, 0, 0, sequence, 0, 0, 0, ack];
    [&[ends, protocol::TCP][..], &numbers, &[0x50, flags, 1, 0, 0, 0, 0, 0]].concat()
}

/// Returns a packet between two of four addresses, which two bits of `ends` select for each.
fn packet(ends: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let address = |bits: u8| Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, u16::from(bits & 3));
    let (source, destination) = (address(ends), address(ends >> 2));
    let payload = &payload[..payload.len().min(u16::MAX.into())];
    Header { source, destination, protocol, hop_limit: 255 }.packet(payload)
}

/// Takes a packet through the fast path, and if necessary the slow path.
fn pass(tracker: &Tracker, now: u64, packet: &[u8]) -> Ct {
    let mut found = [None];
    tracker.lookup_batch(now, &[packet], &mut found);
    if let [Some(ct)] = found {
        assert!(ct.status & Ct::CONFIRMED != 0, "{ct:?}");
        return ct;
    }
    let (expected, count) = (tracker.peek(now, packet), tracker.count());
    let tracked = tracker.track(now, packet, |_, _| true);
    assert!(tracked.ct == expected && tracker.count() <= count, "{tracked:?} {expected:?}");
    let is_first = tracked.ct.state == State::New && tracked.ct.status == 0;
    assert_eq!(tracked.unconfirmed.is_some(), is_first, "{tracked:?}");
    if tracked.unconfirmed.is_some_and(|it| tracker.confirm(now, it).is_ok()) {
        assert!(tracker.peek(now, packet).status & Ct::CONFIRMED != 0);
    }
    tracked.ct
}

fn check(input: &[u8]) -> bool {
    let (tracker, mut now, mut has_tracked) = (Tracker::new(LIMIT, [3, 5, 7, 11]), 0, false);
    for mut step in steps(input) {
        match step.u8() {
            WAIT => now += pause(&mut step),
            FLUSH => {
                let protocol = step.u8();
                tracker.flush(now, |entry| entry.protocol == protocol);
            }
            ends => {
                let packet = packet(ends, step.u8(), step.rest());
                has_tracked |= pass(&tracker, now, &packet).has_connection();
                // The top bit leaves expired connections in the table.
                if ends < 0x80 {
                    tracker.expire(now);
                }
            }
        }
        let mut listed = 0;
        tracker.for_each(now, |_| listed += 1);
        assert!(listed <= tracker.count() && tracker.count() <= LIMIT);
    }
    while tracker.deadline() != u64::MAX {
        tracker.expire(tracker.deadline());
    }
    assert_eq!(tracker.count(), 0);
    has_tracked
}

/// Returns up to 65 seconds, or up to 12 days.
fn pause(step: &mut Fields) -> u64 {
    let root = u64::from(step.u8());
    root * root * MILLISECOND * if step.flag() { 16_000 } else { 1 }
}
