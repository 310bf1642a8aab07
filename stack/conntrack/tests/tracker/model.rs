//! Compares the table with a hash map that records every packet.

use std::collections::{HashMap, HashSet};

use rand::{Rng, SeedableRng, rngs::StdRng};
use sixhop_conntrack::{Ct, Direction};

use crate::{Node, packets::*};

/// A UDP connection as Linux keeps it.
#[derive(Clone, Copy)]
struct Record {
    original: Flow,
    created: u64,
    expires: u64,
    status: u8,
}

/// Returns the direction and the status that Linux reports for a datagram.
fn apply(records: &mut HashMap<u32, Record>, now: u64, number: u32, flow: Flow) -> (Direction, u8) {
    let Some(record) = records.get_mut(&number) else {
        let expires = now + 30 * SECOND;
        records.insert(
            number,
            Record { original: flow, created: now, expires, status: Ct::CONFIRMED },
        );
        return (Direction::Original, 0);
    };
    let is_stream = record.status & Ct::SEEN_REPLY != 0 && now > record.created + 2 * SECOND;
    record.expires = now + if is_stream { 120 } else { 30 } * SECOND;
    record.status |= if is_stream { Ct::ASSURED } else { 0 };
    if flow == record.original {
        return (Direction::Original, record.status);
    }
    record.status |= Ct::SEEN_REPLY;
    (Direction::Reply, record.status)
}

#[test]
fn random_datagrams_get_the_values_of_a_plain_model() {
    for seed in 0..6 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut node = Node::new([3000, 100_000][seed as usize % 2]);
        let mut records: HashMap<u32, Record> = HashMap::new();
        for _ in 0..150 {
            node.wait(10f64.powf(rng.random_range(-1.5..2.0)));
            let now = node.now;
            // The tracker may keep a connection for one second longer.
            records.retain(|_, it| now < it.expires + SECOND);
            let population = 3 * 10u32.pow(rng.random_range(0..4));
            for _ in 0..rng.random_range(0..600) {
                let number = rng.random_range(0..population);
                let flow = Flow::numbered(number);
                let flow = if rng.random_ratio(1, 4) { flow.reversed() } else { flow };
                if records.get(&number).is_none_or(|it| now < it.expires) {
                    let (ct, _) = node.try_pass(&flow.udp()).unwrap();
                    let expected = apply(&mut records, now, number, flow);
                    assert_eq!((ct.direction, ct.status), expected, "seed {seed}");
                }
            }
            if rng.random_ratio(1, 10) {
                let port = 40_000 + rng.random_range(0..16);
                node.tracker.flush(now, |entry| entry.ports.unwrap().0 == port);
                records.retain(|_, it| it.original.source.1 != port);
            }
            let listed = HashSet::<_>::from_iter(
                node.entries().iter().map(|it| (it.source, it.destination, it.ports.unwrap())),
            );
            assert!(listed.len() <= records.len(), "seed {seed}");
            for Record { original: Flow { source, destination }, expires, .. } in records.values() {
                let key = (source.0, destination.0, (source.1, destination.1));
                assert!(now >= *expires || listed.contains(&key), "seed {seed}");
            }
        }
        node.wait(123.0);
        assert_eq!((node.tracker.count(), node.tracker.deadline()), (0, u64::MAX));
    }
}
