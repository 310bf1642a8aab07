//! Short lists of what routers have advertised for a time.

use std::{cell::Cell, net::Ipv6Addr};

use super::vetting::Suspects;
use crate::{
    counters::Event,
    interface::Context,
    report::Expiring,
    schedule::Deadline,
    time::{Instant, Lifetime},
};

/// The sender of the advertisement that is being taken.
pub(super) struct Sender<'a> {
    pub address: Ipv6Addr,
    /// Whether it has ever answered a solicitation. Only then may it displace others.
    pub proven: bool,
    pub suspects: &'a Suspects,
    /// Whether something of its advertisement found no room.
    pub overflowed: Cell<bool>,
}

impl Sender<'_> {
    pub fn refuse(&self, cx: &Context) {
        cx.count(Event::LearnedRefused);
        self.overflowed.set(true);
    }
}

pub(super) struct Lease<K, V> {
    pub key: K,
    pub value: V,
    pub until: Instant,
    /// Who advertised it first, or the proven router that did so last.
    from: Ipv6Addr,
}

/// At most `LIMIT` entries, in the order in which they were first advertised. A flood cannot push
/// out what is established: see [`Self::displace`].
pub(super) struct Leases<K, const LIMIT: usize, V = ()>(Vec<Lease<K, V>>);

impl<K, const LIMIT: usize, V> Default for Leases<K, LIMIT, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq, const LIMIT: usize, V: PartialEq> Leases<K, LIMIT, V> {
    /// Adds or renews an entry, or with a lifetime of zero removes it. Says whether more than its
    /// lifetime changed.
    pub fn renew(
        &mut self,
        cx: &Context,
        sender: &Sender<'_>,
        (key, value): (K, V),
        lifetime: Lifetime,
    ) -> bool {
        let lease = Lease { key, value, until: cx.now + lifetime, from: sender.address };
        match (self.0.iter().position(|old| old.key == lease.key), lifetime) {
            (None, Lifetime::ZERO) => return false,
            (Some(place), Lifetime::ZERO) => _ = self.0.remove(place),
            (Some(place), _) => {
                let from = if sender.proven { sender.address } else { self.0[place].from };
                let old = std::mem::replace(&mut self.0[place], Lease { from, ..lease });
                return old.value != self.0[place].value;
            }
            (None, _) if self.0.len() >= LIMIT && self.displace(sender).is_none() => {
                sender.refuse(cx);
                return false;
            }
            (None, _) => self.0.push(lease),
        }
        true
    }

    /// Takes out the entry that gives way to one of a proven `sender`: a suspect's, or else the
    /// newest of a router that has over a quarter of the list while the sender has less.
    pub fn displace(&mut self, sender: &Sender<'_>) -> Option<K> {
        let is_greedy = |address| self.advertised_by(address).nth(LIMIT / 4).is_some();
        if !sender.proven || self.advertised_by(sender.address).count() >= LIMIT / 4 {
            return None;
        }
        let suspect = self.0.iter().rposition(|it| sender.suspects.contains(it.from));
        let place = suspect.or_else(|| self.0.iter().rposition(|it| is_greedy(it.from)))?;
        Some(self.0.remove(place).key)
    }

    /// The keys that `address` advertised.
    pub fn advertised_by(&self, address: Ipv6Addr) -> impl Iterator<Item = &K> {
        self.0.iter().filter(move |lease| lease.from == address).map(|lease| &lease.key)
    }

    /// Who advertised each entry.
    pub fn senders(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.0.iter().map(|lease| lease.from)
    }

    /// Removes what `address` advertised.
    pub fn forget(&mut self, address: Ipv6Addr) {
        self.0.retain(|lease| lease.from != address);
    }

    pub fn retain(&mut self, keep: impl Fn(&K) -> bool) {
        self.0.retain(|lease| keep(&lease.key));
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|lease| lease.until > now);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Lease<K, V>> {
        self.0.iter()
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.iter().map(|lease| &lease.key)
    }

    pub fn report<T>(&self, now: Instant, show: impl Fn(&K) -> T) -> Vec<Expiring<T>> {
        let entry = |lease: &Lease<K, V>| Expiring {
            value: show(&lease.key),
            lifetime_seconds: lease.until.left_at(now).seconds(),
        };
        self.0.iter().map(entry).collect()
    }
}

impl<K, const LIMIT: usize, V> Deadline for Leases<K, LIMIT, V> {
    fn deadline(&self) -> Instant {
        self.0.iter().map(|lease| lease.until).fold(Instant::NEVER, Instant::min)
    }
}
