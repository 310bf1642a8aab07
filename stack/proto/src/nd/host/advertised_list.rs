//! Short lists of what routers have advertised for a time.

use std::{cell::Cell, net::Ipv6Addr};

use super::flood_guard::UnconfirmedRouters;
use crate::{
    base::{
        time::{Instant, Lifetime},
        timer_queue::Deadline,
    },
    counters::Event,
    link::Context,
    report::Expiring,
};

/// The sender of the advertisement that is being taken.
pub(super) struct Sender<'a> {
    pub address: Ipv6Addr,
    /// Whether it has ever answered a solicitation. Only then may it displace others.
    pub confirmed: bool,
    pub unconfirmed: &'a UnconfirmedRouters,
    /// Whether something of its advertisement found no room.
    pub overflowed: Cell<bool>,
}

impl Sender<'_> {
    pub fn refuse(&self, cx: &Context) {
        cx.count(Event::LearnedRefused);
        self.overflowed.set(true);
    }
}

pub(super) struct AdvertisedEntry<K, V> {
    pub key: K,
    pub value: V,
    pub until: Instant,
    /// Who advertised it first, or the proven router that did so last.
    from: Ipv6Addr,
}

/// At most `LIMIT` entries, in the order in which they were first advertised. A flood cannot push
/// out what is established: see [`Self::displace`].
pub(super) struct AdvertisedList<K, const LIMIT: usize, V = ()>(Vec<AdvertisedEntry<K, V>>);

impl<K, const LIMIT: usize, V> Default for AdvertisedList<K, LIMIT, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq, const LIMIT: usize, V: PartialEq> AdvertisedList<K, LIMIT, V> {
    /// Adds or renews an entry, or with a lifetime of zero removes it. Says whether more than its
    /// lifetime changed.
    pub fn renew(
        &mut self,
        cx: &Context,
        sender: &Sender<'_>,
        (key, value): (K, V),
        lifetime: Lifetime,
    ) -> bool {
        let entry = AdvertisedEntry { key, value, until: cx.now + lifetime, from: sender.address };
        match (self.0.iter().position(|old| old.key == entry.key), lifetime) {
            (None, Lifetime::ZERO) => return false,
            (Some(place), Lifetime::ZERO) => _ = self.0.remove(place),
            (Some(place), _) => {
                let from = if sender.confirmed { sender.address } else { self.0[place].from };
                let old = std::mem::replace(&mut self.0[place], AdvertisedEntry { from, ..entry });
                return old.value != self.0[place].value;
            }
            (None, _) if self.0.len() >= LIMIT && self.displace(sender).is_none() => {
                sender.refuse(cx);
                return false;
            }
            (None, _) => self.0.push(entry),
        }
        true
    }

    /// Takes out the entry that gives way to one of a proven `sender`: a suspect's, or else the
    /// newest of a router that has over a quarter of the list while the sender has less.
    pub fn displace(&mut self, sender: &Sender<'_>) -> Option<K> {
        let is_greedy = |address| self.advertised_by(address).nth(LIMIT / 4).is_some();
        if !sender.confirmed || self.advertised_by(sender.address).count() >= LIMIT / 4 {
            return None;
        }
        let suspect = self.0.iter().rposition(|it| sender.unconfirmed.contains(it.from));
        let place = suspect.or_else(|| self.0.iter().rposition(|it| is_greedy(it.from)))?;
        Some(self.0.remove(place).key)
    }

    /// The keys that `address` advertised.
    pub fn advertised_by(&self, address: Ipv6Addr) -> impl Iterator<Item = &K> {
        self.0.iter().filter(move |entry| entry.from == address).map(|entry| &entry.key)
    }

    /// Who advertised each entry.
    pub fn senders(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.0.iter().map(|entry| entry.from)
    }

    /// Removes what `address` advertised.
    pub fn forget(&mut self, address: Ipv6Addr) {
        self.0.retain(|entry| entry.from != address);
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

    pub fn report<T>(&self, now: Instant, show: impl Fn(&K) -> T) -> Vec<Expiring<T>> {
        let entry = |entry: &AdvertisedEntry<K, V>| Expiring {
            value: show(&entry.key),
            lifetime_seconds: entry.until.left_at(now).seconds(),
        };
        self.0.iter().map(entry).collect()
    }
}

impl<K, const LIMIT: usize, V> Deadline for AdvertisedList<K, LIMIT, V> {
    fn deadline(&self) -> Instant {
        self.0.iter().map(|entry| entry.until).fold(Instant::NEVER, Instant::min)
    }
}
