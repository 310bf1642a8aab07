//! A flow at a steady rate, whatever arrives, with a flood among its frames.

use std::time::{Duration, Instant};

use anyhow::Result;
use sixhop_drivers::{BATCH, Frame};

use super::generator::{Generator, LOOK_EVERY, LOST_AFTER};
use crate::flood::{self, Flood};
use crate::traffic::Traffic;

#[derive(Clone, Copy)]
pub struct Mix<'a> {
    pub traffic: &'a Traffic,
    /// Of the flow, in frames a second.
    pub rate: f64,
    pub flood: Option<Flood>,
    /// The flood's frames for each of the flow's.
    pub share: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Endurance {
    /// Frames of the flow, with those that the link refused.
    pub sent: u64,
    pub lost: u64,
    /// Frames that the subject sent back.
    pub answers: u64,
}

impl Generator {
    /// Sends `mix` for `duration`. `arrivals` gives the sink's count.
    pub fn steady(
        &mut self,
        mix: Mix<'_>,
        duration: Duration,
        arrivals: impl Fn() -> Result<u64>,
    ) -> Result<Endurance> {
        let (mut flow, mut frames) = (mix.traffic.0.iter().cycle(), Vec::new());
        let (mut trial, mut flooded, mut was_due) = (Endurance::default(), 0, 0);
        let first = self.settle(&arrivals)?.0;
        let start = Instant::now();
        while start.elapsed() < duration {
            let turn = Instant::now();
            let due = (mix.rate * start.elapsed().as_secs_f64()) as usize;
            // After a stall of its own it makes up for one batch only: more would be a burst.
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
            while turn.elapsed() < LOOK_EVERY {
                std::hint::spin_loop();
            }
        }
        let (last, answers) = self.settle(&arrivals)?;
        trial.lost = trial.sent.saturating_sub(last - first);
        trial.answers += answers;
        Ok(trial)
    }

    /// Waits until nothing more arrives. Gives the sink's count, and the frames that came back.
    fn settle(&mut self, arrivals: impl Fn() -> Result<u64>) -> Result<(u64, u64)> {
        let (mut count, mut since, mut answers) = (arrivals()?, Instant::now(), 0);
        while since.elapsed() < LOST_AFTER {
            answers += self.exchange(&mut Vec::new());
            std::thread::sleep(LOOK_EVERY);
            if std::mem::replace(&mut count, arrivals()?) != count {
                since = Instant::now();
            }
        }
        Ok((count, answers))
    }

    /// Sends `frames`, and says how many have come back.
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
