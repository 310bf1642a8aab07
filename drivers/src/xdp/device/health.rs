//! The health checks of an AF_XDP device, and the repairs that they lead to.

use std::time::{Duration, Instant};

use super::Xdp;
use crate::xdp::attachment::{self, NATIVE, Refusal, SEE_KERNEL_LOG};
use crate::xdp::queues::Queues;
use crate::xdp::warnings::Topic;
use crate::xdp::watchdog::{self, Fault, Sample};
use crate::{Error, Warning, XdpMode};

/// The least time between two repairs of a stalled transmit ring, since a repair may not fix it.
const STALL_REPAIR_INTERVAL: Duration = Duration::from_secs(30);

/// How much a repair must redo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Repair {
    /// Count the queues and bind new sockets.
    Sockets,
    /// Also choose the mode and attach the program again, which resets the link of some NICs.
    Mode,
}

impl Xdp {
    pub(super) fn request_repair(&mut self, repair: Repair, reason: &str) {
        if self.repair < Some(repair) {
            tracing::info!("{}: {reason}, so its sockets will be reopened", self.options.name);
            self.repair = Some(repair);
        }
    }

    pub(super) fn sample(&mut self) -> Sample {
        let activity = self.maps.take_activity().ok();
        let unserved = activity.and_then(|activity| activity.unserved_queue);
        if let Some(queue) =
            unserved.filter(|&queue| queue >= self.queues.count().max(self.queues_seen))
        {
            self.queues_seen = queue + 1;
            let reason = format!("frames arrive on queue {queue}, which has no socket");
            self.request_repair(Repair::Sockets, &reason);
        }
        Sample {
            link_up: self.link.state().up,
            nic_received: self.link.received(),
            nic_overruns: self.link.receive_overruns(),
            nic_errors: self.link.receive_errors(),
            activity: activity.filter(|_| self.queues.layout.native),
            ports: self.queues.sample(),
        }
    }

    /// Checks the offloads and the counters, at most once in each interval.
    pub(super) fn check_health(&mut self) {
        let Some((mut watchdog, mut sampled)) = self.watchdog.take() else { return };
        if sampled.elapsed() >= watchdog::INTERVAL {
            sampled = Instant::now();
            let offloads = self.takeover.turn_off_offloads().join(" and ");
            if !offloads.is_empty() {
                let problem = format!("{offloads} had been turned on, and is now off again");
                self.warnings.event(
                    Topic::Offloads,
                    problem,
                    "leave it off while sixhop runs".into(),
                );
            }
            // The entries depend on the NIC's address and VLAN filter, which may have changed.
            // `set_filter` has already reported any failure.
            let _ = self.apply_address_filter();
            watchdog.check(self.sample()).into_iter().for_each(|fault| self.handle(fault));
        }
        self.watchdog = Some((watchdog, sampled));
    }

    /// Repairs a fault if that is possible, and warns of it.
    fn handle(&mut self, fault: Fault) {
        match fault {
            Fault::NicOverruns(count) | Fault::NicErrors(count) => self.nic_dropped += count,
            Fault::Unsegmentable(_) if self.takeover.turn_off_lower_gro() => {
                let name = &self.options.name;
                return tracing::info!(
                    "{name}: turned GRO off below it, as it merges tunneled packets"
                );
            }
            Fault::ProgramIgnored | Fault::RedirectFails
                if self.options.xdp_mode == XdpMode::Auto =>
            {
                let (_, Warning { problem, .. }) = fault.describe(&self.options.name);
                self.request_repair(Repair::Mode, &problem);
                self.constraints.no_native = Some(Refusal::new(NATIVE, problem, SEE_KERNEL_LOG));
                return;
            }
            Fault::ProgramLost | Fault::ProgramIgnored => self.reinstall_program(),
            Fault::TransmitStalled
                if self.last_stall_repair.is_none_or(|at| at.elapsed() > STALL_REPAIR_INTERVAL) =>
            {
                self.last_stall_repair = Some(Instant::now());
                self.request_repair(Repair::Sockets, "a transmit ring has stalled");
            }
            _ => {}
        }
        let (topic, Warning { problem, fix }) = fault.describe(&self.options.name);
        self.warnings.event(topic, problem, fix);
    }

    /// Chooses the mode again if necessary, and prepares a new generation of sockets.
    pub(super) fn rebuild(&mut self, repair: Repair) -> Result<(), Error> {
        if repair == Repair::Mode {
            self.attachment = None;
            if let Some(Err(error)) = self.pending_mtu.take().map(|mtu| self.takeover.set_mtu(mtu))
            {
                tracing::warn!("{error}");
            }
            let attached = attachment::attach(&mut self.takeover, &self.maps, &self.constraints);
            self.attachment = Some(attached?);
        }
        let layout = self.attachment.as_ref().map_or(self.queues.layout, |it| it.layout);
        let seen = std::mem::take(&mut self.queues_seen);
        let queues = Queues::new(&mut self.takeover, &self.options, &self.maps, layout, seen)?;
        self.earlier_losses = self.losses();
        (self.queues, self.link) = (queues, self.takeover.link()?);
        self.report_mode();
        Ok(())
    }

    /// Marks the link as down until a later repair succeeds.
    pub(super) fn fail(&mut self) {
        (self.repair, self.failed) = (Some(Repair::Mode), Some(Instant::now()));
    }
}
