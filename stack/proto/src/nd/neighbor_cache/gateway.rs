//! Gateways: the neighbors that are the next hops of routes, and whether NUD finds them alive.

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

/// How long a router waits before traffic triggers another probe of a dead gateway.
const ROUTER_HOLD_DOWN: Duration = Duration::from_secs(2);
/// A host probes a dead router at most once a minute (RFC 4191 §3.5).
const HOST_HOLD_DOWN: Duration = Duration::from_secs(60);

/// A gateway as routes see it. All routes through it share this value, so one atomic write changes
/// its MAC address or marks it dead for all of them.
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
    /// When the gateway last failed NUD, unless it has answered since.
    failed_at: Option<Instant>,
}

/// The gateways of one interface.
#[derive(Default)]
pub(super) struct Gateways {
    watched: BTreeMap<Ipv6Addr, Watched>,
    held_down: TimerQueue<Ipv6Addr>,
}

impl Gateways {
    /// Returns the shared handle for `address`. The caller must then publish its adjacency.
    pub fn watch(&mut self, interface: InterfaceId, address: Ipv6Addr) -> Arc<Gateway> {
        let new = || Watched {
            gateway: Arc::new(Gateway { interface, address, adjacency: AtomicU64::new(0) }),
            failed_at: None,
        };
        self.watched.entry(address).or_insert_with(new).gateway.clone()
    }

    /// Forgets the gateways that no route uses any more, and returns their addresses.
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

    pub fn failed(&self) -> impl Iterator<Item = &Gateway> {
        self.watched.values().filter(|it| it.failed_at.is_some()).map(|it| &*it.gateway)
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

    /// Marks a gateway as alive, and returns whether it was dead.
    pub fn revive(&mut self, address: Ipv6Addr) -> bool {
        self.held_down.remove(&address);
        self.watched.get_mut(&address).and_then(|watched| watched.failed_at.take()).is_some()
    }

    /// Returns a dead gateway whose hold-down time has ended, so that it may be probed again.
    pub fn pop_held_down(&mut self, now: Instant) -> Option<Ipv6Addr> {
        self.held_down.pop_due(now).map(|(address, ())| address)
    }

    /// Publishes the gateway's `adjacency` together with its dead flag. `adjacency` is `None` if
    /// the Neighbor Cache has no entry for `address`.
    pub fn publish(&self, cx: &Context, address: Ipv6Addr, adjacency: Option<Adjacency>) {
        let Some(watched) = self.watched.get(&address) else { return };
        let failed = watched.failed_at.is_some();
        let hold_down_over = failed && !self.held_down.contains(&address);
        let new = match adjacency {
            None => Adjacency::UNKNOWN.needing_probe(hold_down_over),
            // A host does not probe a dead router sooner because it has received a message from it.
            Some(adjacency) if failed && !hold_down_over && !cx.is_router() => {
                adjacency.mac().map_or(adjacency, Adjacency::usable)
            }
            Some(adjacency) => adjacency,
        };
        let new = new.dead(failed || !cx.up);
        let old = Adjacency(watched.gateway.adjacency.swap(new.0, Ordering::AcqRel));
        // The choice between routers depends only on these properties.
        let properties =
            |it: Adjacency| (it.is_dead(), it.is_dead() && it.needs_probe(), it.mac().is_some());
        let failed_again = failed && adjacency.is_none();
        if properties(old) != properties(new) || failed_again {
            cx.shared.paths_changed();
        }
    }
}

impl Deadline for Gateways {
    fn deadline(&self) -> Instant {
        self.held_down.deadline()
    }
}
