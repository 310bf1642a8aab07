//! Keeps a [`Table`] equal to the kernel's, in spite of lost notifications and inconsistent dumps.

use std::{
    collections::BTreeSet,
    io,
    time::{Duration, Instant},
};

use sixhop_drivers::kernel::{Change, Received, RouteMonitor};
use sixhop_proto::{route::Route, wire::Prefix};

use super::{
    table::Table,
    translate::{IfindexMap, OwnLinks, Translator},
    warning::Warning,
};

/// A dump of a table that is changing is slow and inconsistent. So a dump waits until there has
/// been no notification for this long, but it waits no longer than [`LONGEST_WAIT`].
const SILENCE: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The pause after an inconsistent or failed dump. It doubles while the dumps stay so.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// The kernel renews a route's lifetime without a notification. So the table is dumped this long
/// before a route expires, and again when it has expired.
const BEFORE_EXPIRY: Duration = Duration::from_secs(10);
/// Between two dumps for expiring routes, the thread rests this many times as long as a dump takes.
const REST_PER_DUMP: u32 = 10;

/// Where a replica learns of the kernel's table. See [`RouteMonitor`].
pub(super) trait Source {
    fn receive(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Received>;
    fn dump(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()>;
}

impl Source for RouteMonitor {
    fn receive(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Received> {
        RouteMonitor::receive(self, each)
    }

    fn dump(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()> {
        RouteMonitor::dump(self, each)
    }
}

/// A copy of the kernel's table that knows when it has to be dumped again.
pub(super) struct Replica {
    table: Table,
    own: OwnLinks,
    /// The earliest time for the next dump, if the copy may be wrong.
    dump_from: Option<Instant>,
    pause: Duration,
    last_notification: Instant,
    /// When the last dump ended, and how long it took.
    last_dump: (Instant, Duration),
    /// The prefixes that the last dump lacked, and that were kept because it was inconsistent.
    doubted: BTreeSet<Prefix>,
}

impl Replica {
    /// Returns an empty replica whose first dump is due.
    pub fn new(now: Instant) -> Self {
        Self {
            table: Table::default(),
            own: OwnLinks::default(),
            dump_from: Some(now),
            pause: FIRST_PAUSE,
            last_notification: now.checked_sub(SILENCE).unwrap_or(now),
            last_dump: (now, Duration::ZERO),
            doubted: BTreeSet::new(),
        }
    }

    /// Applies up to `most` notifications, and returns their number.
    pub fn listen(
        &mut self,
        now: Instant,
        source: &mut impl Source,
        most: usize,
        warn: &mut dyn FnMut(Warning),
    ) -> usize {
        let count = self.receive(now, source, most, warn, &mut |_| {});
        if count > 0 {
            self.last_notification = now;
        }
        count
    }

    /// Like [`Self::listen`]. It passes each change to `also`, or `None` where some were lost.
    fn receive(
        &mut self,
        now: Instant,
        source: &mut impl Source,
        most: usize,
        warn: &mut dyn FnMut(Warning),
        also: &mut dyn FnMut(Option<&Change>),
    ) -> usize {
        let mut count = 0;
        while count < most {
            let received = source.receive(&mut |change| {
                also(Some(&change));
                self.translator(&self.table, now).warning_for(&change).map(&mut *warn);
                self.table.apply(now, change);
            });
            match &received {
                Ok(Received::Nothing) => break,
                Ok(Received::Message) => {}
                Ok(Received::Overrun) => {
                    tracing::info!("the kernel's route changes overran: dumping its table again");
                }
                Err(error) => tracing::warn!("cannot monitor the kernel's routes: {error}"),
            }
            count += 1;
            if !matches!(received, Ok(Received::Message)) {
                also(None);
                self.table.needs_dump = true;
                if received.is_err() {
                    break;
                }
            }
        }
        if std::mem::take(&mut self.table.needs_dump) {
            self.dump_from = Some(self.dump_from.map_or(now, |from| from.min(now)));
        }
        count
    }

    /// Returns when [`Self::dump`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        let (ended, took) = self.last_dump;
        let before = self.table.next_expiry(ended + BEFORE_EXPIRY).map(|at| at - BEFORE_EXPIRY);
        let after = self.table.next_expiry(ended).map(|at| at + SILENCE);
        let rested = ended + FIRST_PAUSE.max(took * REST_PER_DUMP);
        let for_expiry = before.into_iter().chain(after).min().map(|due| due.max(rested));
        let from = self.dump_from.into_iter().chain(for_expiry).min()?;
        Some((self.last_notification + SILENCE).clamp(from, from + LONGEST_WAIT))
    }

    /// Dumps the whole table, and notes what differs. `clock` returns the time.
    pub fn dump(
        &mut self,
        clock: impl Fn() -> Instant,
        source: &mut impl Source,
        warn: &mut dyn FnMut(Warning),
    ) {
        // Notifications from before an overrun would undo what the dump shows.
        self.listen(clock(), source, usize::MAX, warn);
        self.dump_from = None;
        let (started, mut fresh) = (clock(), Table::default());
        let outcome = source.dump(&mut |change| {
            self.translator(&fresh, started).warning_for(&change).map(&mut *warn);
            fresh.apply_dumped(clock(), change);
        });
        let (now, mut is_exact, mut is_first) = (clock(), outcome.is_ok(), true);
        self.receive(now, source, usize::MAX, warn, &mut |change| {
            if std::mem::take(&mut is_first) {
                fresh.remove_repeats();
            }
            is_exact &=
                !matches!(change, None | Some(Change::Removed(_) | Change::Object(_, None)));
            change.into_iter().for_each(|change| fresh.apply(now, change.clone()));
        });
        match outcome {
            Ok(()) => self.reconcile(now, fresh, is_exact),
            Err(error) => tracing::warn!("cannot dump the kernel's routes: {error}"),
        }
        self.last_dump = (now, clock() - started);
        if is_exact {
            self.pause = FIRST_PAUSE;
        } else {
            self.dump_from = self.dump_from.or(Some(clock() + self.pause));
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// An inconsistent dump may lack routes that exist, so it takes two in a row to remove one.
    fn reconcile(&mut self, now: Instant, mut fresh: Table, is_exact: bool) {
        let doubted_before = std::mem::take(&mut self.doubted);
        if !is_exact {
            let is_new =
                |it: &Prefix| fresh.entries(*it).is_empty() && !doubted_before.contains(it);
            self.doubted = self.table.prefixes().filter(is_new).collect();
            self.doubted.iter().for_each(|prefix| fresh.adopt(&self.table, *prefix));
        }
        let routes = |table, prefix| self.translator(table, now).routes(prefix, &mut |_| {});
        let differs = |it: &Prefix| routes(&self.table, *it) != routes(&fresh, *it);
        let added = fresh.prefixes().filter(|prefix| self.table.entries(*prefix).is_empty());
        let changed: Vec<_> = self.table.prefixes().filter(differs).chain(added).collect();
        *fresh.touched() = std::mem::take(self.table.touched());
        fresh.touched().extend(changed);
        self.table = fresh;
    }

    /// Sets which of the kernel's links are the node's kernel interfaces.
    pub fn set_kernel_interfaces(&mut self, present: IfindexMap) {
        let before = std::mem::replace(&mut self.own.present, present);
        let OwnLinks { present, former } = &mut self.own;
        let links = before.keys().chain(present.keys());
        self.table.touched_links.extend(links.filter(|it| before.get(it) != present.get(it)));
        former.extend(before.keys());
        former.retain(|link| !present.contains_key(link) && self.table.links.contains_key(link));
    }

    /// Returns up to `most` prefixes that may have changed, each with its routes for the RIB.
    pub fn take_changes(
        &mut self,
        now: Instant,
        most: usize,
        warn: &mut dyn FnMut(Warning),
    ) -> Vec<(Prefix, Vec<Route>)> {
        let touched = self.table.touched();
        let touched: Vec<_> = std::iter::from_fn(|| touched.pop_first()).take(most).collect();
        let translator = self.translator(&self.table, now);
        touched.into_iter().map(|prefix| (prefix, translator.routes(prefix, warn))).collect()
    }

    /// Forgets every route, so that the next changes remove them all.
    pub fn clear(&mut self, now: Instant) {
        self.reconcile(now, Table::default(), true);
    }

    fn translator<'a>(&'a self, table: &'a Table, now: Instant) -> Translator<'a> {
        Translator { table, own: &self.own, now }
    }
}
