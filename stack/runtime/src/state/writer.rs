//! The thread that writes the state file, no more often than is needed.

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use sixhop_proto::{SavedState, time::Instant};

use super::{Update, file::StateFile, stamp::Stamp};
use crate::handle::Handle;

/// To spare flash memory, renewals are written only once half of the saved lease has passed. These
/// are the limits on that delay.
const SHORTEST_DELAY: Duration = Duration::from_secs(10);
const LONGEST_DELAY: Duration = Duration::from_secs(6 * 3600);
/// The time after which a failed write is repeated.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// Decides when the latest state is written.
#[derive(Default)]
pub(super) struct Schedule {
    pub latest: SavedState,
    /// The state that this node has last written, and when.
    written: Option<(SavedState, Instant)>,
    /// The earliest time for another attempt at a write that has failed.
    retry_at: Instant,
}

impl Schedule {
    pub fn update(&mut self, state: SavedState) {
        if !state.only_extends(&self.latest) {
            self.retry_at = Instant::START;
        }
        self.latest = state;
    }

    pub fn due(&self) -> Instant {
        let due = match &self.written {
            Some((state, _)) if *state == self.latest => Instant::NEVER,
            Some((state, at)) if self.latest.only_extends(state) => {
                *at + ((state.first_expiry() - *at) / 2).clamp(SHORTEST_DELAY, LONGEST_DELAY)
            }
            _ => Instant::START,
        };
        due.max(self.retry_at)
    }

    pub fn record_attempt(&mut self, now: Instant, succeeded: bool) {
        match succeeded {
            true => self.written = Some((self.latest.clone(), now)),
            false => self.retry_at = now + RETRY_INTERVAL,
        }
    }
}

/// The state of the thread `sixhop-state`.
pub(super) struct Writer {
    file: StateFile,
    handle: Handle,
    schedule: Schedule,
    /// The stamp of the last write.
    stamp: Option<Stamp>,
    /// Dropping this tells the management thread that the writer has ended. It is the last field, so
    /// the file is unlocked by then.
    _running: Sender<()>,
}

impl Writer {
    pub fn new(file: StateFile, handle: Handle, running: Sender<()>) -> Self {
        Self { file, handle, schedule: Schedule::default(), stamp: None, _running: running }
    }

    /// Returns whether `state` needs a file to be written or removed.
    pub fn has_work(&self, state: &SavedState) -> bool {
        !state.is_empty() || self.file.exists()
    }

    /// Saves the `updates` until their sender is dropped.
    pub fn run(mut self, updates: Receiver<Update>) {
        let clock = self.handle.clock;
        let mut next = updates.recv().map_err(RecvTimeoutError::from);
        while !next.as_ref().is_err_and(|it| it.is_disconnected()) {
            let revision = next.ok().map(|(revision, state)| {
                self.schedule.update(state);
                revision
            });
            if self.schedule.due() <= clock.now() {
                self.write();
            }
            revision.into_iter().for_each(|it| self.handle.stack.state_saved(it));
            next = match clock.real(self.schedule.due()) {
                Some(due) => updates.recv_deadline(due),
                None => updates.recv().map_err(Into::into),
            };
        }
        // After a reboot, only the wall clock tells the age of the leases.
        let has_jumped = |it: &Stamp| it.wall_clock_has_jumped(&Stamp::now(&clock));
        if self.schedule.due() != Instant::NEVER || self.stamp.as_ref().is_some_and(has_jumped) {
            self.write();
        }
    }

    fn write(&mut self) {
        let stamp = self.stamp.insert(Stamp::now(&self.handle.clock)).clone();
        let succeeded = self.file.write(stamp, &self.schedule.latest);
        self.schedule.record_attempt(self.handle.clock.now(), succeeded);
    }
}
