//! The prefixes that hosts have been told of, and those that they must still be told to stop using
//! (RFC 9096 §3.5). These types are part of the state file.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{inputs::is_routable, subnets::SUBNET_LENGTH};
use crate::{
    base::time::Instant,
    config::MAX_LIST,
    wire::{Mac, Prefix},
};

/// The most stale subnets of one link, and the most stale delegated prefixes of the node.
const MAX_STALE_PREFIXES: usize = 16;
/// The highest limit on valid lifetimes that `max_interval` can lead to.
const LONGEST_SECONDS: u32 = 6 * 65_535;

/// Identifies a link across restarts. A changed configuration may keep only the name, or only the
/// MAC address and the VLAN.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct LinkKey {
    pub interface: String,
    pub mac: Mac,
    pub vlan: Option<u16>,
}

/// A prefix that is or was advertised.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Entry {
    pub prefix: Prefix,
    /// The L flag of a subnet.
    pub on_link: bool,
    /// The A flag of a subnet.
    pub autonomous: bool,
    /// The longest valid lifetime with which it has been advertised.
    pub valid_seconds: u32,
    /// For a stale prefix, the time on the node's clock at which no host can have it any more.
    pub stale_until: Option<u64>,
}

/// The current and the stale prefixes of one link, or of the node.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Entries(Vec<Entry>);

impl Entries {
    /// Enters the `current` prefixes. Returns whether one of them is new.
    fn add(&mut self, current: &[Entry]) -> bool {
        let mut has_new = false;
        for &new in current {
            let old = self.0.iter().position(|it| it.prefix == new.prefix);
            has_new |= old.is_none_or(|at| self.0[at].stale_until.is_some());
            match old.map(|at| &mut self.0[at]) {
                Some(old) => {
                    *old = Entry { valid_seconds: old.valid_seconds.max(new.valid_seconds), ..new };
                }
                None => self.0.push(new),
            }
        }
        has_new
    }

    fn is_lost(current: &[Entry], entry: &Entry) -> bool {
        entry.stale_until.is_none() && current.iter().all(|it| it.prefix != entry.prefix)
    }

    /// Makes the prefixes stale that are not `current`.
    fn mark_stale(&mut self, now: Instant, current: &[Entry]) {
        for entry in self.0.iter_mut().filter(|it| Self::is_lost(current, it)) {
            entry.stale_until = Some(seconds(now) + 1 + u64::from(entry.valid_seconds));
        }
    }

    /// Removes the stale prefixes whose time is over, and then the oldest ones above the limit.
    fn expire(&mut self, now: Instant) {
        self.0.retain(|it| it.stale_until.is_none_or(|until| until > seconds(now)));
        let mut stale: Vec<_> = self.stale().map(|it| (it.stale_until, it.prefix)).collect();
        stale.sort();
        stale.truncate(stale.len().saturating_sub(MAX_STALE_PREFIXES));
        self.0.retain(|it| stale.binary_search(&(it.stale_until, it.prefix)).is_err());
    }

    pub fn stale(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter().filter(|it| it.stale_until.is_some())
    }

    /// Converts entries from a state file to this run's clock. `then` is the earliest time that the
    /// file's clock can show at `now`. Entries that sixhop cannot have written are removed.
    fn restore(&mut self, now: Instant, then: u64, is_possible: fn(Prefix) -> bool) {
        let mut seen = BTreeSet::new();
        self.0.retain(|it| is_possible(it.prefix) && seen.insert(it.prefix));
        self.0.truncate(MAX_LIST);
        for entry in &mut self.0 {
            entry.valid_seconds = entry.valid_seconds.min(LONGEST_SECONDS);
            let left = |until: u64| until.saturating_sub(then).min(entry.valid_seconds.into());
            entry.stale_until = entry.stale_until.map(|until| seconds(now) + left(until));
        }
    }
}

/// The prefixes of the node and the subnets of each link.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
pub(super) struct History {
    /// The delegated prefixes, which hosts know from Route Information options.
    pub prefixes: Entries,
    #[serde(with = "as_list")]
    links: BTreeMap<LinkKey, Entries>,
}

/// What is advertised now.
#[derive(Default)]
pub(super) struct Current<'a> {
    pub prefixes: Vec<Entry>,
    pub links: BTreeMap<&'a LinkKey, Vec<Entry>>,
}

impl Current<'_> {
    fn of(&self, key: &LinkKey) -> &[Entry] {
        self.links.get(key).map_or(&[], Vec::as_slice)
    }
}

impl History {
    pub fn is_empty(&self) -> bool {
        self.prefixes.0.is_empty() && self.links.is_empty()
    }

