//! A time limit for a whole exchange, which a slow sender cannot extend.

use std::{
    io::{self, ErrorKind, Read},
    time::{Duration, Instant},
};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Deadline(Instant);

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        Self(Instant::now() + limit)
    }

    /// Returns the remaining time, or `TimedOut` if there is none.
    pub fn left(self) -> io::Result<Duration> {
        let left = self.0.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
    }

    /// Returns a reader of `source` that passes the remaining time to `set_timeout` before each
    /// read.
    pub fn reader<S, F>(self, source: S, set_timeout: F) -> impl Read
    where
        S: Read,
        F: Fn(&S, Option<Duration>) -> io::Result<()>,
    {
        Reader { deadline: self, source, set_timeout }
    }
}

/// Returns whether `error` is a socket timeout, which is reported as either of two kinds.
pub(crate) fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::WouldBlock)
}

struct Reader<S, F> {
    deadline: Deadline,
    source: S,
    set_timeout: F,
}

impl<S: Read, F: Fn(&S, Option<Duration>) -> io::Result<()>> Read for Reader<S, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (self.set_timeout)(&self.source, Some(self.deadline.left()?))?;
        self.source.read(buffer)
    }
}
