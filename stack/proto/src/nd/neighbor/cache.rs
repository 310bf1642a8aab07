//! The reachability state machine (RFC 4861 §7.3.3 and appendix C).

use std::{net::Ipv6Addr, sync::Arc, time::Duration};

use super::{
    Cause, Change, Gateway, Waiting,
    gateway::Gateways,
    history::History,
    queue::Queues,
    table::{Neighbor, Reachability, Reachability::*, Room, Table},
};
use crate::{
    counters::{DropReason, Event},
    interface::Context,
    rate::TokenBucket,
    report,
    schedule::{Deadline, EXPIRIES_AT_ONCE, Schedule},
    sieve::Sieve,
    time::Instant,
    wire::{
        Mac, address,
        nd::{Body, Message, NeighborAdvertisement},
        nd_option::NdOption,
    },
};

/// How long an entry that nothing uses is kept (§5.3).
const STALE_LIFETIME: Duration = Duration::from_secs(4 * 3600);

/// How many resolutions a second may start while a scan fills the cache: for the node's own
/// packets, and as many for each class of the [`Sieve`].
const PRIORITY_RATE: u32 = 100;
/// How long an unresolved entry is safe even from those. Most neighbours answer in less.
const LEAST_CHANCE: Duration = Duration::from_millis(20);
/// How many entries a second may be made for neighbours that speak first, and how many at once. An
/// entry costs as much as forwarding a hundred packets.
const NEWCOMER_RATE: u32 = 5000;
const NEWCOMER_BURST: u32 = 1000;

pub(crate) struct NeighborCache {
    table: Table,
    /// By the bits of each address, which compare faster than it does.
    timers: Schedule<u128>,
    queues: Queues,
    gateways: Gateways,
    history: History,
    own_priority: TokenBucket,
    sieve: Sieve,
    newcomers: TokenBucket,
}

impl Default for NeighborCache {
    fn default() -> Self {
        Self {
            table: Table::default(),
            timers: Schedule::default(),
            queues: Queues::default(),
            gateways: Gateways::default(),
            history: History::default(),
            own_priority: TokenBucket::new(PRIORITY_RATE, PRIORITY_RATE),
            sieve: Sieve::new(PRIORITY_RATE, PRIORITY_RATE),
            newcomers: TokenBucket::new(NEWCOMER_RATE, NEWCOMER_BURST),
        }
    }
}

/// Why a new entry is wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Need {
    /// The MAC is known.
    Entry,
    /// For a packet from `source`, if for a packet.
    Resolution { source: Option<Ipv6Addr> },
}

/// What a Neighbor Advertisement did to the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Update {
    /// There is no entry for its target.
    NoEntry,
    /// It may not change the entry's content.
    Declined,
    /// The entry took its Router flag, and whatever else it said.
    Taken,
}

impl NeighborCache {
    /// Finds the MAC for a packet that is about to be sent to `address`. Without one, resolution
    /// is under way and the packet can be given to [`Self::enqueue`].
    ///
    /// `source` is the packet's source, unless it is an ND message.
    pub fn resolve(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        source: Option<Ipv6Addr>,
    ) -> Result<Option<Mac>, DropReason> {
        let state = self.table.get(address).map(|neighbor| neighbor.state);
        match state {
            _ if !cx.up => return Err(DropReason::LinkDown),
            None if !self.make_room(cx, address, Need::Resolution { source }) => {
                return Err(DropReason::NeighborCacheFull);
            }
            None => {
                self.enter(cx, address, Incomplete { solicitations: 1, source }, Cause::PacketWaits)
            }
            Some(Stale { mac }) => self.enter(cx, address, Delay { mac }, Cause::PacketSent),
            Some(Incomplete { .. }) => {}
            Some(_) if cx.published.neighbors.get(address).is_usable() => {}
            Some(state) => cx.published.neighbors.set(address, state.word()),
        }
        Ok(state.and_then(Reachability::mac))
    }

    /// Acts on a word that said "needs a probe": a packet went to `address`, or would have if that
    /// gateway were alive. A dead one is sent a single solicitation (RFC 4191 §3.5).
    pub fn note_use(&mut self, cx: &mut Context, address: Ipv6Addr) {
        if !cx.up || self.failed_at(address).is_none() {
            _ = self.resolve(cx, address, None);
            return;
        }
        let nd = &cx.config.nd;
        let last_try = match self.table.get(address).map(|neighbor| neighbor.state) {
            None => Incomplete { solicitations: nd.multicast_solicits, source: None },
            Some(Stale { mac }) => Probe { mac, probes: nd.unicast_solicits },
            Some(_) => return,
        };
        self.enter(cx, address, last_try, Cause::Retry);
    }

    pub fn enqueue(&mut self, cx: &mut Context, address: Ipv6Addr, waiting: Waiting) {
        self.queues.push(cx, address, waiting);
    }

    /// The cached MAC, without counting as a use.
    pub fn mac_of(&self, address: Ipv6Addr) -> Option<Mac> {
        self.table.get(address)?.state.mac()
    }

