//! The engine's time, read from the machine.

use std::time::Duration;

use sixhop_proto::time::Instant;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Clock(std::time::Instant);

impl Clock {
    pub fn start() -> Self {
        Self(std::time::Instant::now())
    }

    #[inline]
    pub fn now(&self) -> Instant {
        Instant::START + self.0.elapsed()
    }

    /// The machine's time for a deadline, unless it never comes.
    pub fn real(&self, deadline: Instant) -> Option<std::time::Instant> {
        let since_start = (deadline != Instant::NEVER).then(|| deadline - Instant::START)?;
        self.0.checked_add(since_start)
    }

    pub fn uptime(&self) -> Duration {
        self.0.elapsed()
    }
}
