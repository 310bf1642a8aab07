//! The soak's traffic: paced, asleep between bursts, and never more than the rings hold.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use anyhow::{Result, bail, ensure};
use sixhop::Node;
use sixhop_drivers::BATCH;
use sixhop_netns::PATIENCE;
use sixhop_proto::wire::Mac;

use super::churn::{Round, is_on_link};
use crate::hosts;
use crate::load::{Check, Link, NextHops};
use crate::memif::Ends;
use crate::traffic::{DESTINATIONS, FRAME_BYTES, NEXT_HEADER_AT, Traffic, UDP};

/// The most frames on their way. Each may bring a solicitation along into a ring of 1024.
const WINDOW: u64 = 384;
const NAP: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Tally {
    pub sent: u64,
    pub arrived: u64,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sent, arrived } = self;
        write!(f, "{sent} frames, {} lost, none misrouted", sent - arrived)
    }
}

pub struct Flow {
    ends: Ends,
    rate: f64,
    pub tally: Tally,
    /// The frames that the node has owned up to dropping.
    dropped: u64,
}

impl Flow {
    pub fn new(ends: Ends, rate: u32) -> Self {
        Self { ends, rate: rate.into(), tally: Tally::default(), dropped: 0 }
    }

    /// Sends until the round `is_over`, and waits until each frame is back or counted as dropped.
    pub fn carry(&mut self, node: &Node, round: &Round, is_over: impl Fn() -> bool) -> Result<()> {
        let (start, before, mut last_news) = (Instant::now(), self.tally.sent, Instant::now());
        loop {
            let Tally { sent, arrived } = self.tally;
            ensure!(arrived <= sent, "more frames came back than were sent");
            let on_their_way = (sent - arrived).saturating_sub(self.dropped);
            let due = match is_over() {
                true if on_their_way == 0 => return Ok(()),
                true => 0,
                false => (before + (self.rate * start.elapsed().as_secs_f64()) as u64) - sent,
            };
            let (first, count) = (sent as usize % DESTINATIONS, due.min(WINDOW - on_their_way));
            let last = DESTINATIONS.min(first + BATCH.min(count as usize));
            self.tally.sent += self.ends.send(&round.traffic.0[first..last]) as u64;
            if self.collect(round)? > 0 || on_their_way == 0 {
                last_news = Instant::now();
            } else if last_news.elapsed() > 10 * NAP {
                ensure!(last_news.elapsed() < PATIENCE, "{on_their_way} frames have vanished");
                let drops = node.counters().dropped.into_iter();
                self.dropped = drops.filter(|it| !it.0.starts_with("nd_")).map(|it| it.1).sum();
            }
            if count < BATCH as u64 {
                thread::sleep(NAP);
            }
        }
    }

    /// Checks all that has come back and answers the solicitations. Says how many frames it took.
    fn collect(&mut self, round: &Round) -> Result<usize> {
        let (on_link, mut answers) = (Check::routed(NextHops::OnLink), Vec::new());
        let (tally, mut misrouted, mut taken) = (&mut self.tally, None, 0);
        let mut each = |frame: &[u8], length| match frame.first_chunk::<FRAME_BYTES>() {
            Some(start) if start[NEXT_HEADER_AT] == UDP => {
                let check =
                    if is_on_link(Traffic::place_of(start)) { &on_link } else { &round.check };
                tally.arrived += 1;
                misrouted = misrouted.or((!check.passes(start, length)).then_some(*start));
            }
            _ => answers.extend(hosts::answer(frame)),
        };
        while let count @ 1.. = self.ends.receive(&mut each) {
            taken += count;
        }
        answers.iter().for_each(|answer| self.ends.reply(answer));
        if let Some(start @ [a, b, c, d, e, f, ..]) = misrouted {
            let (destination, mac) = (Traffic::destination_of(&start), Mac([a, b, c, d, e, f]));
            bail!("a frame for {destination} was misrouted to {mac}, or damaged: {start:02x?}");
        }
        Ok(taken)
    }
}