    /// Enters what is advertised now. Returns whether a prefix or a subnet is new.
    pub fn add(&mut self, current: &Current) -> bool {
        let mut has_new = self.prefixes.add(&current.prefixes);
        for (&key, subnets) in &current.links {
            has_new |= self.links.entry(key.clone()).or_default().add(subnets);
        }
        has_new
    }

    /// Returns whether a delegated prefix that is not yet stale is missing from `current`.
    pub fn has_lost_prefix(&self, current: &Current) -> bool {
        self.prefixes.0.iter().any(|it| Entries::is_lost(&current.prefixes, it))
    }

    /// Makes everything stale that is not `current`.
    pub fn mark_stale(&mut self, now: Instant, current: &Current) {
        self.prefixes.mark_stale(now, &current.prefixes);
        self.links.iter_mut().for_each(|(key, it)| it.mark_stale(now, current.of(key)));
    }

    pub fn expire(&mut self, now: Instant) {
        self.prefixes.expire(now);
        self.links.values_mut().for_each(|it| it.expire(now));
        self.links.retain(|_, it| !it.0.is_empty());
    }

    /// Returns when [`Self::expire`] is next needed.
    pub fn deadline(&self) -> Instant {
        let stale = self.links.values().chain([&self.prefixes]).flat_map(Entries::stale);
        let first = stale.filter_map(|it| it.stale_until).min();
        first.map_or(Instant::NEVER, |seconds| Instant::START + Duration::from_secs(seconds))
    }

    /// Returns the subnets that hosts may still prefer.
    pub fn current_subnets(&self) -> BTreeSet<Prefix> {
        let entries = self.links.values().flat_map(|it| &it.0);
        entries.filter(|it| it.stale_until.is_none()).map(|it| it.prefix).collect()
    }

    pub fn stale_subnets(&self) -> StaleSubnets<'_> {
        let mut index = StaleSubnets::default();
        for (key, entries) in &self.links {
            for entry in entries.stale() {
                index.by_name.entry(&key.interface).or_default().push(entry);
                index.by_mac.entry((key.mac, key.vlan)).or_default().push(entry);
            }
        }
        index
    }

    /// See [`Entries::restore`].
    pub fn restore(&mut self, now: Instant, then: u64) {
        self.prefixes.restore(now, then, |it| is_routable(it.address()));
        let is_subnet = |it: Prefix| is_routable(it.address()) && it.length() == SUBNET_LENGTH;
        self.links.values_mut().for_each(|it| it.restore(now, then, is_subnet));
        self.expire(now);
    }
}

/// The stale subnets, indexed by both parts of a [`LinkKey`].
#[derive(Default)]
pub(super) struct StaleSubnets<'a> {
    by_name: BTreeMap<&'a str, Vec<&'a Entry>>,
    by_mac: BTreeMap<(Mac, Option<u16>), Vec<&'a Entry>>,
}

impl<'a> StaleSubnets<'a> {
    /// Returns the stale subnets that hosts on the link `key` may have. Invalidating a prefix on a
    /// link that never had it is harmless, so a match of either part of the key is enough.
    pub fn of(&self, key: &LinkKey) -> Vec<&'a Entry> {
        let lists = [self.by_name.get(&*key.interface), self.by_mac.get(&(key.mac, key.vlan))];
        let (all, mut seen) = (lists.into_iter().flatten().flatten(), BTreeSet::new());
        all.copied().filter(|it| seen.insert(it.prefix)).take(MAX_STALE_PREFIXES).collect()
    }

    pub fn all(&self) -> impl Iterator<Item = Prefix> {
        self.by_name.values().flatten().map(|it| it.prefix)
    }
}

/// Returns the whole seconds on the node's clock.
pub(super) fn seconds(now: Instant) -> u64 {
    (now - Instant::START).as_secs()
}

/// Stores the links as a list, because the keys of a JSON object can only be text.
mod as_list {
    use serde::{Deserializer, Serializer};

    use super::{BTreeMap, Deserialize, Entries, LinkKey, Serialize};

    type Links = BTreeMap<LinkKey, Entries>;

    #[derive(Serialize, Deserialize)]
    struct Link<K, E> {
        link: K,
        subnets: E,
    }

    pub fn serialize<S: Serializer>(links: &Links, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(links.iter().map(|(link, subnets)| Link { link, subnets }))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Links, D::Error> {
        let links = Vec::<Link<LinkKey, Entries>>::deserialize(deserializer)?;
        Ok(links.into_iter().map(|it| (it.link, it.subnets)).collect())
    }
}
