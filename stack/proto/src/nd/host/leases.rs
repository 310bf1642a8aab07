//! Short lists of what routers have advertised for a time.

use crate::{
    counters::Event,
    interface::Context,
    report::Expiring,
    schedule::Deadline,
    time::{Instant, Lifetime},
};

pub(super) struct Lease<K, V> {
    pub key: K,
    pub value: V,
    pub until: Instant,
}

/// At most `LIMIT` entries, in the order in which they were first advertised. A full list refuses
/// new entries, so that a flood cannot push out what is established.
pub(super) struct Leases<K, const LIMIT: usize, V = ()>(Vec<Lease<K, V>>);

impl<K, const LIMIT: usize, V> Default for Leases<K, LIMIT, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq, const LIMIT: usize, V: PartialEq> Leases<K, LIMIT, V> {
    /// Adds or renews an entry, or with a lifetime of zero removes it. Says whether more than its
    /// lifetime changed.
    pub fn renew(&mut self, cx: &Context, key: K, value: V, lifetime: Lifetime) -> bool {
        let lease = Lease { key, value, until: cx.now + lifetime };
        match (self.0.iter().position(|old| old.key == lease.key), lifetime) {
            (None, Lifetime::ZERO) => return false,
            (Some(place), Lifetime::ZERO) => _ = self.0.remove(place),
            (Some(place), _) => {
                let old = std::mem::replace(&mut self.0[place], lease);
                return old.value != self.0[place].value;
            }
            (None, _) if self.0.len() >= LIMIT => {
                cx.count(Event::LearnedRefused);
                return false;
            }
            (None, _) => self.0.push(lease),
        }
        true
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
