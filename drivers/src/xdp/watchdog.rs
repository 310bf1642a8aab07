//! Compares the counters of the NIC, the XDP program and the ports, to notice lost traffic.

use std::time::Duration;

use super::datapath::{Losses, PortSample};
use super::program::Activity;
use super::warnings::Topic;
use crate::Warning;

/// The least time between two samples.
pub(super) const INTERVAL: Duration = Duration::from_millis(900);
/// The number of samples that must show a fault. The counters are not read at the same instant, and
/// some drivers update theirs only once a second.
const STRIKES: u8 = 3;

/// The counters of a device at one moment.
#[derive(Clone, Debug, Default)]
pub(super) struct Sample {
    pub link_up: bool,
    pub nic_received: u64,
    pub nic_overruns: u64,
    pub nic_errors: u64,
    /// What the program has done since the previous sample. `None` in generic mode.
    pub activity: Option<Activity>,
    pub ports: Vec<PortSample>,
}

impl Sample {
    pub fn losses(&self) -> Losses {
        let mut total = Losses::default();
        self.ports.iter().for_each(|port| total += port.losses);
        total
    }

    /// Returns the number of frames that reached a socket, including those that it then dropped.
    fn reached_sockets(&self) -> u64 {
        self.ports.iter().map(|port| port.received + port.losses.socket_dropped).sum()
    }
}

/// A way in which traffic is being lost. The numbers count frames since the previous sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    NicOverruns(u64),
    NicErrors(u64),
    SocketDrops(u64),
    Truncated(u64),
    Unsegmentable(u64),
    /// The NIC receives frames, but the driver no longer runs the program on them.
    ProgramLost,
    /// The NIC receives frames, but the driver has never run the program.
    ProgramIgnored,
    /// The program redirects frames, but they do not reach a socket.
    RedirectFails,
    /// A transmit ring has frames waiting, and none completes.
    TransmitStalled,
}

impl Fault {
    /// Returns the warning for this fault on the device `name`.
    pub fn describe(self, name: &str) -> (Topic, Warning) {
        let slower_mode = || "set `xdp_mode = \"generic\"`".to_owned();
        let (topic, problem, fix) = match self {
            Self::NicOverruns(count) => (
                Topic::NicDrops,
                format!("the NIC dropped {count} frames because its receive ring was full"),
                format!(
                    "give sixhop more cores, or enlarge the ring with `sudo ethtool -G {name}`"
                ),
            ),
            Self::NicErrors(count) => (
                Topic::NicErrors,
                format!("the NIC dropped {count} frames as too long or damaged"),
                format!("give every node on the link the same MTU, and see `ethtool -S {name}`"),
            ),
            Self::SocketDrops(count) => (
                Topic::SocketDrops,
                format!("{count} frames were dropped because a socket had no room for them"),
                "give sixhop more cores, and check that no sender exceeds the MTU".into(),
            ),
            Self::Truncated(count) => (
                Topic::Truncated,
                format!("{count} frames arrived cut short at the end of a driver's buffer"),
                "give every node on the link the same MTU, or set `xdp_mode = \"copy\"`".into(),
            ),
            Self::Unsegmentable(count) => (
                Topic::Merged,
                format!("{count} merged frames were dropped because they cannot be segmented"),
                "turn off segmentation offloads on the sender or the hypervisor".into(),
            ),
            Self::ProgramLost => (
                Topic::ProgramLost,
                "the driver stopped running the XDP program, which has been installed again".into(),
                format!("if this recurs, {}", slower_mode()),
            ),
            Self::ProgramIgnored => (
                Topic::ProgramLost,
                "the driver does not run the XDP program".into(),
                slower_mode(),
            ),
            Self::RedirectFails => (
                Topic::ProgramLost,
                "redirected frames do not reach the sockets".into(),
                slower_mode(),
            ),
            Self::TransmitStalled => (
                Topic::TransmitStalled,
                "a transmit ring stopped moving although the link is up".into(),
                format!(
                    "look for pause frames in `ethtool -S {name}`, and for a hang in `sudo dmesg`"
                ),
            ),
        };
        (topic, Warning { problem, fix })
    }
}

/// Counts the samples that show a fault, until one shows that all is well.
#[derive(Clone, Copy, Default)]
struct Strikes(u8);

impl Strikes {
    /// Returns true when the fault is confirmed, and then starts again.
    fn update(&mut self, is_well: bool, is_suspect: bool) -> bool {
        self.0 = if is_well { 0 } else { self.0 + u8::from(is_suspect) };
        let is_confirmed = self.0 == STRIKES;
        self.0 %= STRIKES;
        is_confirmed
    }
}

/// Turns the successive samples of one set of ports into faults.
pub(super) struct Watchdog {
    previous: Sample,
    program_has_run: bool,
    program: Strikes,
    redirect: Strikes,
    /// Indexed like the ports.
    transmit: Vec<Strikes>,
}

