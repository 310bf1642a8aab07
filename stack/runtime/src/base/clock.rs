//! The clock from which the protocol stack gets its time.

use std::time::Duration;

use sixhop_proto::time::Instant;

/// A monotonic clock that starts at [`Instant::START`] when the node starts.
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

    /// Converts a deadline of the stack to system time. Returns `None` for a deadline that never
    /// comes.
    pub fn real(&self, deadline: Instant) -> Option<std::time::Instant> {
        let since_start = (deadline != Instant::NEVER).then(|| deadline - Instant::START)?;
        self.0.checked_add(since_start)
    }

    pub fn uptime(&self) -> Duration {
        self.0.elapsed()
    }
}
