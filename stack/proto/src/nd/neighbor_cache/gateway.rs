//! Neighbours that routes lead through, and whether they are alive.

use std::{
    collections::BTreeMap,
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
    },
    config::InterfaceId,
    link::{Adjacency, Context},
};

/// How long a router leaves a dead equal-cost path alone before traffic makes it ask again.
const ROUTER_HOLD_DOWN: Duration = Duration::from_secs(2);
/// A host probes a dead router at most once a minute (RFC 4191 §3.5).
const HOST_HOLD_DOWN: Duration = Duration::from_secs(60);

/// A gateway as routes see it. However many share it, its change or death is one write.
#[derive(Debug)]
pub(crate) struct Gateway {
    pub interface: InterfaceId,
    pub address: Ipv6Addr,
    adjacency: AtomicU64,
}

impl Gateway {
    #[inline]
    pub fn adjacency(&self) -> Adjacency {
        Adjacency(self.adjacency.load(Ordering::Acquire))
    }
}

struct Watched {
    gateway: Arc<Gateway>,
    /// When it last failed to answer, unless it has answered since.
    failed_at: Option<Instant>,
}

/// The gateways of one interface.
#[derive(Default)]
pub(super) struct Gateways {
    watched: BTreeMap<Ipv6Addr, Watched>,
    held_down: TimerQueue<Ipv6Addr>,
}

impl Gateways {
    /// The handle for `address`. The caller publishes its word.
    pub fn watch(&mut self, interface: InterfaceId, address: Ipv6Addr) -> Arc<Gateway> {
        let new = || Watched {
            gateway: Arc::new(Gateway { interface, address, adjacency: AtomicU64::new(0) }),
            failed_at: None,
        };
        self.watched.entry(address).or_insert_with(new).gateway.clone()
    }

    /// Forgets the gateways that no route holds any more, and says which they were.
    pub fn release(&mut self) -> Vec<Ipv6Addr> {
        let unused = self.watched.extract_if(.., |_, it| Arc::strong_count(&it.gateway) == 1);
        let unused: Vec<_> = unused.map(|(address, _)| address).collect();
        unused.iter().for_each(|address| _ = self.held_down.remove(address));
        unused
    }

    pub fn addresses(&self) -> Vec<Ipv6Addr> {
        self.watched.keys().copied().collect()
    }

    pub fn contains(&self, address: Ipv6Addr) -> bool {
        self.watched.contains_key(&address)
    }

    pub fn failed_at(&self, address: Ipv6Addr) -> Option<Instant> {
        self.watched.get(&address)?.failed_at
    }

    pub fn fail(&mut self, cx: &mut Context, address: Ipv6Addr) {
        let Some(watched) = self.watched.get_mut(&address) else { return };
        if watched.failed_at.replace(cx.now).is_none() {
            cx.warn(format_args!("router {address} does not answer"));
        }
        let hold_down = if cx.is_router() { ROUTER_HOLD_DOWN } else { HOST_HOLD_DOWN };
        self.held_down.insert(address, cx.now + hold_down, ());
    }

    /// Says whether it had failed.
    pub fn revive(&mut self, address: Ipv6Addr) -> bool {
        self.held_down.remove(&address);
        self.watched.get_mut(&address).and_then(|watched| watched.failed_at.take()).is_some()
    }

    /// A dead gateway that may now be asked again.
    pub fn pop_rested(&mut self, now: Instant) -> Option<Ipv6Addr> {
        self.held_down.pop_due(now).map(|(address, ())| address)
    }

    /// Publishes `adjacency`, the cache's entry for `address` if it has one, with the gateway's health.
    pub fn publish(&self, cx: &Context, address: Ipv6Addr, adjacency: Option<Adjacency>) {
        let Some(watched) = self.watched.get(&address) else { return };
        let failed = watched.failed_at.is_some();
        let rested = failed && !self.held_down.contains(&address);
        let new = match adjacency {
            None => Adjacency::UNKNOWN.needing_probe(rested),
            // Hearing from a dead router does not shorten a host's pause.
            Some(adjacency) if failed && !rested && !cx.is_router() => {
                adjacency.mac().map_or(adjacency, Adjacency::usable)
            }
            Some(adjacency) => adjacency,
        };
        let new = new.dead(failed || !cx.up);
        let old = Adjacency(watched.gateway.adjacency.swap(new.0, Ordering::AcqRel));
        // All that the choice between routers depends on.
        let standing =
            |it: Adjacency| (it.is_dead(), it.is_dead() && it.needs_probe(), it.mac().is_some());
        let failed_again = failed && adjacency.is_none();
        if standing(old) != standing(new) || failed_again {
            cx.shared.paths_changed();
        }
    }
}

impl Deadline for Gateways {
    fn deadline(&self) -> Instant {
        self.held_down.deadline()
    }
}
