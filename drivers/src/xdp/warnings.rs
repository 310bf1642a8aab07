//! The warnings that are in force for a device.

use std::time::{Duration, Instant};

use crate::Warning;

/// How long a warning about an event stays in force after the event last happened.
const EVENT_LIFETIME: Duration = Duration::from_secs(60);

/// What a warning is about. A device has at most one warning on each topic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Topic {
    Mode,
    Mtu,
    VlanStripping,
    BusyPolling,
    Deferral,
    Offloads,
    NicDrops,
    NicErrors,
    SocketDrops,
    Truncated,
    Merged,
    ProgramLost,
    TransmitStalled,
}

/// Keeps the warnings for `sixhop interface`, and logs each one when it comes into force.
pub(super) struct Warnings {
    device: String,
    /// Each with the time at which it expires, if it is about an event.
    entries: Vec<(Topic, Warning, Option<Instant>)>,
}

impl Warnings {
    pub fn new(device: &str) -> Self {
        Self { device: device.into(), entries: Vec::new() }
    }

    /// Sets or clears the warning about a lasting condition, and logs it if its text is new.
    pub fn set(&mut self, topic: Topic, warning: Option<Warning>) {
        let old = self.remove(topic);
        if let Some(warning) = warning {
            if old.as_ref() != Some(&warning) {
                tracing::warn!("{}: {warning}", self.device);
            }
            self.entries.push((topic, warning, None));
        }
    }

    /// Sets a lasting warning that most devices have, and logs it only as information.
    pub fn set_routine(&mut self, topic: Topic, warning: Warning) {
        if self.remove(topic).as_ref() != Some(&warning) {
            tracing::info!("{}: {warning}", self.device);
        }
        self.entries.push((topic, warning, None));
    }

    /// Reports an event. Repeats within its lifetime update the text, but are not logged.
    pub fn event(&mut self, topic: Topic, problem: String, fix: String) {
        let warning = Warning { problem, fix };
        if self.remove(topic).is_none() {
            tracing::warn!("{}: {warning}", self.device);
        }
        self.entries.push((topic, warning, Some(Instant::now() + EVENT_LIFETIME)));
    }

    /// Removes the warning on `topic`, and returns it if it was still in force.
    fn remove(&mut self, topic: Topic) -> Option<Warning> {
        let now = Instant::now();
        self.entries.retain(|(.., expiry)| expiry.is_none_or(|expiry| now < expiry));
        let position = self.entries.iter().position(|entry| entry.0 == topic)?;
        Some(self.entries.remove(position).1)
    }

    pub fn in_force(&self) -> Vec<Warning> {
        let now = Instant::now();
        let current = self.entries.iter().filter(|(.., expiry)| expiry.is_none_or(|it| now < it));
        current.map(|(_, warning, _)| warning.clone()).collect()
    }
}
