//! The timeouts and the status of every protocol but TCP. The timeouts are Linux's defaults.

use crate::base::{
    key::protocol::*,
    timeout::{Priority, Retention, SECOND, Timeout},
};

/// An exchange that goes on for longer than this is a stream, and not a single request.
pub const STREAM_AGE: u64 = 2 * SECOND;

/// Returns a connection's retention after a packet, and whether the connection is assured.
/// `was_replied` tells whether a reply had been seen before this packet.
pub fn retention(protocol: u8, was_replied: bool, is_reply: bool, age: u64) -> (Retention, bool) {
    let is_stream = was_replied && age > STREAM_AGE;
    let (timeout, is_assured) = match protocol {
        UDP if is_stream => (Timeout::Seconds120, true),
        UDP_LITE if was_replied => (Timeout::Seconds120, true),
        GRE if was_replied => (Timeout::Seconds180, true),
        SCTP if was_replied => (Timeout::Seconds210, true),
        UDP | UDP_LITE | GRE | SCTP | ICMP => (Timeout::Seconds30, false),
        _ => (Timeout::Seconds600, false),
    };
    let priority = match was_replied || is_reply {
        // Anybody can keep many pings going, so only what Linux calls assured is protected.
        true if is_stream && is_assured => Priority::High,
        true => Priority::Medium,
        false => Priority::Low,
    };
    (Retention { timeout, priority }, is_assured)
}