impl Watchdog {
    pub fn new(first: Sample) -> Self {
        let (program, redirect, transmit) = Default::default();
        Self { previous: first, program_has_run: false, program, redirect, transmit }
    }

    pub fn check(&mut self, sample: Sample) -> Vec<Fault> {
        let old = std::mem::replace(&mut self.previous, sample);
        let new = &self.previous;
        let (old_losses, losses) = (old.losses(), new.losses());
        let rise = |new: u64, old: u64| new.checked_sub(old).filter(|&rise| rise > 0);
        let counted = [
            rise(new.nic_overruns, old.nic_overruns).map(Fault::NicOverruns),
            rise(new.nic_errors, old.nic_errors).map(Fault::NicErrors),
            rise(losses.socket_dropped, old_losses.socket_dropped).map(Fault::SocketDrops),
            rise(losses.truncated, old_losses.truncated).map(Fault::Truncated),
            rise(losses.unsegmentable, old_losses.unsegmentable).map(Fault::Unsegmentable),
        ];
        let mut faults: Vec<_> = counted.into_iter().flatten().collect();

        if let Some(Activity { passed, redirected, .. }) = new.activity {
            self.program_has_run |= passed || redirected;
            // Some NICs count a frame as received although they had no buffer for it.
            let received =
                new.nic_received > old.nic_received && new.nic_overruns == old.nic_overruns;
            if self.program.update(passed || redirected, received) {
                let has_run = self.program_has_run;
                faults.push(if has_run { Fault::ProgramLost } else { Fault::ProgramIgnored });
            }
            let arrived = new.reached_sockets() > old.reached_sockets()
                || new.ports.iter().any(|port| port.readable);
            faults
                .extend(self.redirect.update(arrived, redirected).then_some(Fault::RedirectFails));
        }

        self.transmit.resize(new.ports.len(), Strikes::default());
        let mut stalled = false;
        for ((strikes, old), port) in self.transmit.iter_mut().zip(&old.ports).zip(&new.ports) {
            let is_well = !new.link_up || !port.transmit_waiting || port.completed > old.completed;
            stalled |= strikes.update(is_well, true);
        }
        faults.extend(stalled.then_some(Fault::TransmitStalled));
        faults
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IDLE: Activity = Activity { passed: false, redirected: false, unserved_queue: None };

    /// Returns the faults of six samples of two ports, each changed by `step` from the one before.
    fn faults(mut step: impl FnMut(usize, &mut Sample)) -> Vec<Fault> {
        let ports = vec![PortSample::default(); 2];
        let mut sample = Sample { link_up: true, activity: Some(IDLE), ports, ..Sample::default() };
        let mut watchdog = Watchdog::new(sample.clone());
        let check = |second| {
            step(second, &mut sample);
            watchdog.check(sample.clone())
        };
        (0..6).flat_map(check).collect()
    }

    fn redirect(sample: &mut Sample) {
        sample.nic_received += 1;
        sample.activity = Some(Activity { redirected: true, ..IDLE });
    }

    #[test]
    fn a_working_device_has_no_fault() {
        let forward = |_, sample: &mut Sample| {
            redirect(sample);
            sample.ports[0].received += 1;
            sample.ports[1].transmit_waiting = true;
            sample.ports[1].completed += 1;
        };
        assert_eq!(faults(forward), []);
    }

    #[test]
    fn a_program_that_stops_running_is_told_from_one_that_never_ran() {
        assert_eq!(faults(|_, sample| sample.nic_received += 1), [Fault::ProgramIgnored; 2]);
        let stop = |second, sample: &mut Sample| {
            sample.nic_received += 1;
            sample.activity = Some(Activity { passed: second == 0, ..IDLE });
        };
        assert_eq!(faults(stop), [Fault::ProgramLost]);
    }

    #[test]
    fn nic_counters_that_lag_by_a_sample_are_no_fault() {
        let lag = |second, sample: &mut Sample| {
            sample.activity = Some(Activity { passed: second % 2 == 0, ..IDLE });
            sample.nic_received += second as u64 % 2;
        };
        assert_eq!(faults(lag), []);
    }

    #[test]
    fn redirected_frames_that_reach_no_socket_are_a_fault() {
        assert_eq!(faults(|_, sample| redirect(sample)), [Fault::RedirectFails; 2]);
    }

    #[test]
    fn a_worker_that_does_not_read_is_not_taken_for_a_failed_redirect() {
        let paused = |_, sample: &mut Sample| {
            redirect(sample);
            sample.ports[0].readable = true;
        };
        assert_eq!(faults(paused), []);
    }

    #[test]
    fn a_transmit_ring_stalls_only_while_the_link_is_up() {
        for (link_up, stalls) in [(true, 2), (false, 0)] {
            let wait = |_, sample: &mut Sample| {
                (sample.link_up, sample.ports[1].transmit_waiting) = (link_up, true);
                sample.ports[0].completed += 1;
            };
            assert_eq!(faults(wait), vec![Fault::TransmitStalled; stalls]);
        }
    }
}
