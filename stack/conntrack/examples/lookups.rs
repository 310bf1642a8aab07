//! Measures the cost of a lookup and of a new connection, and the memory for a million connections.
//!
//! Run it with `cargo run --release -p sixhop-conntrack --example lookups`.

#[allow(dead_code)]
#[path = "../tests/tracker/packets.rs"]
mod packets;

use std::{hint::black_box, time::Instant};

use packets::*;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_conntrack::Tracker;

const BATCH: usize = 64;
const ROUNDS: usize = 3;
/// A round lasts one second of virtual time, so it refreshes every flow once.
const BATCHES: usize = 10_000_000 / BATCH;

fn pass(tracker: &Tracker, packet: &[u8]) {
    if let Some(unconfirmed) = tracker.track(0, packet, |_, _| true).unconfirmed {
        tracker.confirm(0, unconfirmed).expect("the table has room");
    }
}

fn resident_megabytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("/proc is mounted");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).expect("a VmRSS line");
    line.trim_end_matches("kB").trim().parse::<f64>().expect("a number") * 1024.0 / 1e6
}

/// Returns the median nanoseconds for each packet, in random order and both directions. Virtual time
/// passes as it does at 10 million packets a second, so the refreshes are included.
fn lookup_time(flows: u32, is_tcp: bool) -> f64 {
    let tracker = Tracker::new(1_000_000, SECRET);
    let plain = |flow: Flow| if is_tcp { flow.tcp(ACK, 1, 1, 0) } else { flow.udp() };
    for flow in (0..flows).map(Flow::numbered) {
        if is_tcp {
            pass(&tracker, &flow.tcp(SYN, 0, 0, 0));
            pass(&tracker, &flow.reversed().tcp(SYN | ACK, 0, 1, 0));
        }
        pass(&tracker, &plain(flow));
        pass(&tracker, &plain(flow.reversed()));
    }
    let mut rng = StdRng::seed_from_u64(1);
    let mut packets = vec![plain(Flow::numbered(0)); BATCH];
    let (mut found, mut rounds) = ([None; BATCH], [0; ROUNDS]);
    for batch in 0..ROUNDS * BATCHES {
        for packet in &mut packets {
            let number = rng.random_range(0..2 * flows);
            let flow = Flow::numbered(number / 2);
            let Flow { source, destination } = [flow, flow.reversed()][number as usize % 2];
            packet[8..24].copy_from_slice(&source.0.octets());
            packet[24..40].copy_from_slice(&destination.0.octets());
            packet[40..42].copy_from_slice(&source.1.to_be_bytes());
            packet[42..44].copy_from_slice(&destination.1.to_be_bytes());
        }
        let packets: [&[u8]; BATCH] = std::array::from_fn(|at| &packets[at][..]);
        let start = Instant::now();
        tracker.lookup_batch((batch * BATCH) as u64 * 100, black_box(&packets), &mut found);
        rounds[batch / BATCHES] += start.elapsed().as_nanos();
        assert!(found.iter().all(Option::is_some));
    }
    rounds.sort_unstable();
    rounds[ROUNDS / 2] as f64 / (BATCHES * BATCH) as f64
}

fn main() {
    for (flows, is_tcp) in [(1000, false), (100_000, false), (100_000, true)] {
        let protocol = if is_tcp { "TCP" } else { "UDP" };
        println!("{flows} {protocol} flows: {:.1} ns for a lookup", lookup_time(flows, is_tcp));
    }
    let before = resident_megabytes();
    let tracker = Tracker::new(1_000_000, SECRET);
    let report = |count| println!("{count} connections: {:.1} MB", resident_megabytes() - before);
    for (numbers, what) in
        [(0..1000, ""), (1000..1_000_000, "create"), (1_000_000..2_000_000, "evict")]
    {
        let (start, count) = (Instant::now(), numbers.len() as u32);
        numbers.for_each(|number| pass(&tracker, &Flow::numbered(number).udp()));
        if !what.is_empty() {
            println!("{:?} to {what} a connection", start.elapsed() / count);
        }
        report(tracker.count());
    }
    while tracker.deadline() != u64::MAX {
        tracker.expire(tracker.deadline());
    }
    report(tracker.count());
}
