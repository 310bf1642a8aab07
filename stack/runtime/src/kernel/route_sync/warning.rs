//! The warnings about kernel routes that the node cannot follow exactly.

use std::{
    collections::HashMap,
    fmt,
    mem::{Discriminant, discriminant},
    time::Duration,
};

use sixhop_proto::{LogLimit, route::MAX_PATHS, time::Instant, wire::Prefix};

/// The rate limit for each kind of warning: a burst, and then one line in each period.
const BURST: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);

/// Why the node treats a prefix differently from the kernel.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Warning {
    pub prefix: Prefix,
    pub cause: Cause,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Cause {
    /// All of the route's paths lead to something like this.
    Unreachable(String),
    /// One of the route's paths leads to this.
    PathLeftOut(String),
    TooManyPaths,
    /// The route has these attributes.
    Ignored(Vec<&'static str>),
    SourceSpecific,
    OtherTable(u32),
    /// The RIB had no room for this many routes of a batch that began with the prefix.
    NoRoom(usize),
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNUSABLE: &str = "which sixhop cannot use";
        let route = format_args!("the kernel's route for {}", self.prefix);
        match &self.cause {
            Cause::Unreachable(to) if self.prefix == Prefix::DEFAULT => {
                write!(f, "{route} leads to {to}, {UNUSABLE}: the route is left out")
            }
            Cause::Unreachable(to) => write!(
                f,
                "{route} leads to {to}, {UNUSABLE}: the prefix is unreachable unless it has \
                 another route"
            ),
            Cause::PathLeftOut(to) => {
                write!(f, "{route} has a path to {to}, {UNUSABLE}: the path is left out")
            }
            Cause::TooManyPaths => {
                write!(f, "{route} has more than {MAX_PATHS} paths: the others are left out")
            }
            Cause::Ignored(names) => {
                write!(f, "{route} has \"{}\", which sixhop does not obey", names.join("\", \""))
            }
            Cause::SourceSpecific => write!(
                f,
                "{route} has \"from\", and sixhop has no routes by source address: the route is \
                 left out"
            ),
            Cause::OtherTable(table) => write!(
                f,
                "{route} is in table {table}, and sixhop follows only the table that kernel_table \
                 names: the route is left out"
            ),
            Cause::NoRoom(count) => write!(
                f,
                "the table has no room for {count} of the kernel's routes: have the routing daemon \
                 export fewer"
            ),
        }
    }
}

/// Logs warnings, with a rate limit for each kind so that a flood of one cannot hide another.
#[derive(Default)]
pub(super) struct WarningLog {
    limits: HashMap<Discriminant<Cause>, LogLimit>,
}

impl WarningLog {
    pub fn warn(&mut self, now: Instant, warning: &Warning) {
        let limit = self.limits.entry(discriminant(&warning.cause));
        let limit = limit.or_insert_with(|| LogLimit::new(BURST, PERIOD));
        if let Some(line) = limit.offer(now, format_args!("{warning}")) {
            tracing::warn!("{line}");
        }
    }

    /// Logs the lines that were held back and are due. Returns the time until the next one is.
    pub fn release(&mut self, now: Instant) -> Option<Duration> {
        for line in self.limits.values_mut().filter_map(|limit| limit.release(now)) {
            tracing::warn!("{line}");
        }
        let next = self.limits.values().map(LogLimit::deadline).min();
        next.filter(|due| *due != Instant::NEVER).map(|due| due - now)
    }
}
