//! The Neighbor Cache (RFC 4861 §5.1): its entries, their timers, and eviction.
//!
//! [Address resolution](super::address_resolution) and [NUD](super::unreachability_detection)
//! decide on state changes, and make them through [`NeighborCache::enter`].

mod gateway;
mod history;
mod table;

use std::{net::Ipv6Addr, sync::Arc, time::Duration};

pub(crate) use gateway::Gateway;
use gateway::Gateways;
use history::History;
pub(super) use table::Reachability;
use table::{Neighbor, Reachability::*, Room, Table};

use super::{address_resolution::solicit, resolution_queue::Queues};
use crate::{
    base::{
        fair_limiter::FairRateLimiter,
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
        token_bucket::TokenBucket,
    },
    counters::{DropReason, Event},
    link::{Context, PendingPacket},
    report,
    trace::{Cause, Change},
    wire::Mac,
};

/// How long an unused STALE entry is kept (§5.3).
const STALE_LIFETIME: Duration = Duration::from_secs(4 * 3600);

/// How many resolutions per second get priority while a scan fills the cache. The rate applies to
/// locally originated packets, and again to each class of the [`FairRateLimiter`].
const PRIORITY_RATE: u32 = 100;
/// How long an INCOMPLETE entry is safe from eviction, even by a resolution with priority. Most
/// neighbors answer sooner.
const MIN_RESOLUTION_TIME: Duration = Duration::from_millis(20);
/// The rate and the burst at which received ND messages may create entries. Creating an entry costs
/// as much as forwarding a hundred packets.
const NEW_ENTRY_RATE: u32 = 5000;
const NEW_ENTRY_BURST: u32 = 1000;

/// One interface's neighbors, with their timers and the packets that wait for them.
pub(crate) struct NeighborCache {
    table: Table,
    /// Keyed by the address as an integer, which compares faster.
    timers: TimerQueue<u128>,
    queues: Queues,
    gateways: Gateways,
    history: History,
    own_priority: TokenBucket,
    fair_limiter: FairRateLimiter,
    new_entries: TokenBucket,
}

/// The kind of entry for which room is needed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// An entry whose MAC address is already known.
    Entry,
    /// An INCOMPLETE entry. If there is a `source`, the packet from that source may get priority.
    Resolution { source: Option<Ipv6Addr> },
}

impl NeighborCache {
    pub fn new() -> Self {
        Self {
            table: Table::default(),
            timers: TimerQueue::default(),
            queues: Queues::default(),
            gateways: Gateways::default(),
            history: History::default(),
            own_priority: TokenBucket::new(PRIORITY_RATE, PRIORITY_RATE),
            fair_limiter: FairRateLimiter::new(PRIORITY_RATE, PRIORITY_RATE),
            new_entries: TokenBucket::new(NEW_ENTRY_RATE, NEW_ENTRY_BURST),
        }
    }

    /// Returns the state of the entry for `address`, if there is one.
    pub(super) fn state(&self, address: Ipv6Addr) -> Option<Reachability> {
        self.table.get(address).map(|neighbor| neighbor.state)
    }

    /// Stops the timer of one entry that is due, and returns that entry.
    pub(super) fn pop_due(&mut self, now: Instant) -> Option<(Ipv6Addr, Reachability)> {
        let address = self.timers.pop_due(now)?.0.into();
        Some((address, self.state(address)?))
    }

    /// If `address` is a gateway, marks it dead, so that routes avoid it.
    pub(super) fn mark_dead(&mut self, cx: &mut Context, address: Ipv6Addr) {
        self.gateways.fail(cx, address);
    }

    /// Lets traffic trigger a probe of each dead gateway whose hold-down time is over.
    pub(super) fn end_hold_downs(&mut self, cx: &Context) {
        while let Some(address) = self.gateways.pop_held_down(cx.now) {
            self.publish(cx, address);
        }
    }

    pub fn enqueue(&mut self, cx: &mut Context, address: Ipv6Addr, waiting: PendingPacket) {
        self.queues.push(cx, address, waiting);
    }

    /// Returns the cached MAC address. This does not count as sending a packet to the neighbor.
    pub fn mac_of(&self, address: Ipv6Addr) -> Option<Mac> {
        self.table.get(address)?.state.mac()
    }

    /// Returns whether `address` has an entry whose reachability has ever been confirmed.
    pub fn is_confirmed(&self, address: Ipv6Addr) -> bool {
        self.table.get(address).is_some_and(|neighbor| neighbor.confirmed)
    }

