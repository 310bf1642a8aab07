//! One worker's part of the filter.

use std::sync::Arc;

use sixhop_conntrack::Ct;

use super::{Hooks, Policy, environment::Environment, inbound, log::RuleLog};
use crate::{
    base::time::Instant,
    counters::Event,
    ip::{IpState, WorkerContext},
    route::RouteReader,
};

/// The policy that a worker applies to its current batch, and what it needs for that.
pub(crate) struct WorkerFilter {
    policy: Option<Arc<Policy>>,
    version: u32,
    pub(super) resources: Resources,
    /// The tracking state of the packet that the node is answering with an error or a reset.
    pub(super) offender: Option<Ct>,
}

/// What the evaluation of a real packet uses or changes, and a dry run does without.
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
        Self { policy: None, version: 0, resources, offender: None }
    }

    /// Takes up a new policy, if there is one. It is called between batches.
    #[inline]
    pub fn refresh(&mut self, ip: &IpState) {
        let version = ip.filter.version();
        if version != self.version {
            (self.policy, self.version) = (ip.filter.policy(), version);
        }
    }

    #[inline]
    pub fn policy(&self) -> Option<&Policy> {
        self.policy.as_deref()
    }

    /// Returns whether there are rules or presets.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.policy.is_some()
    }

    /// Returns the hooks, unless the filter is off.
    #[inline]
    pub fn hooks<'a>(&'a mut self, ip: &'a IpState, now: Instant) -> Option<Hooks<'a>> {
        let policy = self.policy.as_deref()?;
        Some(Hooks { policy, env: Environment { ip, now, resources: Some(&mut self.resources) } })
    }

    /// Returns when [`expire`] must next be called.
    #[inline]
    pub fn deadline(&self, ip: &IpState) -> Instant {
        if ip.filter.version() != self.version {
            return Instant::START;
        }
        let tracker = self.policy().and_then(|policy| policy.tracker.as_ref());
        let tracker = tracker.map_or(Instant::NEVER, |it| Instant::from_nanos(it.deadline()));
        tracker.min(self.resources.delayed.deadline())
    }
}

/// Removes a bounded number of expired connections, and sends the errors that are due.
pub(crate) fn expire(cx: &mut WorkerContext<'_>) {
    let now = cx.now.as_nanos();
    let tracker = cx.state.filter.policy().and_then(|policy| policy.tracker.as_ref());
    if let Some(tracker) = tracker.filter(|it| it.deadline() <= now) {
        cx.counters.events(Event::ConntrackExpired, tracker.expire(now));
    }
    inbound::send_due_errors(cx);
}
