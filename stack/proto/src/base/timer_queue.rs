//! Timers without scanning: a map ordered by deadline, and a mutex that publishes its earliest
//! deadline.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Deref, DerefMut},
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};

use super::time::Instant;

/// A map in which every entry has a deadline.
#[derive(Debug)]
pub(crate) struct TimerQueue<K, V = ()> {
    entries: BTreeMap<K, (Instant, V)>,
    order: BTreeSet<(Instant, K)>,
}

impl<K, V> Default for TimerQueue<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), order: BTreeSet::new() }
    }
}

impl<K: Ord + Copy, V> TimerQueue<K, V> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|(_, value)| value)
    }

    /// Returns the deadline of `key`, or [`Instant::NEVER`] if it is absent.
    pub fn due(&self, key: &K) -> Instant {
        self.entries.get(key).map_or(Instant::NEVER, |(due, _)| *due)
    }

    pub fn keys(&self) -> impl Iterator<Item = K> {
        self.entries.keys().copied()
    }

    /// Adds an entry, replacing any with the same key.
    pub fn insert(&mut self, key: K, due: Instant, value: V) {
        if let Some((old, _)) = self.entries.insert(key, (due, value)) {
            self.order.remove(&(old, key));
        }
        self.order.insert((due, key));
    }

    /// Like [`Self::insert`], but evicts the entry with the earliest deadline if there would be
    /// more than `limit`. Returns whether an entry was evicted.
    pub fn insert_within(&mut self, limit: usize, key: K, due: Instant, value: V) -> bool {
        let full = self.len() >= limit && !self.contains(&key);
        if full {
            self.pop_first();
        }
        self.insert(key, due, value);
        full
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let (due, value) = self.entries.remove(key)?;
        self.order.remove(&(due, *key));
        Some(value)
    }

    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// Returns the earliest deadline.
    pub fn deadline(&self) -> Instant {
        self.order.first().map_or(Instant::NEVER, |(due, _)| *due)
    }

    /// Returns the keys of the entries that are due by `now`, the earliest first.
    pub fn due_by(&self, now: Instant) -> impl Iterator<Item = K> {
        self.order.iter().take_while(move |(due, _)| *due <= now).map(|(_, key)| *key)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        let (_, key) = self.order.pop_first()?;
        self.entries.remove(&key).map(|(_, value)| (key, value))
    }

    /// Removes and returns an entry whose deadline is not after `now`.
    pub fn pop_due(&mut self, now: Instant) -> Option<(K, V)> {
        if self.deadline() <= now { self.pop_first() } else { None }
    }
}

/// The most timers that one table runs before its worker moves on to the next batch.
pub(crate) const EXPIRIES_AT_ONCE: usize = 32;

/// A timer that is this late shows that the process was suspended.
pub(crate) const PAUSE: Duration = Duration::from_secs(5);

/// State that has timers.
pub(crate) trait Deadline {
    /// Returns when its next timer is due.
    fn deadline(&self) -> Instant;
}

/// A mutex whose content's deadline can be read without locking.
///
/// Every worker checks these deadlines. A worker that sets an earlier deadline sees it before it
/// sleeps, so no other worker has to be woken.
pub(crate) struct Timed<T> {
    deadline: AtomicU64,
    state: CachePadded<Mutex<T>>,
}

/// Keeps a value that is written often on cache lines of its own.
#[repr(align(128))]
struct CachePadded<T>(T);

impl<T: Deadline> Timed<T> {
    pub fn new(state: T) -> Self {
        Self { deadline: state.deadline().as_nanos().into(), state: CachePadded(Mutex::new(state)) }
    }

    pub fn deadline(&self) -> Instant {
        Instant::from_nanos(self.deadline.load(Ordering::Acquire))
    }

    pub fn lock(&self) -> TimedGuard<'_, T> {
        TimedGuard { state: self.state.0.lock(), deadline: &self.deadline }
    }
}

/// A guard that publishes the deadline when it unlocks.
pub(crate) struct TimedGuard<'a, T: Deadline> {
    state: MutexGuard<'a, T>,
    deadline: &'a AtomicU64,
}

impl<T: Deadline> Deref for TimedGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.state
    }
}

impl<T: Deadline> DerefMut for TimedGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.state
    }
}

impl<T: Deadline> Drop for TimedGuard<'_, T> {
    fn drop(&mut self) {
        let deadline = self.state.deadline().as_nanos();
        // Workers read this once per batch, so an unchanged value is not written back.
        if self.deadline.load(Ordering::Relaxed) != deadline {
            self.deadline.store(deadline, Ordering::Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_come_out_in_time_order_and_the_first_makes_room() {
        let at = Instant::from_nanos;
        let mut schedule = TimerQueue::default();
        schedule.insert('a', at(1), ());
        schedule.insert('b', at(2), ());
        schedule.insert('a', at(3), ());
        assert_eq!(schedule.pop_due(at(1)), None);
        assert!(!schedule.insert_within(2, 'a', at(5), ()));
        assert!(schedule.insert_within(2, 'c', at(4), ()));
        assert_eq!(schedule.pop_due(at(9)), Some(('c', ())));
        assert_eq!(schedule.pop_due(at(9)), Some(('a', ())));
        assert_eq!(schedule.deadline(), Instant::NEVER);
    }
}