    /// Whether `address` has an entry that has ever been confirmed.
    pub fn is_proven(&self, address: Ipv6Addr) -> bool {
        self.table.get(address).is_some_and(|neighbor| neighbor.proven)
    }

    /// Records what a solicitation, Router Advertisement or Redirect says of `address`: its MAC
    /// and, in some of them, whether it is a router.
    pub fn hear(
        &mut self,
        cx: &mut Context,
        address: Ipv6Addr,
        mac: Option<Mac>,
        router: Option<bool>,
        cause: Cause,
    ) {
        match (self.table.get(address).map(|neighbor| neighbor.state), mac) {
            (Some(Static { .. }), _) | (_, None) => {}
            (Some(state), Some(mac)) if state.mac() == Some(mac) => {}
            (None, _) if !self.gateways.contains(address) && !self.newcomers.take(cx.now) => {
                cx.count(Event::NeighborsRefused);
            }
            (None, _) if !self.make_room(cx, address, Need::Entry) => {}
            (_, Some(mac)) => self.enter(cx, address, Stale { mac }, cause),
        }
        if let Some(router) = router {
            self.set_router(address, router);
        }
    }

    /// Applies a Neighbor Advertisement whose link-layer option is `offered` (§7.2.5).
    pub fn advertise(
        &mut self,
        cx: &mut Context,
        advertisement: NeighborAdvertisement,
        offered: Option<Mac>,
    ) -> Update {
        let NeighborAdvertisement { target, router, solicited, overrides } = advertisement;
        let Some(Neighbor { state, .. }) = self.table.get(target) else { return Update::NoEntry };
        let cached = state.mac();
        let Some(mac) = offered.or(cached) else {
            self.set_router(target, router);
            return Update::Taken;
        };
        let differs = cached != Some(mac);
        match state {
            Static { .. } if differs => return Update::Declined,
            Static { .. } => {}
            _ if differs && cached.is_some() && !overrides => {
                if let Reachable { mac } = state {
                    self.enter(cx, target, Stale { mac }, Cause::Conflict);
                }
                return Update::Declined;
            }
            _ if solicited => self.enter(cx, target, Reachable { mac }, Cause::Answer),
            _ if differs => self.enter(cx, target, Stale { mac }, Cause::Announcement),
            _ => {}
        }
        self.set_router(target, router);
        Update::Taken
    }

    /// Takes an upper layer's word that packets reach `address` (§7.3.1).
    pub fn confirm(&mut self, cx: &mut Context, address: Ipv6Addr) {
        if let Some(Reachable { mac } | Stale { mac } | Delay { mac } | Probe { mac, .. }) =
            self.table.get(address).map(|neighbor| neighbor.state)
        {
            self.enter(cx, address, Reachable { mac }, Cause::UpperLayer);
        }
    }

    /// Runs the timers that are due, and says which neighbours turned out to be unreachable.
    pub fn expire(&mut self, cx: &mut Context) -> Vec<Ipv6Addr> {
        let mut unreachable = Vec::new();
        for _ in 0..EXPIRIES_AT_ONCE {
            let Some((bits, ())) = self.timers.pop_due(cx.now) else { break };
            let address = bits.into();
            let Some(neighbor) = self.table.get(address) else { continue };
            match neighbor.state {
                Incomplete { solicitations, source }
                    if solicitations < cx.config.nd.multicast_solicits =>
                {
                    self.enter(
                        cx,
                        address,
                        Incomplete { solicitations: solicitations + 1, source },
                        Cause::NoAnswer,
                    );
                }
                Probe { mac, probes } if probes < cx.config.nd.unicast_solicits => {
                    self.enter(cx, address, Probe { mac, probes: probes + 1 }, Cause::NoAnswer);
                }
                Incomplete { .. } | Probe { .. } => {
                    cx.count(Event::NeighborsUnreachable);
                    // Without an address to solicit from, it was never asked.
                    if cx.source.is_some() {
                        self.gateways.fail(cx, address);
                    }
                    self.discard(cx, address, DropReason::NeighborUnreachable, Cause::NoAnswer);
                    unreachable.push(address);
                }
                Reachable { mac } => {
                    self.enter(cx, address, Stale { mac }, Cause::ReachableTimeOver)
                }
                Delay { mac } => {
                    self.enter(cx, address, Probe { mac, probes: 1 }, Cause::DelayOver)
                }
                Stale { .. } => {
                    _ = self.discard(cx, address, DropReason::NeighborRemoved, Cause::Unused)
                }
                Static { .. } => {}
            }
        }
        while let Some(address) = self.gateways.pop_rested(cx.now) {
            self.publish(cx, address);
        }
        unreachable
    }

