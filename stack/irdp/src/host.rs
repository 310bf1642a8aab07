//! The host side (RFC 1256 §5): solicitations and the default router list.

use std::{cmp::Reverse, collections::BTreeMap, mem, net::Ipv4Addr, time::Duration};

use rand::{SeedableRng, rngs::StdRng};

use super::{ALL_ROUTERS, Datagram, Discard, Entry, Link, Message, NEVER_DEFAULT, up_to};
use sixhop_proto::time::Instant;

const MAX_SOLICITATION_DELAY: Duration = Duration::from_secs(1);
const SOLICITATION_INTERVAL: Duration = Duration::from_secs(3);
const MAX_SOLICITATIONS: u8 = 3;

/// The maximum number of advertised routers that a host keeps.
pub const MAX_ROUTERS: usize = 256;

/// The host's configuration variables (RFC 1256 §5.1).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostConfig {
    /// PerformRouterDiscovery.
    pub discover: bool,
    /// Whether SolicitationAddress is 255.255.255.255 even on a link that can multicast.
    pub broadcast: bool,
    /// The configured part of the default router list.
    pub routers: Vec<Entry>,
}

/// One entry of the default router list.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DefaultRouter {
    /// Its address.
    pub address: Ipv4Addr,
    /// Higher is better.
    pub preference: i32,
    /// When the entry expires. A configured entry never does.
    pub expires: Instant,
}

impl DefaultRouter {
    /// Returns the address and the preference.
    pub fn entry(&self) -> Entry {
        Entry { address: self.address, preference: self.preference }
    }

    fn is_configured(&self) -> bool {
        self.expires == Instant::NEVER
    }
}

/// The state of Router Discovery on one interface of a host.
#[derive(Debug)]
pub struct Host {
    config: HostConfig,
    rng: StdRng,
    link: Link,
    routers: BTreeMap<Ipv4Addr, DefaultRouter>,
    best: Option<Ipv4Addr>,
    soliciting: Option<Soliciting>,
}

/// The progress of the initial solicitations.
#[derive(Debug, Clone, Copy)]
struct Soliciting {
    source: Ipv4Addr,
    next: Instant,
    left: u8,
}

impl Host {
    /// Creates a host whose link is down.
    pub fn new(config: HostConfig, seed: [u8; 32]) -> Self {
        let configured = config.routers.iter().map(|&Entry { address, preference }| {
            (address, DefaultRouter { address, preference, expires: Instant::NEVER })
        });
        let (routers, rng) = (configured.collect(), StdRng::from_seed(seed));
        Self { config, rng, link: Link::default(), routers, best: None, soliciting: None }
    }

    /// Returns the default router list, with the highest preference first.
    pub fn routers(&self) -> Vec<DefaultRouter> {
        let mut routers: Vec<_> = self.routers.values().copied().collect();
        routers.sort_by_key(|router| Reverse(router.preference));
        routers
    }

    /// Returns the router that the default route should use.
    pub fn best(&self) -> Option<Ipv4Addr> {
        self.best
    }

    /// Updates the state of the interface. Solicitations wait until it has an address, because an
    /// advertisement could not be processed before that (§5.3).
    pub fn set_link(&mut self, now: Instant, link: Link) {
        let before = mem::replace(&mut self.link, link);
        let link = &self.link;
        self.routers.retain(|address, it| it.is_configured() || link.is_neighbor(*address));
        let initialized = !before.up || !link.shares_a_subnet_with(&before);
        let became_host = before.forwarding && !link.forwarding;
        let source = link.addresses.first().filter(|_| link.up && self.config.discover);
        self.soliciting = match source.map(|address| address.local) {
            None => None,
            Some(source) if initialized || became_host => {
                let next = now + up_to(&mut self.rng, MAX_SOLICITATION_DELAY);
                Some(Soliciting { source, next, left: MAX_SOLICITATIONS })
            }
            Some(source) => self.soliciting.map(|it| Soliciting { source, ..it }),
        };
        self.choose();
    }

    /// Processes a received IPv4 packet.
    pub fn receive(&mut self, now: Instant, packet: &[u8]) -> Result<(), Discard> {
        let Message::Advertisement { lifetime, mut entries } = Datagram::parse(packet)?.message
        else {
            return Err(Discard::Ignored);
        };
        if !self.config.discover {
            return Err(Discard::Ignored);
        }
        entries.retain(|entry| self.link.is_neighbor(entry.address));
        if entries.iter().any(|entry| entry.preference != NEVER_DEFAULT) {
            self.soliciting = None;
        }
        let expires = now + Duration::from_secs(lifetime.into());
        for Entry { address, preference } in entries {
            if !self.routers.get(&address).is_some_and(DefaultRouter::is_configured) {
                self.routers.insert(address, DefaultRouter { address, preference, expires });
            }
        }
        self.expire(now);
        Ok(())
    }

    /// Returns when [`Self::poll`] must next be called.
    pub fn deadline(&self) -> Instant {
        let solicitation = self.soliciting.map_or(Instant::NEVER, |it| it.next);
        self.routers.values().map(|router| router.expires).fold(solicitation, Instant::min)
    }

    /// Removes expired entries, and returns a solicitation if one is due.
    pub fn poll(&mut self, now: Instant) -> Option<Datagram> {
        self.expire(now);
        let Soliciting { source, left, .. } = self.soliciting.take_if(|it| it.next <= now)?;
        if left > 1 {
            let next = now + SOLICITATION_INTERVAL;
            self.soliciting = Some(Soliciting { source, next, left: left - 1 });
        }
        let destination = self.link.destination(ALL_ROUTERS, self.config.broadcast);
        Some(Datagram { source, destination, message: Message::Solicitation })
    }

    /// Removes expired entries, and then the least preferred entries beyond the limit.
    fn expire(&mut self, now: Instant) {
        self.routers.retain(|_, router| router.expires > now);
        let mut learned: Vec<_> = self.routers.values().copied().collect();
        learned.retain(|router| !router.is_configured());
        if learned.len() > MAX_ROUTERS {
            learned.sort_by_key(|router| Reverse(self.rank(router)));
            learned[MAX_ROUTERS..].iter().for_each(|it| _ = self.routers.remove(&it.address));
        }
        self.choose();
    }

    fn choose(&mut self) {
        let usable = self.routers.values().filter(|router| {
            self.link.up
                && router.preference != NEVER_DEFAULT
                && self.link.is_neighbor(router.address)
        });
        self.best = usable.min_by_key(|router| Reverse(self.rank(router))).map(|it| it.address);
    }

    /// Returns the sort key of a router. Among equal preferences the current router wins, so that
    /// the route does not flap.
    fn rank(&self, router: &DefaultRouter) -> (i32, bool) {
        (router.preference, self.best == Some(router.address))
    }
}