    /// Records the MAC address, and perhaps the IsRouter flag, from a solicitation, a Router
    /// Advertisement or a Redirect. A new or changed MAC address makes the entry STALE (§7.3.3).
    pub fn update_link_address(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        mac: Option<Mac>,
        router: Option<bool>,
        cause: Cause,
    ) {
        match (self.state(address), mac) {
            (Some(Static { .. }), _) | (_, None) => {}
            (Some(state), Some(mac)) if state.mac() == Some(mac) => {}
            (None, _) if !self.gateways.contains(address) && !self.new_entries.take(cx.now) => {
                cx.count(Event::NeighborsRefused);
            }
            (None, _) if !self.make_room(cx, address, Need::Entry) => {}
            (_, Some(mac)) => self.enter(cx, address, Stale { mac }, cause),
        }
        if let Some(router) = router {
            self.set_router(address, router);
        }
    }

    /// Moves the entry for `address` to `state`. This sends the state's solicitation, starts its
    /// timer, releases queued packets and updates the fast path.
    pub(super) fn enter(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        state: Reachability,
        cause: Cause,
    ) {
        let old = self.table.get(address);
        self.history.record(cx, address, [old.map(|it| it.state), Some(state)], cause);
        let confirmed = matches!(state, Reachable { .. } | Static { .. });
        let neighbor = Neighbor {
            state,
            since: old.filter(|it| it.state.name() == state.name()).map_or(cx.now, |it| it.since),
            router: old.is_some_and(|it| it.router),
            confirmed: confirmed || old.is_some_and(|it| it.confirmed),
        };
        self.table.put(address, neighbor, self.gateways.contains(address));
        let wait = match state {
            Incomplete { source, .. } => solicit(cx, address, source, None),
            Probe { mac, .. } => solicit(cx, address, None, Some(mac)),
            Reachable { .. } => cx.variables.reachable_time(cx.now, &mut cx.rng),
            Delay { .. } => cx.config.nd.delay_first_probe,
            Stale { .. } => STALE_LIFETIME,
            Static { .. } => Duration::MAX,
        };
        self.timers.insert(address.into(), cx.now + wait, ());
        let sent = state.mac().is_some_and(|mac| self.queues.release(cx, address, mac));
        // Only a confirmation shows that the gateway receives our packets. Other messages from it
        // do not (§7.3.1).
        if confirmed && self.gateways.revive(address) {
            cx.inform(format_args!("router {address} answers again"));
        }
        match state {
            // The packets that waited are the first ones sent to this STALE entry (§7.3.3).
            Stale { mac } if sent => self.enter(cx, address, Delay { mac }, Cause::PacketSent),
            _ => self.publish_as(cx, address, Some(state)),
        }
    }

    pub(super) fn set_router(&mut self, address: Ipv6Addr, router: bool) {
        if let Some(neighbor) = self.table.get(address).filter(|it| it.router != router) {
            self.table.put(
                address,
                Neighbor { router, ..neighbor },
                self.gateways.contains(address),
            );
        }
    }

    fn publish(&self, cx: &Context, address: Ipv6Addr) {
        self.publish_as(cx, address, self.state(address));
    }

    fn publish_as(&self, cx: &Context, address: Ipv6Addr, state: Option<Reachability>) {
        let adjacency = state.map(Reachability::adjacency);
        cx.fast_path.neighbors.set(address, adjacency.unwrap_or_default());
        self.gateways.publish(cx, address, adjacency);
    }

    /// Evicts an entry if necessary, and returns whether an entry for `address` may be created. A
    /// gateway always gets one.
    ///
    /// An INCOMPLETE entry normally stays for one RetransTimer. So a scan can neither cause a flood
    /// of solicitations nor evict a real neighbor before it answers (RFC 6583).
    pub(super) fn make_room(&mut self, cx: &mut Context, address: Ipv6Addr, need: Need) -> bool {
        let is_evictable = |since| {
            let (age, retrans_timer) = (cx.now - since, cx.variables.retrans_timer);
            let mut has_priority = |source| {
                (cx.fast_path.address(source).is_some() && self.own_priority.take(cx.now))
                    || self.fair_limiter.admits(cx.now, &mut cx.rng, source, address)
            };
            age >= retrans_timer
                || matches!(need, Need::Resolution { source: Some(source) }
                    if has_priority(source) && age >= MIN_RESOLUTION_TIME)
        };
        match self.table.room(&cx.limits, need != Need::Entry, is_evictable) {
            Room::Free => {}
            Room::InPlaceOf(victim) => {
                cx.count(Event::NeighborsEvicted);
                self.discard(cx, victim, DropReason::NeighborCacheFull, Cause::Evicted);
            }
            Room::None if self.gateways.contains(address) => {}
            Room::None => {
                cx.count(Event::NeighborsRefused);
                return false;
            }
        }
        true
    }

