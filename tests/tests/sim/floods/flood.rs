//! Runs a flood a millisecond at a time, and measures the heap that it costs.

use std::time::Duration;

use super::{ACTIVE_HOST, Topology, kinds::Kind};
use crate::{limits::stated_memory, prelude::*};

const STEP: Duration = millis(1);
/// The log burst of one interface. The check allows one more line per second.
const LOG_BURST: usize = 30;

/// A running flood of one kind.
pub struct Flood {
    pub network: Topology,
    kind: Kind,
    /// The nodes that get each frame, with the interface.
    pub victims: Vec<(NodeId, u16)>,
    per_step: u64,
    sent: u64,
    /// The current and the peak heap growth, in bytes.
    heap: (i64, i64),
    lines_before: usize,
}

impl Flood {
    pub fn new(network: Topology, kind: Kind, per_second: u64) -> Self {
        let victim = (kind.victim)(&network);
        let (per_step, lines_before) = (per_second / 1000, network.log(victim.0).lines().count());
        Self { network, kind, victims: vec![victim], per_step, sent: 0, heap: (0, 0), lines_before }
    }

    /// Returns the next `count` frames of the flood.
    pub fn frames(&mut self, count: u64) -> Vec<Vec<u8>> {
        let mac = self.network.mac(self.victims[0].0, self.victims[0].1);
        self.sent += count;
        (self.sent - count..self.sent).map(|number| (self.kind.frame)(mac, number)).collect()
    }

    /// Advances the clock while the flood runs.
    pub fn run(&mut self, time: Duration) {
        for _ in 0..time.as_millis() {
            let step = allocation_counter::measure(|| {
                let frames = self.frames(self.per_step);
                for &(node, interface) in &self.victims {
                    self.network.feed_worker(node, 0, interface, frames.clone());
                }
                self.network.watch(STEP);
            });
            let (now, most) = self.heap;
            self.heap = (now + step.bytes_current, most.max(now + step.bytes_max as i64));
        }
    }

    /// Whether one Echo Request is answered while the flood runs.
    pub fn ping(&mut self, from: NodeId, to: Ipv6Addr) -> bool {
        let before = self.network.count(from, "echo_replies_in");
        _ = self.network.ping_from(from, None, to, 8);
        self.run(millis(20));
        self.network.count(from, "echo_replies_in") > before
    }

    /// Runs for `seconds`. In each second, the server must be able to ping the active host.
    #[track_caller]
    pub fn run_in_use(&mut self, seconds: u64) {
        for _ in 0..seconds {
            assert!(self.ping(self.network.server, ACTIVE_HOST), "after {} frames", self.sent);
            self.run(millis(980));
        }
    }

    /// Starts a new host, which must get an address and reach the server with its first packet.
    #[track_caller]
    pub fn admit_new_host(&mut self) -> NodeId {
        let new_host = self.network.add_new_host();
        self.run_in_use(5);
        assert!(self.ping(new_host, super::SERVER), "{}", self.network.log(new_host));
        new_host
    }

    /// Checks the properties that all floods share: established state survives, and the log and the
    /// heap stay bounded.
    #[track_caller]
    pub fn finish(self) {
        let Self { network, kind, victims, sent, heap: (_, heap), .. } = &self;
        assert!(
            *sent >= 10 * (kind.frames_to_fill)(&network.limits) as u64,
            "the flood is too short"
        );
        network.assert_established();
        let lines = network.log(victims[0].0).lines().count() - self.lines_before;
        let seconds = (sent / self.per_step).div_ceil(1000) as usize;
        assert!(lines <= LOG_BURST + seconds, "{}", network.log(victims[0].0));
        let (heap, stated) = (*heap as f64 / victims.len() as f64, stated_memory(kind.table));
        println!("{}: {sent} frames, {:.2} MB, {lines} lines", kind.table, heap / 1e6);
        assert!(heap <= stated, "the heap grew by {heap} bytes, and the manual states {stated}");
    }
}
