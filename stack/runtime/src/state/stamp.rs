//! Works out how long a node was stopped, without trusting the wall clock more than necessary.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use sixhop_proto::{Downtime, time::Instant};

use crate::base::Clock;

/// A wall clock that shows a time before 2025 has not been set.
const EARLIEST_UNIX_SECONDS: u64 = 1_735_689_600;
/// By how much two clocks can differ without either having been set.
const TOLERANCE: u64 = 60;

/// One moment on three clocks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    /// The time on the node's own clock, to which the times in the state refer.
    pub node_milliseconds: u64,
    /// Identifies the boot of the machine. It is empty if it is unknown.
    pub boot_id: String,
    /// The time since that boot, including any suspend.
    pub boot_milliseconds: u64,
    pub unix_seconds: u64,
}

impl Stamp {
    pub fn now(clock: &Clock) -> Self {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let since_boot = Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default();
        Self {
            node_milliseconds: clock.uptime().as_millis() as u64,
            boot_id: boot_id.trim().into(),
            boot_milliseconds: since_boot.as_millis() as u64,
            unix_seconds: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        }
    }

    pub fn node_time(&self) -> Instant {
        Instant::START + Duration::from_millis(self.node_milliseconds)
    }

    /// Returns the time from this stamp to the `later` one. The wall clock is used only across a
    /// reboot, and only if it is plausible.
    pub fn until(&self, later: &Self) -> Downtime {
        let is_known = !self.boot_id.is_empty() && !later.boot_id.is_empty();
        let is_same_boot = self.boot_id == later.boot_id;
        let exact = later.boot_milliseconds.checked_sub(self.boot_milliseconds);
        if let Some(exact) = exact.filter(|_| is_known && is_same_boot).map(Duration::from_millis) {
            return Downtime { at_least: exact, estimate: Some(exact) };
        }
        let has_rebooted = is_known && !is_same_boot;
        let at_least =
            Duration::from_millis(if has_rebooted { later.boot_milliseconds } else { 0 });
        let wall = later.unix_seconds.checked_sub(self.unix_seconds).filter(|seconds| {
            self.unix_seconds >= EARLIEST_UNIX_SECONDS
                && seconds.saturating_add(TOLERANCE) >= at_least.as_secs()
        });
        Downtime { at_least, estimate: wall.map(|it| Duration::from_secs(it).max(at_least)) }
    }

    /// Returns whether the wall clock has been set between this stamp and the `later` one.
    pub fn wall_clock_has_jumped(&self, later: &Self) -> bool {
        let passed = later.boot_milliseconds.saturating_sub(self.boot_milliseconds) / 1000;
        later.unix_seconds.abs_diff(self.unix_seconds + passed) > TOLERANCE
    }
}
