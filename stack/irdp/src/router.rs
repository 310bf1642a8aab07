//! The router side (RFC 1256 §4): periodic, solicited and final advertisements.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    net::Ipv4Addr,
    ops::RangeInclusive,
    time::Duration,
};

use rand::{SeedableRng, rngs::StdRng};

use super::{ALL_SYSTEMS, Datagram, Discard, Entry, Link, Message, up_to, wire};
use sixhop_proto::time::Instant;

const MAX_INITIAL_ADVERT_INTERVAL: Duration = Duration::from_secs(16);
const MAX_INITIAL_ADVERTISEMENTS: u8 = 3;
const MAX_RESPONSE_DELAY: Duration = Duration::from_secs(2);

/// The intervals and the lifetime of §4.1, each within its valid range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    max_interval: Duration,
    min_interval: Duration,
    lifetime: u16,
}

/// An interval or a lifetime that RFC 1256 §4.1 does not allow.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{name} is {value:?}, but must be from {:?} to {:?}", range.start(), range.end())]
pub struct OutOfRange {
    name: &'static str,
    value: Duration,
    range: RangeInclusive<Duration>,
}

impl Timing {
    /// Validates the values, and uses the default for any that is not given. The lifetime is
    /// rounded up to whole seconds.
    pub fn new(
        max_interval: Option<Duration>,
        min_interval: Option<Duration>,
        lifetime: Option<Duration>,
    ) -> Result<Self, OutOfRange> {
        let secs = Duration::from_secs;
        let check = |name, value, range: RangeInclusive<_>| match range.contains(&value) {
            true => Ok(value),
            false => Err(OutOfRange { name, value, range }),
        };
        let max = check("max-interval", max_interval.unwrap_or(secs(600)), secs(4)..=secs(1800))?;
        let min = check("min-interval", min_interval.unwrap_or(max * 3 / 4), secs(3)..=max)?;
        let lifetime = check("lifetime", lifetime.unwrap_or(max * 3), max..=secs(9000))?;
        let lifetime = lifetime.as_secs_f64().ceil() as u16;
        Ok(Self { max_interval: max, min_interval: min, lifetime })
    }
}

/// The router's configuration variables (RFC 1256 §4.1).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RouterConfig {
    /// Whether AdvertisementAddress is 255.255.255.255 even on a link that can multicast.
    pub broadcast: bool,
    /// The intervals and the lifetime.
    pub timing: Timing,
    /// The addresses whose Advertise flag is false.
    pub excluded: BTreeSet<Ipv4Addr>,
    /// The PreferenceLevel of particular addresses.
    pub preferences: BTreeMap<Ipv4Addr, i32>,
    /// The PreferenceLevel of all other addresses.
    pub preference: i32,
}

/// How a valid solicitation was addressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Solicited {
    /// In the way that the configuration expects.
    AsConfigured,
    /// By broadcast from this host, although advertisements are multicast. §4.3 suggests logging
    /// this.
    ByBroadcast(Ipv4Addr),
}

/// The state of Router Discovery on one interface of a router.
#[derive(Debug)]
pub struct Router {
    config: RouterConfig,
    rng: StdRng,
    link: Link,
    /// Whether forwarding has been turned off.
    forwarding_turned_off: bool,
    /// The addresses that are being advertised. No timer runs while this is empty.
    entries: Vec<Entry>,
    next_periodic: Instant,
    initial_left: u8,
    answer: Option<Answer>,
}

/// A pending advertisement, which answers all solicitations that arrive before it is sent.
#[derive(Debug, Clone, Copy)]
struct Answer {
    due: Instant,
    broadcast: bool,
}

impl Router {
    /// Creates a router whose link is down.
    pub fn new(config: RouterConfig, seed: [u8; 32]) -> Self {
        Self {
            config,
            rng: StdRng::from_seed(seed),
            link: Link::default(),
            forwarding_turned_off: false,
            entries: Vec::new(),
            next_periodic: Instant::NEVER,
            initial_left: 0,
            answer: None,
        }
    }

