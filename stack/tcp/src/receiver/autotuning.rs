//! Receive buffer autotuning: the window follows what the program reads in a round trip.

use std::time::Duration;

use crate::base::{
    buffer::{LOCAL_SIZE, useful_size},
    time::Instant,
};

/// What a peer may send before the program has read anything.
const INITIAL_SIZE: u64 = 96 << 10;
/// The window as a multiple of the data read in a round trip. A sender in slow start needs twice
/// that, and twice as much again to keep sending while it repairs a loss.
const HEADROOM: u64 = 4;

/// The size that the receive buffer may reach.
pub struct Autotuning {
    size: u64,
    /// The round-trip time as timestamps show it. A pure receiver has no other samples.
    rtt: Option<Duration>,
    round_started_at: Instant,
    /// The program's total at the start of the round, and at the last update.
    read_before_round: u64,
    read: u64,
    updated_at: Instant,
}

impl Autotuning {
    pub fn new() -> Self {
        let start = Instant::default();
        Self {
            size: INITIAL_SIZE,
            rtt: None,
            round_started_at: start,
            read_before_round: 0,
            read: 0,
            updated_at: start,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Takes the age of the timestamp that a data segment echoes. A sender that pauses inflates
    /// that age, so low samples count at once and high ones slowly.
    pub fn on_echo(&mut self, age: Duration) {
        self.rtt = Some(self.rtt.map_or(age, |rtt| age.min((rtt * 7 + age.min(rtt * 2)) / 8)));
    }

    /// Takes the total that the program has `read`, and the sending side's round-trip time.
    pub fn update(&mut self, now: Instant, read: u64, sender_rtt: Option<Duration>) {
        // A program that reads rarely and in bulk needs room, whatever the round-trip time.
        self.size = self.size.max((INITIAL_SIZE + read).min(LOCAL_SIZE));
        let Some(rtt) = self.rtt.max(sender_rtt) else { return };
        if now - self.round_started_at > rtt {
            // What was read over more than a round trip counts in proportion.
            let share = rtt.div_duration_f64(now - self.updated_at).min(1.0);
            self.read_before_round = read - ((read - self.read) as f64 * share) as u64;
            self.round_started_at = now;
        }
        (self.read, self.updated_at) = (read, now);
        let wanted = INITIAL_SIZE + HEADROOM * (read - self.read_before_round);
        self.size = self.size.max(wanted.min(useful_size(rtt)));
    }
}
