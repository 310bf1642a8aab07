//! A short list of values that routers have advertised, each with its lifetime.

use std::{cell::Cell, cmp::Reverse, net::Ipv6Addr, time::Duration};

use super::{attachment::CheckStep, flood_guard::UnconfirmedRouters};
use crate::{
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    counters::Event,
    link::Context,
    report::Expiring,
};

/// Advertisements of one router that arrive this close together are taken to be the parts of one
/// that did not fit the MTU (RFC 4861 §6.2.3).
const SPLIT_WINDOW: Duration = Duration::from_millis(250);
/// How long a stale entry must have gone without renewal before it is evicted from a full list.
/// A flood is much faster than this, so it cannot evict entries that are in use.
const EVICT_STALE_AFTER: Duration = Duration::from_secs(60);

/// The sender of the advertisement that is being processed.
pub(super) struct Sender<'a> {
    pub address: Ipv6Addr,
    /// Whether it has ever answered a solicitation. Only then may it evict other routers' entries.
    pub confirmed: bool,
    pub unconfirmed: &'a UnconfirmedRouters,
    /// Whether a part of its advertisement did not fit in a list.
    pub overflowed: Cell<bool>,
}

impl Sender<'_> {
    /// Records that a part of the advertisement did not fit.
    pub fn refuse(&self, cx: &Context) {
        cx.count(Event::LearnedRefused);
        self.overflowed.set(true);
    }
}

/// How likely an advertised value is to still be right. A greater value is preferred.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Freshness {
    /// False if the value is stale: its router has since advertised other values in its place, or
    /// the host may have moved to another network and has not heard the value again.
    pub current: bool,
    /// Greater for a value that a router began to advertise more recently.
    pub rank: u64,
}

impl Freshness {
    /// The freshness of a value that was configured rather than advertised.
    pub const CONFIGURED: Self = Self { current: true, rank: 0 };
}

/// One advertised value, with its expiry time and its router.
pub(super) struct AdvertisedEntry<K, V> {
    pub key: K,
    pub value: V,
    pub until: Instant,
    pub freshness: Freshness,
    renewed: Instant,
    /// The router that advertised it first, or the confirmed router that did so last.
    from: Ipv6Addr,
}

/// At most `LIMIT` entries, in the order in which they were first advertised. A flood cannot evict
/// established entries: see [`Self::evict`].
pub(super) struct AdvertisedList<K, const LIMIT: usize, V = ()>(Vec<AdvertisedEntry<K, V>>);

impl<K, const LIMIT: usize, V> Default for AdvertisedList<K, LIMIT, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq, const LIMIT: usize, V: PartialEq> AdvertisedList<K, LIMIT, V> {
    /// Adds or renews an entry, or removes it if `lifetime` is zero. Returns whether more than its
    /// lifetime changed.
    pub fn renew(
        &mut self,
        cx: &Context,
        sender: &Sender<'_>,
        (key, value): (K, V),
        lifetime: Lifetime,
    ) -> bool {
        let (until, renewed, from) = (cx.now + lifetime, cx.now, sender.address);
        // A rank of zero has `order_as_listed` move the entry to the front.
        let freshness = Freshness { current: true, rank: 0 };
        let mut entry = AdvertisedEntry { key, value, until, freshness, renewed, from };
        match (self.0.iter().position(|old| old.key == entry.key), lifetime) {
            (None, Lifetime::ZERO) => return false,
            (Some(index), Lifetime::ZERO) => _ = self.0.remove(index),
            (Some(index), _) => {
                let old = &mut self.0[index];
                let changed = old.value != entry.value || !old.freshness.current;
                if old.freshness.current {
                    entry.freshness = old.freshness;
                    entry.from = if sender.confirmed { from } else { old.from };
                }
                *old = entry;
                return changed;
            }
            (None, _) if self.0.len() >= LIMIT && self.evict(cx.now, sender).is_none() => {
                sender.refuse(cx);
                return false;
            }
            (None, _) => self.0.push(entry),
        }
        true
    }

