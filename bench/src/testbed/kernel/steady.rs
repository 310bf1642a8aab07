//! A constant-rate flow that is interleaved with a flood.

use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_drivers::{BATCH, Frame};

use super::generator::{Generator, LOST_AFTER, POLL_INTERVAL};
use crate::traffic::Traffic;
use crate::traffic::flood::{self, Flood};

/// A flow and the flood that accompanies it.
#[derive(Clone, Copy)]
pub struct FloodedFlow<'a> {
    pub traffic: &'a Traffic,
    /// The flow's rate in frames per second.
    pub rate: f64,
    pub flood: Option<Flood>,
    /// The number of flood frames per frame of the flow.
    pub share: f64,
}

/// The counts of one measurement of a [`FloodedFlow`].
#[derive(Clone, Copy, Debug, Default)]
pub struct FloodTrial {
    /// The frames of the flow, including those that the link rejected.
    pub sent: u64,
    pub lost: u64,
    /// Frames that the subject sent back.
    pub answers: u64,
}

impl Generator {
    /// Sends `mix` for `duration`. `arrivals` returns the sink's count.
    pub fn steady(
        &mut self,
        mix: FloodedFlow<'_>,
        duration: Duration,
        arrivals: impl Fn() -> Result<u64>,
    ) -> Result<FloodTrial> {
        let (mut flow, mut frames) = (mix.traffic.0.iter().cycle(), Vec::new());
        let (mut trial, mut flooded, mut was_due) = (FloodTrial::default(), 0, 0);
        let first = self.settle(&arrivals)?.0;
        let start = Instant::now();
        while start.elapsed() < duration {
            let turn = Instant::now();
            let due = (mix.rate * start.elapsed().as_secs_f64()) as usize;
            // After a stall the generator catches up by one batch only, to avoid a burst.
            for frame in flow.by_ref().take((due - was_due).min(BATCH)) {
                let Some(frame) = self.pool.copy(frame) else { break };
                frames.push(frame);
                trial.sent += 1;
                if let Some(flood) = mix.flood
                    && f64::from(flooded) < mix.share * trial.sent as f64
                {
                    frames.extend(self.pool.copy(&flood.frame(flooded)));
                    flooded += 1;
                }
            }
            was_due = due;
            trial.answers += self.exchange(&mut frames);
            while turn.elapsed() < POLL_INTERVAL {
                std::hint::spin_loop();
            }
        }
        let (last, answers) = self.settle(&arrivals)?;
        trial.lost = trial.sent.saturating_sub(last - first);
        trial.answers += answers;
        Ok(trial)
    }

    /// Waits until nothing more arrives. Returns the sink's count and the number of replies.
    fn settle(&mut self, arrivals: impl Fn() -> Result<u64>) -> Result<(u64, u64)> {
        let (mut count, mut since, mut answers) = (arrivals()?, Instant::now(), 0);
        while since.elapsed() < LOST_AFTER {
            answers += self.exchange(&mut Vec::new());
            std::thread::sleep(POLL_INTERVAL);
            if std::mem::replace(&mut count, arrivals()?) != count {
                since = Instant::now();
            }
        }
        Ok((count, answers))
    }

    /// Sends `frames`, and returns the number of frames that the subject has sent back.
    fn exchange(&mut self, frames: &mut Vec<Frame>) -> u64 {
        let mut back = Vec::new();
        let count = self.port.receive(&mut self.pool, &mut back);
        for frame in back {
            let answer = flood::answer(&frame);
            self.pool.give(frame);
            frames.extend(answer.and_then(|answer| self.pool.copy(&answer)));
        }
        self.port.transmit(&mut self.pool, frames);
        self.port.housekeeping(&mut self.pool);
        count as u64
    }
}
