//! Runs a flood a millisecond at a time, and measures the heap that it costs.

use std::time::Duration;

use super::{RESIDENT, Town, kinds::Kind};
use crate::{limits::stated_memory, prelude::*};

const STEP: Duration = millis(1);
/// The log lines that one interface may write at once. It may write one more each second.
const LOG_BURST: usize = 30;

pub struct Flood {
    pub town: Town,
    kind: Kind,
    /// The nodes that get each frame, with the interface.
    pub victims: Vec<(NodeId, u16)>,
    per_step: u64,
    sent: u64,
    /// The bytes that the heap has grown by, now and at most.
    heap: (i64, i64),
    lines_before: usize,
}

impl Flood {
    pub fn new(town: Town, kind: Kind, per_second: u64) -> Self {
        let victim = (kind.victim)(&town);
        let (per_step, lines_before) = (per_second / 1000, town.log(victim.0).lines().count());
        Self { town, kind, victims: vec![victim], per_step, sent: 0, heap: (0, 0), lines_before }
    }

    /// The flood's next frames for `victim`.
    pub fn frames(&mut self, count: u64) -> Vec<Vec<u8>> {
        let mac = self.town.mac(self.victims[0].0, self.victims[0].1);
        self.sent += count;
        (self.sent - count..self.sent).map(|number| (self.kind.frame)(mac, number)).collect()
    }

    /// Lets `time` pass under the flood.
    pub fn run(&mut self, time: Duration) {
        for _ in 0..time.as_millis() {
            let step = allocation_counter::measure(|| {
                let frames = self.frames(self.per_step);
                for &(node, interface) in &self.victims {
                    self.town.feed_worker(node, 0, interface, frames.clone());
                }
                self.town.watch(STEP);
            });
            let (now, most) = self.heap;
            self.heap = (now + step.bytes_current, most.max(now + step.bytes_max as i64));
        }
    }

    /// Whether one Echo Request is answered while the flood runs.
    pub fn ping(&mut self, from: NodeId, to: Ipv6Addr) -> bool {
        let before = self.town.count(from, "echo_replies_in");
        _ = self.town.ping_from(from, None, to, 8);
        self.run(millis(20));
        self.town.count(from, "echo_replies_in") > before
    }

    /// Runs for `seconds`, in each of which the server must reach the resident.
    #[track_caller]
    pub fn run_in_use(&mut self, seconds: u64) {
        for _ in 0..seconds {
            assert!(self.ping(self.town.server, RESIDENT), "after {} frames", self.sent);
            self.run(millis(980));
        }
    }

    /// Switches a host on, which must get an address and reach the server with its first packet.
    #[track_caller]
    pub fn admit_newcomer(&mut self) -> NodeId {
        let newcomer = self.town.add_newcomer();
        self.run_in_use(5);
        assert!(self.ping(newcomer, super::SERVER), "{}", self.town.log(newcomer));
        newcomer
    }

    /// Checks what must hold of every flood.
    #[track_caller]
    pub fn finish(self) {
        let Self { town, kind, victims, sent, heap: (_, heap), .. } = &self;
        assert!(*sent >= 10 * (kind.frames_to_fill)(&town.limits) as u64, "the flood is too short");
        town.assert_established();
        let lines = town.log(victims[0].0).lines().count() - self.lines_before;
        let seconds = (sent / self.per_step).div_ceil(1000) as usize;
        assert!(lines <= LOG_BURST + seconds, "{}", town.log(victims[0].0));
        let (heap, stated) = (*heap as f64 / victims.len() as f64, stated_memory(kind.table));
        println!("{}: {sent} frames, {:.2} MB, {lines} lines", kind.table, heap / 1e6);
        assert!(heap <= stated, "the heap grew by {heap} bytes, and the manual says {stated}");
    }
}
