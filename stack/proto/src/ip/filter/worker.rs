//! One worker's part of the filter.

use std::sync::Arc;

use sixhop_conntrack::Ct;

use super::{Hooks, Snapshot, environment::Environment, inbound, log::RuleLog};
use crate::{
    base::time::Instant,
    counters::Event,
    ip::{IpState, WorkerContext},
    route::RouteReader,
};

/// The snapshot that a worker applies to its current batch, and what it needs for that.
pub(crate) struct WorkerFilter {
    snapshot: Option<Arc<Snapshot>>,
    version: u32,
    pub(super) resources: Resources,
    /// The tracking state of the packet that the node is answering with an error or a reset.
    pub(super) invoking_ct: Option<Ct>,
}

/// The worker's state that the evaluation of a packet uses or changes. A dry run has none.
pub(crate) struct Resources {
    pub worker: usize,
    /// The filter's own reader, because it looks sources up while the matches of the destinations
    /// are in use.
    pub routes: RouteReader,
    pub(super) log: RuleLog,
    pub(super) delayed: inbound::DelayedErrors,
}

impl WorkerFilter {
    pub fn new(ip: &IpState, worker: usize) -> Self {
        let (routes, log, delayed) =
            (ip.routes.lock().reader(), RuleLog::new(), Default::default());
        let resources = Resources { worker, routes, log, delayed };
        Self { snapshot: None, version: 0, resources, invoking_ct: None }
    }

    /// Takes up a new snapshot, if there is one. It is called between batches.
    #[inline]
    pub fn refresh(&mut self, ip: &IpState) {
        let version = ip.filter.version();
        if version != self.version {
            (self.snapshot, self.version) = (ip.filter.snapshot(), version);
        }
    }

    #[inline]
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.snapshot.as_deref()
    }

    /// Returns whether there are rules or presets.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Returns the hooks, unless the filter is off.
    #[inline]
    pub fn hooks<'a>(&'a mut self, ip: &'a IpState, now: Instant) -> Option<Hooks<'a>> {
        let snapshot = self.snapshot.as_deref()?;
        Some(Hooks { snapshot, env: Environment { ip, now, resources: Some(&mut self.resources) } })
    }

    /// Returns when [`expire`] must next be called.
    #[inline]
    pub fn deadline(&self, ip: &IpState) -> Instant {
        if ip.filter.version() != self.version {
            return Instant::START;
        }
        let tracker = self.snapshot().and_then(|snapshot| snapshot.tracker.as_ref());
        let tracker = tracker.map_or(Instant::NEVER, |it| Instant::from_nanos(it.deadline()));
        tracker.min(self.resources.delayed.deadline())
    }
}

/// Removes a bounded number of expired connections, and sends the errors that are due.
pub(crate) fn expire(cx: &mut WorkerContext<'_>) {
    let now = cx.now.as_nanos();
    let tracker = cx.state.filter.snapshot().and_then(|snapshot| snapshot.tracker.as_ref());
    if let Some(tracker) = tracker.filter(|it| it.deadline() <= now) {
        cx.counters.events(Event::ConntrackExpired, tracker.expire(now));
    }
    inbound::send_due_errors(cx);
}
