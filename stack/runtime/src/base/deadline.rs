//! One time limit for a whole exchange, which a trickle of bytes cannot put off.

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

    /// The time that is left. It is an error that none is.
    pub fn left(self) -> io::Result<Duration> {
        let left = self.0.saturating_duration_since(Instant::now());
        if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
    }

    /// Reads from `source`, giving `set_timeout` the time that is left before each call.
    pub fn reader<S, F>(self, source: S, set_timeout: F) -> impl Read
    where
        S: Read,
        F: Fn(&S, Option<Duration>) -> io::Result<()>,
    {
        Reader { deadline: self, source, set_timeout }
    }
}

/// Whether a call ended at its socket's timeout, for which there are two names.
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
