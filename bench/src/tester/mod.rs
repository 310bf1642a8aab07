//! A traffic generator and a checking sink in one thread, for links that bypass the kernel.

mod check;
pub mod latency;

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use sixhop_drivers::BATCH;

use crate::measure::{GENERATOR_CORE, on_core};
use crate::traffic::{FRAME_BYTES, NEXT_HEADER_AT, Traffic, UDP, neighbors};
pub use check::{Check, NextHops, covers};

/// The number of frames in flight, which is less than any ring holds.
const WINDOW: u64 = 768;
/// After this long without an arrival, the frames in flight count as lost.
const LOST_AFTER: Duration = Duration::from_millis(200);
/// The maximum number of frames by which a paced generator catches up after a stall.
const MAX_BURST: u64 = 128;
/// The steps of the binary search for the highest rate without loss.
const SEARCH_STEPS: usize = 6;

/// The tester's connections to and from a router.
pub trait Link: Send {
    /// Sends the frames that begin with `starts` until the link is full. Returns the number sent.
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize;
    /// Calls `each` with the first bytes and the length of up to one batch of received frames.
    fn receive(&mut self, each: impl FnMut(&[u8], usize)) -> usize;
    /// Sends a frame to the router from its egress link.
    fn reply(&mut self, frame: &[u8]);
}

/// Callbacks during a run. Frames are identified by their index in the traffic.
pub trait Observer: Send {
    fn turn(&mut self, _elapsed: Duration) {}
    fn sending(&mut self, _places: std::ops::Range<usize>) {}
    fn arrived(&mut self, _place: usize) {}
}

impl Observer for () {}

/// The rate at which the tester sends.
#[derive(Clone, Copy)]
pub enum Pace {
    /// Sends as fast as the frames return.
    Saturate,
    /// Sends this many frames per second, regardless of loss.
    Steady(f64),
}

/// The counts of one run.
#[derive(Default)]
pub struct Outcome {
    pub mpps: f64,
    pub offered: u64,
    pub arrived: u64,
    /// The frames that arrived but failed the check.
    pub misrouted: u64,
}

impl Outcome {
    pub fn lost(&self) -> u64 {
        self.offered.saturating_sub(self.arrived)
    }
}

/// Sends traffic over a [`Link`], checks what returns, and answers Neighbor Solicitations.
pub struct Tester<L> {
    pub link: L,
    pub traffic: Traffic,
    pub check: Check,
    next: usize,
    answers: Vec<Vec<u8>>,
}

impl<L: Link> Tester<L> {
    pub fn new(link: L, traffic: Traffic, check: Check) -> Self {
        Self { link, traffic, check, next: 0, answers: Vec::new() }
    }

    /// Runs until every frame of the traffic arrives, which means that all neighbors are resolved.
    pub fn warm_up(&mut self) -> Result<()> {
        let (start, mut unbroken) = (Instant::now(), 0);
        while unbroken < self.traffic.0.len() as u64 {
            let outcome = self.run_checked(Pace::Saturate, Duration::from_millis(30), &mut ())?;
            let Outcome { offered, arrived, .. } = outcome;
            unbroken = if outcome.lost() == 0 { unbroken + arrived } else { 0 };
            if start.elapsed() > sixhop_netns::PATIENCE / 2 {
                bail!("frames keep being lost: {arrived} of the last {offered} came back");
            }
        }
        Ok(())
    }

    /// Returns the highest forwarding rate in Mpps.
    pub fn highest_rate(&mut self, duration: Duration) -> Result<f64> {
        Ok(self.run_checked(Pace::Saturate, duration, &mut ())?.mpps)
    }

    /// Returns the highest constant rate, in Mpps, at which no frame is lost for `duration`.
    pub fn no_loss_rate(&mut self, duration: Duration) -> Result<f64> {
        let (mut low, mut high, mut best) = (0.0, 1.05 * self.highest_rate(duration)?, 0.0);
        for _ in 0..SEARCH_STEPS {
            let middle = f64::midpoint(low, high);
            match self.run_checked(Pace::Steady(middle * 1e6), duration, &mut ())? {
                outcome if outcome.lost() == 0 => (low, best) = (middle, outcome.mpps.max(best)),
                _ => high = middle,
            }
        }
        Ok(best)
    }

    /// Calls [`Self::run`], and fails if a frame is misrouted.
    pub fn run_checked(
        &mut self,
        pace: Pace,
        duration: Duration,
        observer: &mut impl Observer,
    ) -> Result<Outcome> {
        let outcome = self.run(pace, duration, observer)?;
        let wrong = outcome.misrouted;
        ensure!(wrong == 0, "{wrong} frames came back with wrong addresses, hop limits or lengths");
        Ok(outcome)
    }

    /// Sends for `duration` from the generator's core, then waits for the frames in flight.
    pub fn run(
        &mut self,
        pace: Pace,
        duration: Duration,
        observer: &mut impl Observer,
    ) -> Result<Outcome> {
        on_core(GENERATOR_CORE, || Ok(self.run_here(pace, duration, observer)))
    }

