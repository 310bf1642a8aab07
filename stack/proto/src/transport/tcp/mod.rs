//! TCP sockets: the table of connections, and the glue between the state machine of `sixhop_tcp`,
//! the IP layer and the programs.
//!
//! The table has a shard for each worker. The worker that receives a segment processes it under the
//! connection's own lock, and may lock an interface meanwhile.

mod input;
mod listener;
mod output;
mod shared;
mod socket;
mod stream;
mod table;
mod tuple;

pub(super) use input::is_connected;
pub(crate) use input::{has_connection, receive, receive_error};
pub(super) use listener::Backlog;
pub use listener::Listener;
pub(crate) use shared::Shared;
pub use stream::Stream;
pub(crate) use table::Connections;

use super::{Failure, TransportContext};
use crate::base::{time::Instant, timer_queue::EXPIRIES_AT_ONCE};

/// The resets that a stopping node sends in one call: few enough for every transmit queue.
const RESETS_AT_ONCE: usize = 256;

/// Converts a time for the state machine.
fn tcp_time(now: Instant) -> sixhop_tcp::Instant {
    sixhop_tcp::Instant(now.as_nanos())
}

/// Runs the connections that received segments in this batch, so that each sends one ACK for all.
pub(crate) fn flush(cx: &mut TransportContext<'_>) {
    let mut touched = std::mem::take(cx.touched);
    for shared in touched.drain(..) {
        match cx.has_sent_enough() {
            true => shared.submit(cx.transport, shared.lock()),
            false => shared.run(cx, |_| {}),
        }
    }
    *cx.touched = touched;
}

/// Runs a bounded number of the connections whose timers are due.
pub(crate) fn expire(cx: &mut TransportContext<'_>) {
    for _ in 0..EXPIRIES_AT_ONCE {
        let Some(shared) = cx.transport.connections.pop_due(cx.now) else { break };
        shared.run_timer(cx);
        if cx.has_sent_enough() {
            break;
        }
    }
}

/// Stops all sockets, and resets a bounded number of connections. Returns whether any are left.
pub(crate) fn abort_some(cx: &mut TransportContext<'_>) -> bool {
    let transport = &cx.transport;
    transport.stop();
    cx.touched.extend(transport.connections.take_all());
    for _ in 0..RESETS_AT_ONCE {
        let Some(shared) = cx.touched.pop() else { return false };
        shared.run(cx, |slot| slot.socket.abort(Failure::Stopped));
        shared.end(Failure::Stopped);
    }
    true
}