    /// Moves `address` to `state`, and does what entering that state involves.
    fn enter(&mut self, cx: &mut Context, address: Ipv6Addr, state: Reachability, cause: Cause) {
        let old = self.table.get(address);
        self.history.record(cx, address, [old.map(|it| it.state), Some(state)], cause);
        let confirmed = matches!(state, Reachable { .. } | Static { .. });
        let neighbor = Neighbor {
            state,
            since: old.filter(|it| it.state.name() == state.name()).map_or(cx.now, |it| it.since),
            router: old.is_some_and(|it| it.router),
            proven: confirmed || old.is_some_and(|it| it.proven),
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
        if let Some(mac) = state.mac() {
            self.queues.release(cx, address, mac);
        }
        // Only an answer shows that both directions work: being heard from does not.
        if confirmed && self.gateways.revive(address) {
            cx.inform(format_args!("router {address} answers again"));
        }
        self.publish_as(cx, address, Some(state));
    }

    fn set_router(&mut self, address: Ipv6Addr, router: bool) {
        if let Some(neighbor) = self.table.get(address).filter(|it| it.router != router) {
            self.table.put(
                address,
                Neighbor { router, ..neighbor },
                self.gateways.contains(address),
            );
        }
    }

    fn publish(&self, cx: &Context, address: Ipv6Addr) {
        self.publish_as(cx, address, self.table.get(address).map(|neighbor| neighbor.state));
    }

    fn publish_as(&self, cx: &Context, address: Ipv6Addr, state: Option<Reachability>) {
        let word = state.map(Reachability::word);
        cx.published.neighbors.set(address, word.unwrap_or_default());
        self.gateways.publish(cx, address, word);
    }

    /// Says whether a new entry for `address` may be made. A gateway's always may.
    ///
    /// An unresolved entry normally stays for one RetransTimer, so that a scan can neither turn
    /// into a flood of solicitations nor push a real neighbour out before it answers (RFC 6583).
    fn make_room(&mut self, cx: &mut Context, address: Ipv6Addr, need: Need) -> bool {
        let has_had_its_chance = |since| {
            let (age, full_chance) = (cx.now - since, cx.variables.retrans_timer);
            let mut has_priority = |source| {
                (cx.published.address(source).is_some() && self.own_priority.take(cx.now))
                    || self.sieve.admits(cx.now, &mut cx.rng, source, address)
            };
            age >= full_chance
                || matches!(need, Need::Resolution { source: Some(source) }
                    if has_priority(source) && age >= LEAST_CHANCE)
        };
        match self.table.room(&cx.limits, need != Need::Entry, has_had_its_chance) {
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

    fn discard(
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

    /// Removes an entry, static or not. Says whether there was one.
    pub fn remove(&mut self, cx: &mut Context, address: Ipv6Addr) -> bool {
        self.discard(cx, address, DropReason::NeighborRemoved, Cause::Operator)
    }

    /// Adds a static entry. Says whether there was room.
    pub fn add_static(&mut self, cx: &mut Context, address: Ipv6Addr, mac: Mac) -> bool {
        let room = self.table.get(address).is_some() || self.make_room(cx, address, Need::Entry);
        if room {
            self.enter(cx, address, Static { mac }, Cause::Operator);
        }
        room
    }

    /// Forgets all that was learned, when the link has gone down or come up.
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

    /// A handle by which routes follow `address`. Its entry is never evicted while one is held.
    pub fn watch(&mut self, cx: &Context, address: Ipv6Addr) -> Arc<Gateway> {
        let gateway = self.gateways.watch(cx.id, address);
        if let Some(neighbor) = self.table.get(address) {
            self.table.put(address, neighbor, true);
        }
        self.publish(cx, address);
        gateway
    }

    /// Treats gateways whose handles have all been dropped as ordinary neighbours again.
    pub fn release_gateways(&mut self) {
        for address in self.gateways.release() {
            if let Some(neighbor) = self.table.get(address) {
                self.table.put(address, neighbor, false);
            }
        }
    }

    /// When a gateway last failed to answer, unless it has answered since.
    pub fn failed_at(&self, gateway: Ipv6Addr) -> Option<Instant> {
        self.gateways.failed_at(gateway)
    }

    /// The last changes of `address`, oldest first, also if it has no entry any more.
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

    /// The entries after `last`, in order.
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

/// Solicits `target`, at `mac` for a probe (§7.2.2), and says how long to wait for an answer.
pub(crate) fn solicit(
    cx: &mut Context,
    target: Ipv6Addr,
    source: Option<Ipv6Addr>,
    mac: Option<Mac>,
) -> Duration {
    let is_assigned = |source: &Ipv6Addr| {
        cx.published.address(*source).is_some_and(|it| !it.optimistic && !it.anycast)
    };
    if let Some(source) = source.filter(is_assigned).or(cx.source) {
        let message = Message {
            body: Body::NeighborSolicitation { target },
            options: vec![NdOption::SourceLinkAddress(cx.mac_for(target))],
        };
        match mac {
            Some(mac) => cx.send_nd_to(mac, source, target, &message),
            None => cx.send_nd(source, address::solicited_node(target), &message),
        }
    }
    cx.variables.retrans_timer
}