    pub(super) fn discard(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        reason: DropReason,
        cause: Cause,
    ) -> bool {
        self.timers.remove(&address.into());
        self.queues.discard(cx, address, reason);
        let old = self.table.remove(address).map(|neighbor| neighbor.state);
        self.history.record(cx, address, [old, None], cause);
        self.publish_as(cx, address, None);
        old.is_some()
    }

    /// Removes an entry, even a static one. Returns whether there was one.
    pub fn remove(&mut self, cx: &mut Context, address: Ipv6Addr) -> bool {
        self.discard(cx, address, DropReason::NeighborRemoved, Cause::Operator)
    }

    /// Adds a static entry. Returns false if the cache has no room, unless `force` is set.
    pub fn add_static(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        mac: Mac,
        force: bool,
    ) -> bool {
        let room =
            self.table.get(address).is_some() || self.make_room(cx, address, Need::Entry) || force;
        if room {
            self.enter(cx, address, Static { mac }, Cause::Operator);
        }
        room
    }

    /// Removes all entries except static ones. Call it when the link goes down or comes up.
    pub fn restart(&mut self, cx: &mut Context) {
        let learned =
            self.table.iter_after(None).filter(|(_, it)| !matches!(it.state, Static { .. }));
        for (address, _) in learned.collect::<Vec<_>>() {
            self.discard(cx, address, DropReason::LinkDown, Cause::LinkChanged);
        }
        for address in self.gateways.addresses() {
            self.gateways.revive(address);
            self.publish(cx, address);
        }
    }

    /// Returns a handle through which routes follow the gateway `address`. Its entry is never
    /// evicted while a handle exists.
    pub fn watch(&mut self, cx: &Context, address: Ipv6Addr) -> Arc<Gateway> {
        let gateway = self.gateways.watch(cx.id, address);
        if let Some(neighbor) = self.table.get(address) {
            self.table.put(address, neighbor, true);
        }
        self.publish(cx, address);
        gateway
    }

    /// Makes the entries of gateways that no route uses any more evictable again.
    pub fn release_gateways(&mut self) {
        for address in self.gateways.release() {
            if let Some(neighbor) = self.table.get(address) {
                self.table.put(address, neighbor, false);
            }
        }
    }

    /// Returns the gateways that have failed NUD, each with whether it is due for a probe.
    pub fn failed_gateways(&self) -> Vec<(Ipv6Addr, bool)> {
        self.gateways.failed().map(|it| (it.address, it.adjacency().needs_probe())).collect()
    }

    /// Returns when a gateway last failed NUD, unless it has answered since.
    pub fn failed_at(&self, gateway: Ipv6Addr) -> Option<Instant> {
        self.gateways.failed_at(gateway)
    }

    /// Returns the recent changes for `address`, oldest first, even if its entry has been removed.
    pub fn history_of(&self, address: Ipv6Addr) -> Vec<Change> {
        self.history.of(address)
    }

    pub fn count_by_state(&self) -> [(report::NeighborState, usize); 6] {
        self.table.count_by_state()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn queued_transit_packets(&self) -> usize {
        self.queues.transit_packets()
    }

    /// Returns the entries whose addresses sort after `last`, in order.
    pub fn report(
        &self,
        cx: &Context,
        now: Instant,
        last: Option<Ipv6Addr>,
    ) -> impl Iterator<Item = report::Neighbor> {
        self.table.iter_after(last).map(move |(address, neighbor)| report::Neighbor {
            interface: cx.config.name.clone(),
            address,
            mac: neighbor.state.mac(),
            state: neighbor.state.name(),
            router: neighbor.router,
            age_seconds: (now - neighbor.since).as_secs(),
            queued: self.queues.len_of(address),
        })
    }
}

impl Deadline for NeighborCache {
    fn deadline(&self) -> Instant {
        self.timers.deadline().min(self.gateways.deadline())
    }
}
