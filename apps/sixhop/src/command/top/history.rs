//! Converts a node's counters into rates.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use sixhop::report::{Counters, Interface, Status};

/// The number of samples to keep, which is more than the width of any graph.
const KEPT: usize = 512;

/// The node's counters at one time.
pub struct Sample {
    pub time: Instant,
    pub status: Status,
    pub interfaces: Vec<Interface>,
    pub counters: Counters,
}

/// Identifies one counter.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    Received,
    Forwarded,
    Delivered,
    Originated,
    Frames(String, Direction),
    Bytes(String, Direction),
    Worker(usize),
    /// Drops for the reason that [`Sample::drops`] names.
    Dropped(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    In,
    Out,
}

impl Sample {
    /// Returns every nonzero drop counter, including those of the devices.
    pub fn drops(&self) -> impl Iterator<Item = (String, u64)> {
        let Counters { dropped, unsent, .. } = &self.counters;
        let dropped = dropped.iter().map(|(reason, count)| (reason.clone(), *count));
        let unsent = unsent.iter().map(|(reason, count)| (format!("{reason} (own)"), *count));
        let of_devices = self.interfaces.iter().flat_map(|it| {
            [
                (format!("missed by {}", it.name), it.missed),
                (format!("lost by {}", it.name), it.lost),
            ]
        });
        dropped.chain(unsent).chain(of_devices).filter(|(_, count)| *count > 0)
    }

    fn counts(&self) -> BTreeMap<Count, u64> {
        let mut counts = BTreeMap::from([
            (Count::Received, self.counters.received),
            (Count::Forwarded, self.counters.forwarded),
            (Count::Delivered, self.counters.delivered),
            (Count::Originated, self.counters.originated),
        ]);
        for it in &self.interfaces {
            for (direction, frames, bytes) in [
                (Direction::In, it.received, it.received_bytes),
                (Direction::Out, it.sent, it.sent_bytes),
            ] {
                counts.insert(Count::Frames(it.name.clone(), direction), frames);
                counts.insert(Count::Bytes(it.name.clone(), direction), bytes);
            }
        }
        let workers = self.status.workers.iter().enumerate();
        counts.extend(workers.map(|(number, it)| (Count::Worker(number), it.received)));
        counts.extend(self.drops().map(|(reason, count)| (Count::Dropped(reason), count)));
        counts
    }
}

/// The latest sample, and the recent rates of every counter.
pub struct History {
    pub latest: Sample,
    /// The rates per second, newest first.
    rates: BTreeMap<Count, VecDeque<f64>>,
}

impl History {
    pub fn new(first: Sample) -> Self {
        Self { latest: first, rates: BTreeMap::new() }
    }

    pub fn add(&mut self, sample: Sample) {
        let seconds = (sample.time - self.latest.time).as_secs_f64();
        let (before, now) = (self.latest.counts(), sample.counts());
        self.rates.retain(|count, _| now.contains_key(count));
        for (count, value) in now {
            // A drop reason appears with its first drop, but an interface may return with old
            // counts.
            let unseen = if matches!(count, Count::Dropped(_)) { 0 } else { value };
            let rise = value.saturating_sub(before.get(&count).copied().unwrap_or(unseen));
            let rates = self.rates.entry(count).or_default();
            rates.push_front(rise as f64 / seconds);
            rates.truncate(KEPT);
        }
        self.latest = sample;
    }

    /// Returns the rates of one counter, newest first.
    pub fn rates(&self, count: &Count) -> impl Iterator<Item = f64> {
        self.rates.get(count).into_iter().flatten().copied()
    }

    pub fn rate(&self, count: &Count) -> f64 {
        self.rates(count).next().unwrap_or(0.0)
    }
}
