//! The counters and warnings of the connection table.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use sixhop_conntrack::{Confirmed, TableFull, Tracker, Unconfirmed};

use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::{Counters, DropReason, Event},
    ip::IpState,
    link::LogRecord,
};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The earliest times of the next warnings that the table is full. All workers share them.
#[derive(Default)]
pub(crate) struct FullTableWarnings {
    evicting: AtomicU64,
    refusing: AtomicU64,
}

/// Enters a new connection into the table, and counts the result.
pub(super) fn confirm(
    ip: &IpState,
    counters: &Counters,
    now: Instant,
    tracker: &Tracker,
    new: Unconfirmed,
) -> Result<(), DropReason> {
    let warn = |next: &AtomicU64, consequence: &str| {
        let later = |next| (next <= now.as_nanos()).then(|| (now + WARNING_INTERVAL).as_nanos());
        if next.fetch_update(Relaxed, Relaxed, later).is_ok() {
            let text = format!(
                "the table of {} tracked connections is full, so {consequence}. Unless this is a \
                 flood, raise limits.tracked_connections",
                tracker.limit()
            );
            ip.shared.hooks.log(LogRecord { interface: InterfaceId::NONE, warning: true, text });
        }
    };
    match tracker.confirm(now.as_nanos(), new) {
        Ok(Confirmed::Existed) => return Ok(()),
        Ok(Confirmed::Created) => {}
        Ok(Confirmed::Evicted) => {
            counters.event(Event::ConntrackEvicted);
            warn(&ip.full_table_warnings.evicting, "those that are not established are evicted");
        }
        Err(TableFull) => {
            warn(&ip.full_table_warnings.refusing, "new connections are dropped");
            return Err(DropReason::ConntrackFull);
        }
    }
    counters.event(Event::ConntrackCreated);
    Ok(())
}
