//! Measures the loss that a flood causes to other traffic on memif, where sixhop itself is the
//! limit. A flow runs at half of the node's highest rate while a flood runs at a tenth of it.

use std::time::Duration;

use anyhow::Result;
use sixhop_proto::wire::Prefix;

use super::testbed::MemifTestbed;
use crate::case::Plan;
use crate::case::flood::{FLOOD, FLOW, KEPT_PACE};
use crate::measure::Spread;
use crate::results::CaseResults;
use crate::testbed::memif::MemifLinks;
use crate::tester::{Link, Pace, Tester};
use crate::traffic::flood::{self, Flood};
use crate::traffic::{FRAME_BYTES, NEXT_HEADER_AT, UDP};

/// The number of different frames in a flood, which is more than any of the node's tables holds.
const FLOOD_FRAMES: u32 = 1 << 18;

/// Links that add flood frames to whatever the tester sends, and hide their effects from it.
struct FloodedLinks<'a> {
    links: &'a mut MemifLinks,
    frames: &'a [Vec<u8>],
    next: usize,
    /// The flood frames that are due, including a fraction of one.
    due: f64,
}

impl Link for FloodedLinks<'_> {
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
        self.due += starts.len() as f64 * FLOOD / FLOW;
        let end = self.frames.len().min(self.next + self.due as usize);
        if end > self.next {
            self.links.send_whole(&self.frames[self.next..end]);
            (self.due, self.next) = (self.due - (end - self.next) as f64, end % self.frames.len());
        }
        self.links.send(starts)
    }

    fn receive(&mut self, mut each: impl FnMut(&[u8], usize)) -> usize {
        self.links.answer_on_ingress(flood::answer);
        // The gateways have link-local addresses. The addresses that a scan asks for do not exist.
        self.links.receive(|frame, length| {
            let is_flow = length == FRAME_BYTES && frame[NEXT_HEADER_AT] == UDP;
            if is_flow || flood::is_about_gateway(frame) {
                each(frame, length);
            }
        })
    }

    fn reply(&mut self, frame: &[u8]) {
        self.links.reply(frame);
    }
}

pub fn run(plan: &Plan) -> Result<CaseResults> {
    let what = "a flow at half of sixhop's rate, and a flood at a tenth";
    let mut results = CaseResults::new("memif-floods", super::title(what, &plan.table));
    let (table, duration) = (plan.table.with([Prefix::DEFAULT]), plan.schedule.duration);
    let mut capacities = Vec::new();
    for flood in [None].into_iter().chain(plan.floods.iter().copied().map(Some)) {
        let name = flood.map_or("no flood", Flood::name);
        let frames = flood.into_iter().flat_map(|it| (0..FLOOD_FRAMES).map(move |n| it.frame(n)));
        let frames = Vec::from_iter(frames);
        // Each flood gets a new node, whose tables then stay full from round to round.
        let mut testbed = MemifTestbed::with_flood_targets(&table, &plan.program)?;
        testbed.tester.link.has_only_gateways = true;
        let mut paces = Vec::new();
        let losses = plan.schedule.run_rounds(results.name, &[name], |_| {
            testbed.turn(|tester| {
                // The machine's speed drifts, so each round measures it anew.
                let capacity = tester.highest_rate(duration)?;
                capacities.push(capacity);
                let (lost, pace) = measure(tester, &frames, FLOW * capacity * 1e6, duration)?;
                paces.push(pace);
                Ok(lost)
            })
        })?;
        results.add_each(&[name], "% lost", &losses);
        if Spread::of(paces).median < KEPT_PACE {
            results.notes.push(format!("{name}: the generator fell behind its pace"));
        }
    }
    results.add("sixhop's highest rate", "Mpps", Spread::of(capacities));
    Ok(results)
}

/// Returns the percentage of the flow that was lost, and the fraction of `rate` that was offered.
fn measure(
    tester: &mut Tester<MemifLinks>,
    frames: &[Vec<u8>],
    rate: f64,
    duration: Duration,
) -> Result<(f64, f64)> {
    let links = FloodedLinks { links: &mut tester.link, frames, next: 0, due: 0.0 };
    let mut flooder = Tester::new(links, tester.traffic.clone(), tester.check.clone());
    let outcome = flooder.run_checked(Pace::Steady(rate), duration, &mut ())?;
    // The flood's last replies must not reach the next measurement.
    flooder.run(Pace::Steady(0.0), duration / 10, &mut ())?;
    let offered = outcome.offered.max(1) as f64;
    Ok((100.0 * outcome.lost() as f64 / offered, offered / (rate * duration.as_secs_f64())))
}
