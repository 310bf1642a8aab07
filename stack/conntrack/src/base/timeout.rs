//! How long an idle connection is kept, and whether it may be evicted.

use bytemuck::Zeroable;

/// One second, in the nanoseconds that all times are counted in.
pub const SECOND: u64 = 1_000_000_000;

/// The idle timeouts. There are few, so that connections with the same one can share a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Timeout {
    Seconds10 = 0,
    Seconds30,
    Seconds60,
    Seconds120,
    Seconds180,
    Seconds210,
    Seconds300,
    Seconds600,
    /// The least for which an established TCP connection must be kept (RFC 6092 REC-35).
    Minutes124,
    Days5,
}

impl Timeout {
    pub const COUNT: usize = Self::Days5 as usize + 1;

    pub fn nanoseconds(self) -> u64 {
        [10, 30, 60, 120, 180, 210, 300, 600, 124 * 60, 5 * 86_400][self as usize] * SECOND
    }
}

/// The order in which a full table evicts connections.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Priority {
    /// It has seen no reply, its handshake is incomplete, or it has been closed.
    Low = 0,
    /// It has seen a reply but is not assured, or it is TCP after an unverified reset.
    Medium,
    /// It is established, and is never evicted.
    High,
}

impl Priority {
    pub const COUNT: usize = Self::High as usize + 1;
}

/// A connection's timeout and priority.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Retention {
    pub timeout: Timeout,
    pub priority: Priority,
}
