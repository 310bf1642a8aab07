//! One thread hands work to another.

use std::{
    begin_race,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use super::{Model, Plain, spawn};
use crate::{Pool, poller::Poller, ring::ring};

/// No wake-up is lost, and the sleeper sees what was written before it.
pub const WAKE: Model = Model {
    name: "wake",
    weakenings: &["drivers/src/port/poller.rs wake swap", "drivers/src/port/poller.rs wait swap"],
    run: || {
        let (mut poller, jobs) = (Poller::new().unwrap(), Arc::new(AtomicU8::new(0)));
        let (waker, its_jobs) = (poller.waker(), jobs.clone());
        begin_race(2);
        let other = spawn(move || {
            for count in 1..=2 {
                its_jobs.store(count, Relaxed);
                waker.wake();
            }
        });
        while jobs.load(Relaxed) < 2 {
            poller.sleep([], None);
        }
        other.join().unwrap();
    },
};

/// A record is complete before it is read, and has been read before its space is reused. loom
/// cannot see the ring's bytes, so a [`Plain`] is accessed in their place.
pub const RING: Model = Model {
    name: "ring",
    weakenings: &[
        "drivers/src/port/ring.rs publish store",
        "drivers/src/port/ring.rs push load",
        "drivers/src/port/ring.rs drain load",
        "drivers/src/port/ring.rs drain store",
    ],
    run: || {
        let ((mut producer, mut consumer), record) = (ring().unwrap(), Plain::default());
        let (frame, its_record) = (vec![7; Pool::LARGEST_FRAME], record.clone());
        begin_race(2);
        let reader = spawn(move || {
            consumer.drain(1, |frame| {
                its_record.read();
                assert_eq!(frame, [7; Pool::LARGEST_FRAME]);
                true
            })
        });
        record.write();
        while producer.push(&frame) {}
        producer.publish();
        // The ring is full, unless the first record has been read.
        if producer.push(&frame) {
            record.write();
        }
        reader.join().unwrap();
    },
};
