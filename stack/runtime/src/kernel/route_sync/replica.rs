//! Keeps a [`Table`] true to the kernel's, through lost news and readings that changes disturb.

use std::{
    collections::BTreeSet,
    io,
    time::{Duration, Instant},
};

use sixhop_drivers::kernel::{Change, Heard, Routes};
use sixhop_proto::{route::Target, wire::Prefix};

use super::table::{IfindexMap, Table};

/// Reading a table that is changing is slow and inexact. So a reading waits for this much silence,
/// but no longer than [`LONGEST_WAIT`].
const SILENCE: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// The pause after a disturbed or failed reading, which doubles while that goes on.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Where a replica hears of the kernel's table. See [`Routes`].
pub(super) trait Source {
    fn listen(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Heard>;
    fn read_all(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()>;
}

impl Source for Routes {
    fn listen(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<Heard> {
        Routes::listen(self, each)
    }

    fn read_all(&mut self, each: &mut dyn FnMut(Change)) -> io::Result<()> {
        Routes::read_all(self, each)
    }
}

pub(super) struct Replica {
    table: Table,
    /// The working mirrors, as the targets that were last taken had them.
    ifindexes: IfindexMap,
    /// From when the table is to be read afresh.
    read_from: Option<Instant>,
    pause: Duration,
    last_notification: Instant,
    /// The prefixes that the last reading lacked, and that were kept because it was disturbed.
    doubted: BTreeSet<Prefix>,
}

impl Replica {
    /// An empty one, whose first reading is due.
    pub fn new(now: Instant) -> Self {
        Self {
            table: Table::default(),
            ifindexes: IfindexMap::new(),
            read_from: Some(now),
            pause: FIRST_PAUSE,
            last_notification: now.checked_sub(SILENCE).unwrap_or(now),
            doubted: BTreeSet::new(),
        }
    }

    /// Takes in up to `most` messages, and says how many there were.
    pub fn listen(&mut self, now: Instant, source: &mut impl Source, most: usize) -> usize {
        let count = self.hear(now, source, most, &mut |_| {});
        if count > 0 {
            self.last_notification = now;
        }
        count
    }

    /// Like [`Self::listen`], and shows `also` each change, or `None` where some were lost.
    fn hear(
        &mut self,
        now: Instant,
        source: &mut impl Source,
        most: usize,
        also: &mut dyn FnMut(Option<&Change>),
    ) -> usize {
        let mut count = 0;
        while count < most {
            let heard = source.listen(&mut |change| {
                also(Some(&change));
                self.table.apply(change);
            });
            match &heard {
                Ok(Heard::Nothing) => break,
                Ok(Heard::News) => {}
                Ok(Heard::Overrun) => {
                    tracing::info!("the kernel's route changes overran: reading its table afresh");
                }
                Err(error) => tracing::warn!("cannot hear of the kernel's routes: {error}"),
            }
            count += 1;
            if !matches!(heard, Ok(Heard::News)) {
                also(None);
                self.table.is_in_doubt = true;
                if heard.is_err() {
                    break;
                }
            }
        }
        if std::mem::take(&mut self.table.is_in_doubt) {
            self.read_from = Some(self.read_from.map_or(now, |from| from.min(now)));
        }
        count
    }

    /// When [`Self::read`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.read_from
            .map(|from| (self.last_notification + SILENCE).clamp(from, from + LONGEST_WAIT))
    }

    /// Reads the whole table, and notes what differs. `clock` tells the time.
    pub fn read(&mut self, clock: impl Fn() -> Instant, source: &mut impl Source) {
        // News from before a gap would undo what the reading says.
        self.listen(clock(), source, usize::MAX);
        self.read_from = None;
        let mut fresh = Table::default();
        let outcome = source.read_all(&mut |change| fresh.apply(change));
        let mut is_exact = outcome.is_ok();
        self.hear(clock(), source, usize::MAX, &mut |change| {
            is_exact &=
                !matches!(change, None | Some(Change::Removed(_) | Change::NextHop(_, None)));
            change.into_iter().for_each(|change| fresh.apply(change.clone()));
        });
        match outcome {
            Ok(()) => self.reconcile(fresh, is_exact),
            Err(error) => tracing::warn!("cannot read the kernel's routes: {error}"),
        }
        if is_exact {
            self.pause = FIRST_PAUSE;
        } else {
            self.read_from = self.read_from.or(Some(clock() + self.pause));
            self.pause = (self.pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// A disturbed reading may lack routes that are there. It takes two in a row to remove one.
    fn reconcile(&mut self, mut fresh: Table, is_exact: bool) {
        let doubted_before = std::mem::take(&mut self.doubted);
        if !is_exact {
            let is_new_doubt = |it: &Prefix| !fresh.has(*it) && !doubted_before.contains(it);
            self.doubted = self.table.prefixes().filter(is_new_doubt).collect();
            self.doubted.iter().for_each(|prefix| fresh.adopt(&self.table, *prefix));
        }
        let differs = |it: &Prefix| {
            self.table.target(*it, &self.ifindexes) != fresh.target(*it, &self.ifindexes)
        };
        let added = fresh.prefixes().filter(|prefix| !self.table.has(*prefix));
        let changed: Vec<_> = self.table.prefixes().chain(added).filter(differs).collect();
        fresh.touched = std::mem::take(&mut self.table.touched);
        fresh.touched.extend(changed);
        self.table = fresh;
    }

    /// Has routes leave by `kernel_interfaces`, as far as those work.
    pub fn set_kernel_interfaces(&mut self, kernel_interfaces: IfindexMap) {
        let ifindexes = self.table.working(kernel_interfaces);
        if ifindexes != self.ifindexes {
            let before = std::mem::replace(&mut self.ifindexes, ifindexes);
            let differs = |it: &Prefix| {
                self.table.target(*it, &before) != self.table.target(*it, &self.ifindexes)
            };
            let changed: Vec<_> = self.table.prefixes().filter(differs).collect();
            self.table.touched.extend(changed);
        }
    }

    /// Up to `most` prefixes that may have changed, each with what it comes to now.
    pub fn take_changes(&mut self, most: usize) -> Vec<(Prefix, Option<Target>)> {
        let touched: Vec<_> =
            std::iter::from_fn(|| self.table.touched.pop_first()).take(most).collect();
        touched
            .into_iter()
            .map(|prefix| (prefix, self.table.target(prefix, &self.ifindexes)))
            .collect()
    }

    /// Forgets every route, so that the changes remove them all.
    pub fn clear(&mut self) {
        self.reconcile(Table::default(), true);
    }
}