    fn run_here(
        &mut self,
        pace: Pace,
        duration: Duration,
        observer: &mut impl Observer,
    ) -> Outcome {
        let (mut outcome, start) = (Outcome::default(), Instant::now());
        let (mut in_flight, mut skipped) = (0, 0);
        let (mut now, mut last_arrival) = (Duration::ZERO, Duration::ZERO);
        while now < duration {
            observer.turn(now);
            let wanted = match pace {
                Pace::Saturate if in_flight + BATCH as u64 > WINDOW => 0,
                Pace::Saturate => BATCH as u64,
                Pace::Steady(rate) => {
                    let due = ((rate * now.as_secs_f64()) as u64)
                        .saturating_sub(outcome.offered + skipped);
                    skipped += due.saturating_sub(MAX_BURST);
                    due.min(BATCH as u64)
                }
            };
            if wanted > 0 {
                let indices = self.next..self.traffic.0.len().min(self.next + wanted as usize);
                observer.sending(indices.clone());
                let sent = self.link.send(&self.traffic.0[indices.clone()]);
                let offered = if let Pace::Steady(_) = pace { indices.len() } else { sent };
                self.next = (self.next + offered) % self.traffic.0.len();
                outcome.offered += offered as u64;
                in_flight += sent as u64;
            }
            let arrived = self.collect(&mut outcome, observer);
            in_flight = in_flight.saturating_sub(arrived);
            now = start.elapsed();
            if arrived > 0 {
                last_arrival = now;
            } else if now - last_arrival > LOST_AFTER {
                (in_flight, last_arrival) = (0, now);
            }
        }
        outcome.mpps = outcome.arrived as f64 / now.as_secs_f64() / 1e6;
        while in_flight > 0 && start.elapsed() < now + LOST_AFTER {
            in_flight = in_flight.saturating_sub(self.collect(&mut outcome, observer));
        }
        outcome
    }

    /// Receives frames, and returns how many of them were test traffic.
    #[inline]
    fn collect(&mut self, outcome: &mut Outcome, observer: &mut impl Observer) -> u64 {
        let Self { link, check, answers, .. } = self;
        let (mut arrived, mut misrouted) = (0, 0);
        let mut each = |frame: &[u8], length| match frame.first_chunk::<FRAME_BYTES>() {
            Some(start) if start[NEXT_HEADER_AT] == UDP => {
                arrived += 1;
                misrouted += u64::from(!check.passes(start, length));
                observer.arrived(Traffic::index_of(start));
            }
            _ => answers.extend(neighbors::answer(frame)),
        };
        // Receive up to twice as much as one iteration sends, so that the sink keeps up.
        if link.receive(&mut each) == BATCH {
            link.receive(&mut each);
        }
        answers.drain(..).for_each(|answer| link.reply(&answer));
        outcome.arrived += arrived;
        outcome.misrouted += misrouted;
        arrived
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;
    use crate::traffic::table::Table;
    use crate::traffic::{HOP_LIMIT_AT, gateway};

    /// A router with one gateway, which may corrupt or drop the first frame of the traffic.
    struct Fake(VecDeque<[u8; FRAME_BYTES]>, fn(&mut [u8; FRAME_BYTES]) -> bool);

    impl Link for Fake {
        fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
            for mut frame in starts.iter().copied() {
                frame[..12].copy_from_slice(&[neighbors::mac_of(gateway(0)), [2; 6]].concat());
                frame[HOP_LIMIT_AT] -= 1;
                if Traffic::index_of(&frame) > 0 || self.1(&mut frame) {
                    self.0.push_back(frame);
                }
            }
            starts.len()
        }

        fn receive(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
            self.0.drain(..).map(|frame| each(&frame, frame.len())).count()
        }

        fn reply(&mut self, _: &[u8]) {}
    }

    #[test]
    fn a_single_lost_or_misrouted_frame_is_noticed() {
        let table = Table::default_route();
        let traffic = Traffic::toward(&table);
        let run = |fault| {
            let check = Check::routed(NextHops::of_table(&table, &traffic));
            let mut tester = Tester::new(Fake(VecDeque::new(), fault), traffic.clone(), check);
            let outcome = tester.run_here(Pace::Saturate, Duration::from_micros(1), &mut ());
            (outcome.lost(), outcome.misrouted)
        };
        assert_eq!(run(|_| true), (0, 0));
        assert_eq!(run(|_| false), (1, 0));
        fn spoil<const AT: usize>(frame: &mut [u8; FRAME_BYTES]) -> bool {
            frame[AT] += 1;
            true
        }
        for fault in [spoil::<0>, spoil::<5>, spoil::<19>, spoil::<HOP_LIMIT_AT>] {
            assert_eq!(run(fault), (0, 1));
        }
    }
}
