//! The state machine in virtual time: against itself, against smoltcp, and against scripted peers.

mod delivery;
mod host;
mod network;
mod path_mtu;
mod performance;
mod protocol;
mod recovery;
mod script;
mod smoltcp_host;

use std::time::Duration;

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}