    /// Finishes an advertisement that had the keys `listed`, in that order. Returns whether any
    /// entry's freshness changed.
    ///
    /// If they are new or in a new order, they are preferred to all others (RFC 8106 §6.2). What
    /// the same router advertised before and has now left out becomes stale. It stays valid,
    /// because a router is allowed to leave options out (RFC 4861 §6.3.4).
    pub fn order_as_listed(&mut self, now: Instant, sender: &Sender<'_>, listed: &[&K]) -> bool {
        let mut indexes = Vec::new();
        for index in listed.iter().filter_map(|key| self.0.iter().position(|it| it.key == **key)) {
            indexes.extend((!indexes.contains(&index)).then_some(index));
        }
        let ranks = indexes.iter().map(|&index| self.0[index].freshness.rank);
        let mut changed = !ranks.chain([0]).is_sorted_by(|earlier, later| earlier > later);
        if changed {
            let highest = self.0.iter().map(|it| it.freshness.rank).max().unwrap_or(0);
            for (rank, &index) in (highest + 1..).zip(indexes.iter().rev()) {
                self.0[index].freshness.rank = rank;
            }
        }
        for entry in self.0.iter_mut().filter(|_| !indexes.is_empty()) {
            if entry.from == sender.address && now - entry.renewed > SPLIT_WINDOW {
                changed |= std::mem::take(&mut entry.freshness.current);
            }
        }
        changed
    }

    /// Evicts an entry to make room for one of `sender`, and returns its key.
    ///
    /// An entry that has been stale for a while goes first. Apart from that, only a confirmed router
    /// that holds less than a quarter of the list may evict: the newest entry of an unconfirmed
    /// router, or else the newest entry of a router that holds more than a quarter.
    pub fn evict(&mut self, now: Instant, sender: &Sender<'_>) -> Option<K> {
        let is_outdated = |it: &AdvertisedEntry<K, V>| {
            !it.freshness.current && now - it.renewed >= EVICT_STALE_AFTER
        };
        if let Some(index) = self.0.iter().position(is_outdated) {
            return Some(self.0.remove(index).key);
        }
        let exceeds_share = |address| self.advertised_by(address).nth(LIMIT / 4).is_some();
        if !sender.confirmed || self.advertised_by(sender.address).count() >= LIMIT / 4 {
            return None;
        }
        let unconfirmed = self.0.iter().rposition(|it| sender.unconfirmed.contains(it.from));
        let index = unconfirmed.or_else(|| self.0.iter().rposition(|it| exceeds_share(it.from)))?;
        Some(self.0.remove(index).key)
    }

    /// Returns the keys that `address` advertised.
    pub fn advertised_by(&self, address: Ipv6Addr) -> impl Iterator<Item = &K> {
        self.0.iter().filter(move |entry| entry.from == address).map(|entry| &entry.key)
    }

    /// Returns the router that advertised each entry.
    pub fn senders(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.0.iter().map(|entry| entry.from)
    }

    /// Removes what `address` advertised.
    pub fn forget(&mut self, address: Ipv6Addr) {
        self.0.retain(|entry| entry.from != address);
    }

    /// Applies a step of the attachment check, and returns the keys that it removes.
    pub fn apply(&mut self, step: CheckStep) -> Vec<K> {
        let is_from = |entry: &AdvertisedEntry<K, V>, router| entry.from == router;
        match step {
            CheckStep::MarkStale => self.0.iter_mut().for_each(|it| it.freshness.current = false),
            CheckStep::Keep(router) => {
                let kept = self.0.iter_mut().filter(|it| is_from(it, router));
                kept.for_each(|it| it.freshness.current = true);
            }
            CheckStep::RemoveStale(router) => {
                let stale =
                    self.0.extract_if(.., |it| is_from(it, router) && !it.freshness.current);
                return stale.map(|entry| entry.key).collect();
            }
        }
        Vec::new()
    }

    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        self.0.retain(|entry| keep(&entry.key));
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|entry| entry.until > now);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &AdvertisedEntry<K, V>> {
        self.0.iter()
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.iter().map(|entry| &entry.key)
    }

    pub fn freshest_first(&self) -> impl Iterator<Item = &AdvertisedEntry<K, V>> {
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_by_key(|entry| Reverse(entry.freshness));
        entries.into_iter()
    }

    /// Returns the entries, the freshest first.
    pub fn report<T>(&self, now: Instant, show: impl Fn(&K) -> T) -> Vec<Expiring<T>> {
        let report = |entry: &AdvertisedEntry<K, V>| Expiring {
            value: show(&entry.key),
            lifetime_seconds: entry.until.left_at(now).seconds(),
        };
        self.freshest_first().map(report).collect()
    }
}

impl<K, const LIMIT: usize, V> Deadline for AdvertisedList<K, LIMIT, V> {
    fn deadline(&self) -> Instant {
        self.0.iter().map(|entry| entry.until).fold(Instant::NEVER, Instant::min)
    }
}
