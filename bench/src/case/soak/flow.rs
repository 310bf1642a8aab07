//! The soak test's traffic. It is paced, sleeps between bursts, and never overflows the rings.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Result, bail, ensure};
use sixhop::Node;
use sixhop_drivers::BATCH;
use sixhop_netns::PATIENCE;
use sixhop_proto::wire::Mac;

use super::churn::{Round, is_on_link};
use crate::testbed::memif::MemifLinks;
use crate::tester::{Check, Link, NextHops};
use crate::traffic::{DESTINATIONS, FRAME_BYTES, NEXT_HEADER_AT, Traffic, UDP, neighbors};

/// The maximum number of frames in flight. Each may add a solicitation to a ring of 1024 slots.
const WINDOW: u64 = 384;
const SLEEP: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Totals {
    pub sent: u64,
    pub arrived: u64,
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, arrived } = self;
        write!(f, "{sent} frames, {} lost, none misrouted", sent - arrived)
    }
}

/// The generator and the sink of a soak test.
pub struct Flow {
    links: MemifLinks,
    rate: f64,
    pub totals: Totals,
    /// The number of frames that the node has counted as dropped.
    dropped: u64,
}

impl Flow {
    pub fn new(links: MemifLinks, rate: u32) -> Self {
        Self { links, rate: rate.into(), totals: Totals::default(), dropped: 0 }
    }

    /// Sends until `is_over` returns true, then waits until every frame has arrived or was counted
    /// as dropped.
    pub fn carry(&mut self, node: &Node, round: &Round, is_over: impl Fn() -> bool) -> Result<()> {
        let (start, before, mut last_progress) = (Instant::now(), self.totals.sent, Instant::now());
        loop {
            let Totals { sent, arrived } = self.totals;
            ensure!(arrived <= sent, "more frames came back than were sent");
            let in_flight = (sent - arrived).saturating_sub(self.dropped);
            let due = match is_over() {
                true if in_flight == 0 => return Ok(()),
                true => 0,
                false => (before + (self.rate * start.elapsed().as_secs_f64()) as u64) - sent,
            };
            let (first, count) = (sent as usize % DESTINATIONS, due.min(WINDOW - in_flight));
            let last = DESTINATIONS.min(first + BATCH.min(count as usize));
            self.totals.sent += self.links.send(&round.traffic.0[first..last]) as u64;
            if self.collect(round)? > 0 || in_flight == 0 {
                last_progress = Instant::now();
            } else if last_progress.elapsed() > 10 * SLEEP {
                ensure!(
                    last_progress.elapsed() < PATIENCE,
                    "{in_flight} frames were neither forwarded nor counted as dropped"
                );
                let drops = node.counters().dropped.into_iter();
                self.dropped = drops.filter(|it| !it.0.starts_with("nd_")).map(|it| it.1).sum();
            }
            if count < BATCH as u64 {
                thread::sleep(SLEEP);
            }
        }
    }

    /// Checks the frames that have arrived and answers solicitations. Returns the number of frames.
    fn collect(&mut self, round: &Round) -> Result<usize> {
        let (on_link, mut answers) = (Check::routed(NextHops::OnLink), Vec::new());
        let (totals, mut misrouted, mut taken) = (&mut self.totals, None, 0);
        let mut each = |frame: &[u8], length| match frame.first_chunk::<FRAME_BYTES>() {
            Some(start) if start[NEXT_HEADER_AT] == UDP => {
                let check =
                    if is_on_link(Traffic::index_of(start)) { &on_link } else { &round.check };
                totals.arrived += 1;
                misrouted = misrouted.or((!check.passes(start, length)).then_some(*start));
            }
            _ => answers.extend(neighbors::answer(frame)),
        };
        while let count @ 1.. = self.links.receive(&mut each) {
            taken += count;
        }
        answers.iter().for_each(|answer| self.links.reply(answer));
        if let Some(start @ [a, b, c, d, e, f, ..]) = misrouted {
            let (destination, mac) = (Traffic::destination_of(&start), Mac([a, b, c, d, e, f]));
            bail!("a frame for {destination} was misrouted to {mac}, or damaged: {start:02x?}");
        }
        Ok(taken)
    }
}
