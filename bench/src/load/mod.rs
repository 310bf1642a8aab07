//! A generator and a checking sink in one thread, for links that no kernel stands in.

mod check;
pub mod latency;

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use sixhop_drivers::BATCH;

use crate::hosts;
use crate::race::on_core;
use crate::traffic::{FRAME_BYTES, NEXT_HEADER_AT, Traffic, UDP};
use crate::veth::GENERATOR_CORE;
pub use check::{Check, NextHops, covers};

/// The frames that are kept on their way: fewer than any ring holds.
const WINDOW: u64 = 768;
/// After this long without an arrival, the frames on their way are taken for lost.
const LOST_AFTER: Duration = Duration::from_millis(200);
/// The most frames that a paced generator makes up for after a stall of its own.
const LONGEST_BURST: u64 = 128;
/// Halvings of the range in which the rate with no loss is sought.
const SEARCH_STEPS: usize = 6;

/// The ways to a router and back.
pub trait Link: Send {
    /// Sends the frames that start so, up to the first that finds no room, and says how many.
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize;
    /// Shows `each` up to a batch of what has come back, by its start and its length.
    fn receive(&mut self, each: impl FnMut(&[u8], usize)) -> usize;
    /// Sends a frame to the router from behind it.
    fn reply(&mut self, frame: &[u8]);
}

/// Follows a run. Frames are known by their places in the traffic.
pub trait Watcher: Send {
    fn turn(&mut self, _elapsed: Duration) {}
    fn sending(&mut self, _places: std::ops::Range<usize>) {}
    fn arrived(&mut self, _place: usize) {}
}

impl Watcher for () {}

#[derive(Clone, Copy)]
pub enum Pace {
    /// As fast as the frames come back.
    Saturate,
    /// So many a second, whatever comes back.
    Steady(f64),
}

#[derive(Default)]
pub struct Outcome {
    pub mpps: f64,
    pub offered: u64,
    pub arrived: u64,
    /// Of those, the ones that failed the check.
    pub misrouted: u64,
}

impl Outcome {
    pub fn lost(&self) -> u64 {
        self.offered.saturating_sub(self.arrived)
    }
}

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

    /// Runs until every frame of the traffic comes back, so that the neighbours are resolved.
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

    /// In Mpps.
    pub fn highest_rate(&mut self, duration: Duration) -> Result<f64> {
        Ok(self.run_checked(Pace::Saturate, duration, &mut ())?.mpps)
    }

    /// The highest steady rate, in Mpps, at which no frame is lost for `duration`.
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

    /// Fails if a frame is misrouted.
    pub fn run_checked(
        &mut self,
        pace: Pace,
        duration: Duration,
        watcher: &mut impl Watcher,
    ) -> Result<Outcome> {
        let outcome = self.run(pace, duration, watcher)?;
        let wrong = outcome.misrouted;
        ensure!(wrong == 0, "{wrong} frames came back with wrong addresses, hop limits or lengths");
        Ok(outcome)
    }

    /// Sends for `duration` from the generator's core, then waits for what is on its way.
    pub fn run(
        &mut self,
        pace: Pace,
        duration: Duration,
        watcher: &mut impl Watcher,
    ) -> Result<Outcome> {
        on_core(GENERATOR_CORE, || Ok(self.run_here(pace, duration, watcher)))
    }

    fn run_here(&mut self, pace: Pace, duration: Duration, watcher: &mut impl Watcher) -> Outcome {
        let (mut outcome, start) = (Outcome::default(), Instant::now());
        let (mut on_their_way, mut forgiven) = (0, 0);
        let (mut now, mut last_arrival) = (Duration::ZERO, Duration::ZERO);
        while now < duration {
            watcher.turn(now);
            let wanted = match pace {
                Pace::Saturate if on_their_way + BATCH as u64 > WINDOW => 0,
                Pace::Saturate => BATCH as u64,
                Pace::Steady(rate) => {
                    let due = ((rate * now.as_secs_f64()) as u64)
                        .saturating_sub(outcome.offered + forgiven);
                    forgiven += due.saturating_sub(LONGEST_BURST);
                    due.min(BATCH as u64)
                }
            };
            if wanted > 0 {
                let places = self.next..self.traffic.0.len().min(self.next + wanted as usize);
                watcher.sending(places.clone());
                let sent = self.link.send(&self.traffic.0[places.clone()]);
                let offered = if let Pace::Steady(_) = pace { places.len() } else { sent };
                self.next = (self.next + offered) % self.traffic.0.len();
                outcome.offered += offered as u64;
                on_their_way += sent as u64;
            }
            let arrived = self.collect(&mut outcome, watcher);
            on_their_way = on_their_way.saturating_sub(arrived);
            now = start.elapsed();
            if arrived > 0 {
                last_arrival = now;
            } else if now - last_arrival > LOST_AFTER {
                (on_their_way, last_arrival) = (0, now);
            }
        }
        outcome.mpps = outcome.arrived as f64 / now.as_secs_f64() / 1e6;
        while on_their_way > 0 && start.elapsed() < now + LOST_AFTER {
            on_their_way = on_their_way.saturating_sub(self.collect(&mut outcome, watcher));
        }
        outcome
    }

    /// Takes what has come back, and says how much of it was the traffic.
    #[inline]
    fn collect(&mut self, outcome: &mut Outcome, watcher: &mut impl Watcher) -> u64 {
        let Self { link, check, answers, .. } = self;
        let (mut arrived, mut misrouted) = (0, 0);
        let mut each = |frame: &[u8], length| match frame.first_chunk::<FRAME_BYTES>() {
            Some(start) if start[NEXT_HEADER_AT] == UDP => {
                arrived += 1;
                misrouted += u64::from(!check.passes(start, length));
                watcher.arrived(Traffic::place_of(start));
            }
            _ => answers.extend(hosts::answer(frame)),
        };
        // Twice what can be sent in a turn, so that the sink keeps up.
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
    use crate::table::Table;
    use crate::traffic::HOP_LIMIT_AT;
    use crate::veth::gateway;

    /// A router with one gateway, which may spoil the first frame of the traffic or lose it.
    struct Fake(VecDeque<[u8; FRAME_BYTES]>, fn(&mut [u8; FRAME_BYTES]) -> bool);

    impl Link for Fake {
        fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
            for mut frame in starts.iter().copied() {
                frame[..12].copy_from_slice(&[hosts::mac_of(gateway(0)), [2; 6]].concat());
                frame[HOP_LIMIT_AT] -= 1;
                if Traffic::place_of(&frame) > 0 || self.1(&mut frame) {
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
