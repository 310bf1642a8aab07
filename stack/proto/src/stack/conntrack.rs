//! The calls that list and remove tracked connections.

use std::sync::Arc;

use sixhop_conntrack::{Ct, Entry, TcpState, Tracker};

use super::Stack;
use crate::{
    base::time::Instant,
    report::{ConnectionFilter, Conntrack, TrackedConnection, TrackedState},
};

impl Stack {
    /// Returns the size of the connection table, without visiting any connection.
    pub fn conntrack_summary(&self) -> Conntrack {
        let tracker = self.tracker();
        Conntrack {
            tracking: tracker.is_some(),
            count: tracker.map_or(0, |it| it.count()),
            limit: self.ip.limits.tracked_connections,
            ..Conntrack::default()
        }
    }

    /// Counts the connections that `filter` selects, and lists up to `most` of them.
    pub fn conntrack(&self, now: Instant, filter: &ConnectionFilter, most: usize) -> Conntrack {
        let mut report = self.conntrack_summary();
        let Some(tracker) = self.tracker() else { return report };
        let Conntrack { count, matched, connections, .. } = &mut report;
        // The visits hold a lock that workers need, so the list should not grow during them.
        connections.reserve(most.min(2 * *count));
        tracker.for_each(now.as_nanos(), |entry| {
            let connection = describe(entry);
            if filter.matches(&connection) {
                *matched += 1;
                connections.extend((*matched <= most).then_some(connection));
            }
        });
        let key = |it: &TrackedConnection| {
            let source = (it.source, it.source_port, it.identifier);
            (it.protocol, source, it.destination, it.destination_port)
        };
        connections.sort_unstable_by_key(key);
        // A connection that has moved within the table meanwhile was visited twice.
        *matched -= connections.len();
        connections.dedup_by_key(|it| key(it));
        *matched += connections.len();
        report
    }

    /// Removes the connections that `filter` selects, and returns their number.
    pub fn flush_conntrack(&self, now: Instant, filter: &ConnectionFilter) -> usize {
        let is_selected = |entry: &Entry| filter.matches(&describe(entry));
        self.tracker().map_or(0, |tracker| tracker.flush(now.as_nanos(), is_selected))
    }

    fn tracker(&self) -> Option<Arc<Tracker>> {
        self.ip.filter.snapshot()?.tracker.clone()
    }
}

fn describe(entry: &Entry) -> TrackedConnection {
    let replied = entry.status & Ct::SEEN_REPLY != 0;
    let state = match entry.tcp_state {
        None | Some(TcpState::Established) if replied => TrackedState::Established,
        None | Some(TcpState::Established) => TrackedState::Unreplied,
        Some(TcpState::SynSent | TcpState::SynSent2) => TrackedState::SynSent,
        Some(TcpState::SynRecv) => TrackedState::SynRecv,
        Some(TcpState::FinWait) => TrackedState::FinWait,
        Some(TcpState::CloseWait) => TrackedState::CloseWait,
        Some(TcpState::LastAck) => TrackedState::LastAck,
        Some(TcpState::TimeWait) => TrackedState::TimeWait,
        Some(TcpState::Close) => TrackedState::Close,
    };
    let (source_port, destination_port) = entry.ports.unzip();
    TrackedConnection {
        protocol: entry.protocol,
        source: entry.source,
        source_port,
        destination: entry.destination,
        destination_port,
        identifier: entry.identifier,
        state,
        replied,
        assured: entry.status & Ct::ASSURED != 0,
        expires_seconds: entry.expires_in.as_secs(),
    }
}
