//! A model of one direction of a bottleneck link: a rate, a drop-tail queue, a delay, and seeded
//! random loss, reordering and duplication.
//!
//! The model has no clock. Times are durations since any origin that the caller chooses, so the
//! same model serves tests in virtual time and a relay between real devices.

use std::{collections::BTreeMap, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng};

/// The properties of a link.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Profile {
    /// The rate, in bits a second.
    pub rate: f64,
    /// The propagation delay in this direction.
    pub delay: Duration,
    /// The queue's capacity, as the time that it takes to drain.
    pub queue: Duration,
    /// The share of packets that are lost, apart from those that overflow the queue.
    pub loss: f64,
    /// The share of packets that arrive late.
    pub late: f64,
    /// How late they are.
    pub lateness: Duration,
    /// The share of packets that arrive twice.
    pub duplication: f64,
}

impl Profile {
    /// Returns a link without faults, whose queue holds one round trip.
    pub fn new(megabits: u32, round_trip: Duration) -> Self {
        Self {
            rate: f64::from(megabits) * 1e6,
            delay: round_trip / 2,
            queue: round_trip,
            loss: 0.0,
            late: 0.0,
            lateness: Duration::from_millis(3),
            duplication: 0.0,
        }
    }

    /// Returns the same link without random faults.
    pub fn without_faults(self) -> Self {
        Self { loss: 0.0, late: 0.0, duplication: 0.0, ..self }
    }
}

/// One direction of a link, with the packets that are on it.
pub struct Link<P> {
    /// The link's properties, which may be changed at any time.
    pub profile: Profile,
    rng: StdRng,
    /// When the last queued packet will have been serialized.
    busy_until: Duration,
    /// By arrival time, and then by the order of sending.
    packets: BTreeMap<(Duration, u64), P>,
    count: u64,
}

impl<P: Clone> Link<P> {
    /// Creates an idle link. With the same `seed`, the same faults hit the nth packet.
    pub fn new(profile: Profile, seed: u64) -> Self {
        let rng = StdRng::seed_from_u64(seed);
        Self { profile, rng, busy_until: Duration::ZERO, packets: BTreeMap::new(), count: 0 }
    }

    /// Returns how long a packet that is sent at `now` would wait in the queue.
    pub fn backlog(&self, now: Duration) -> Duration {
        self.busy_until.saturating_sub(now)
    }

    /// Sends a packet of `length` bytes. Returns whether it will arrive.
    pub fn send(&mut self, now: Duration, packet: P, length: usize) -> bool {
        let Profile { rate, delay, queue, loss, late, lateness, duplication } = self.profile;
        let [is_lost, is_late, is_duplicated] =
            [loss, late, duplication].map(|share| self.rng.random::<f64>() < share);
        if is_lost || self.backlog(now) > queue {
            return false;
        }
        self.busy_until =
            self.busy_until.max(now) + Duration::from_secs_f64(length as f64 * 8.0 / rate);
        let arrival = self.busy_until + delay + if is_late { lateness } else { Duration::ZERO };
        self.count += 2;
        if is_duplicated {
            self.packets.insert((arrival, self.count + 1), packet.clone());
        }
        self.packets.insert((arrival, self.count), packet);
        true
    }

    /// Returns when the next packet arrives.
    pub fn next_arrival(&self) -> Option<Duration> {
        self.packets.first_key_value().map(|((arrival, _), _)| *arrival)
    }

    /// Returns the next packet that has arrived by `now`.
    pub fn receive(&mut self, now: Duration) -> Option<P> {
        self.packets.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
