//! The state file, which keeps the DHCPv6 identities, the leases and the advertised prefixes across
//! restarts. No problem with the file stops the node.

mod file;
mod location;
mod stamp;
#[cfg(test)]
mod tests;
mod writer;

use std::{sync::Arc, time::Duration};

use crossbeam_channel::{Receiver, Sender};
use sixhop_drivers::CapabilityProfile;
use sixhop_proto::{Downtime, SavedState, time::Instant};

pub(crate) use self::file::StateProblem;
#[cfg(feature = "fuzzing")]
pub(crate) use self::file::parse;
use self::{file::StateFile, stamp::Stamp, writer::Writer};
use crate::{base::Lifecycle, config::Config, handle::Handle};

/// How long a stopping node waits for the last write.
const STOP_WAIT: Duration = Duration::from_secs(5);

/// A state to save, with its revision.
type Update = (u64, SavedState);

/// The management thread's side of the state file. A thread of its own writes the file, and is
/// started only when there is something to keep.
pub(crate) struct StateStore {
    handle: Handle,
    /// The writer, until its thread starts.
    idle: Option<Writer>,
    /// It holds only the latest update.
    updates: (Sender<Update>, Receiver<Update>),
    /// It is disconnected when the writer ends.
    ended: Receiver<()>,
}

impl StateStore {
    /// Finds the node's state file. This creates nothing.
    pub fn locate(config: &Config) -> StateFile {
        StateFile::new(location::directory(config, &location::Environment::read()))
    }

    /// Reads `file`, and restores the stack from it. Call it before the workers start.
    pub fn restore(mut file: StateFile, handle: Handle) -> Self {
        let Handle { stack, clock, .. } = &handle;
        let (state, saved_at, downtime) = match file.read() {
            Some((stamp, state)) => (state, stamp.node_time(), stamp.until(&Stamp::now(clock))),
            None => (SavedState::default(), Instant::START, Downtime::default()),
        };
        stack.restore(clock.now(), state, saved_at, downtime);
        let (running, ended) = crossbeam_channel::bounded(0);
        let idle = Some(Writer::new(file, handle.clone(), running));
        Self { handle, idle, updates: crossbeam_channel::bounded(1), ended }
    }

    /// Passes the stack's state to the writer, if it may have changed. This never blocks.
    pub fn save_changes(&mut self, lifecycle: &Arc<Lifecycle>) {
        let Some(update) = self.handle.stack.take_state(self.handle.clock.now()) else { return };
        if let Some(writer) = self.idle.take_if(|it| it.has_work(&update.1)) {
            let updates = self.updates.1.clone();
            let write = move || writer.run(updates);
            if let Err(error) =
                lifecycle.spawn("sixhop-state".into(), CapabilityProfile::Files, write)
            {
                tracing::warn!("cannot save the state: {error}");
            }
        }
        _ = self.updates.1.try_recv();
        _ = self.updates.0.try_send(update);
    }

    /// Waits for the writer to save what is outstanding.
    pub fn close(mut self, lifecycle: &Arc<Lifecycle>) {
        self.save_changes(lifecycle);
        drop((self.updates, self.idle));
        if self.ended.recv_timeout(STOP_WAIT).is_err_and(|it| it.is_timeout()) {
            tracing::warn!("stopping although the state file is still being written");
        }
    }
}