    /// Returns the addresses that are being advertised.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Updates the state of the interface, and returns the advertisements that withdraw the
    /// addresses that it has lost.
    ///
    /// A system that has never forwarded is still advertised, because the operator asked for it. A
    /// system whose forwarding is turned off is treated as a host until it is turned on again.
    pub fn set_link(&mut self, now: Instant, link: Link) -> Vec<Datagram> {
        self.forwarding_turned_off =
            !link.forwarding && (self.forwarding_turned_off || self.link.forwarding);
        self.link = link;
        let wanted = self.wanted();
        let mut lost = mem::replace(&mut self.entries, wanted);
        if self.entries.is_empty() {
            (self.next_periodic, self.answer) = (Instant::NEVER, None);
        } else if lost.is_empty() {
            (self.next_periodic, self.initial_left) = (now, MAX_INITIAL_ADVERTISEMENTS);
        } else if self.entries.iter().any(|entry| !lost.contains(entry)) {
            self.answer_soon(now, false);
        }
        lost.retain(|entry| self.link.up && !self.entries.contains(entry));
        self.advertisements(&lost, 0, false)
    }

    fn wanted(&self) -> Vec<Entry> {
        let RouterConfig { excluded, preferences, preference, .. } = &self.config;
        // The kernel lists an address once for each mask that it has.
        let mut seen = excluded.clone();
        let addresses = self.link.addresses.iter().map(|it| it.local);
        addresses
            .filter(|address| self.link.up && !self.forwarding_turned_off && seen.insert(*address))
            .map(|address| Entry {
                address,
                preference: *preferences.get(&address).unwrap_or(preference),
            })
            .collect()
    }

    /// Processes a received IPv4 packet.
    pub fn receive(&mut self, now: Instant, packet: &[u8]) -> Result<Solicited, Discard> {
        let Datagram { source, destination, message } = Datagram::parse(packet)?;
        if message != Message::Solicitation || self.entries.is_empty() {
            return Err(Discard::Ignored);
        }
        if !source.is_unspecified() && !self.link.is_neighbor(source) {
            return Err(Discard::NotNeighbor);
        }
        let mismatch = self.link.is_broadcast(destination)
            && self.link.destination(ALL_SYSTEMS, self.config.broadcast).is_multicast();
        self.answer_soon(now, mismatch);
        Ok(if mismatch { Solicited::ByBroadcast(source) } else { Solicited::AsConfigured })
    }

    fn answer_soon(&mut self, now: Instant, broadcast: bool) {
        let due = now + up_to(&mut self.rng, MAX_RESPONSE_DELAY);
        self.answer.get_or_insert(Answer { due, broadcast }).broadcast |= broadcast;
    }

    /// Returns when [`Self::poll`] must next be called.
    pub fn deadline(&self) -> Instant {
        self.next_periodic.min(self.answer.map_or(Instant::NEVER, |answer| answer.due))
    }

    /// Returns the advertisements that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<Datagram> {
        if self.deadline() > now {
            return Vec::new();
        }
        let Timing { max_interval, min_interval, lifetime } = self.config.timing;
        let mut interval = min_interval + up_to(&mut self.rng, max_interval - min_interval);
        if self.initial_left > 0 {
            self.initial_left -= 1;
            interval = interval.min(MAX_INITIAL_ADVERT_INTERVAL);
        }
        self.next_periodic = now + interval;
        let broadcast = self.answer.take().is_some_and(|answer| answer.broadcast);
        self.advertisements(&self.entries, lifetime, broadcast)
    }

    /// Returns the final advertisements, which have a lifetime of 0.
    pub fn stop(self) -> Vec<Datagram> {
        self.advertisements(&self.entries, 0, false)
    }

    fn advertisements(&self, entries: &[Entry], lifetime: u16, broadcast: bool) -> Vec<Datagram> {
        let destination = self.link.destination(ALL_SYSTEMS, broadcast || self.config.broadcast);
        let advertisement = |entries: &[Entry]| Datagram {
            // If no address is left, the one that was just removed is the source.
            source: self.entries.first().unwrap_or(&entries[0]).address,
            destination,
            message: Message::Advertisement { lifetime, entries: entries.to_vec() },
        };
        entries.chunks(wire::entries_within(self.link.mtu)).map(advertisement).collect()
    }
}
