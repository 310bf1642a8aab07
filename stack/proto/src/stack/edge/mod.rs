//! Keeps an edge router's inside interfaces in step with its uplinks: their subnets of the delegated
//! prefixes, their name servers, and whether they advertise a default route.
//!
//! This runs in [`Stack::reconcile_interfaces`], never on a worker. It locks one interface at a time.

mod history;
mod inputs;
mod saved;
mod site;
mod subnets;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use history::History;
use inputs::{Lan, Wan};
use parking_lot::Mutex;
use saved::Saving;
pub use saved::{Downtime, SavedState};
use site::Site;
use subnets::Assignment;

use super::Stack;
use crate::{
    base::time::Instant,
    config::InterfaceId,
    link::{Context, Inherited},
    report,
    route::{DEFAULT_METRIC, Origin, Route, Target},
    wire::Prefix,
};

/// How long the first advertisements wait for the uplinks. Sent earlier, they would take the default
/// route from hosts that still have it from before a restart.
const START_WAIT: Duration = Duration::from_secs(5);

/// The reconciliation ends each wait, so that the first advertisement after it is up to date. If the
/// management thread is busy, the interfaces stop waiting by themselves this much later.
const WAIT_MARGIN: Duration = Duration::from_secs(1);

/// The node-wide state of an edge router.
pub(super) struct Edge {
    state: Mutex<State>,
    /// When the reconciliation must run although no interface has changed, in nanoseconds.
    deadline: AtomicU64,
}

#[derive(Default)]
struct State {
    /// The interfaces, by slot. Both maps are empty on a node that is not an edge router.
    wans: BTreeMap<usize, Wan>,
    lans: BTreeMap<usize, Lan>,
    has_default_route: bool,
    history: History,
    /// Until this time, or until the uplinks have settled, nothing is advertised or becomes stale.
    starting_until: Instant,
    /// The subnets that were in use before the restart.
    saved_subnets: BTreeSet<Prefix>,
    saving: Saving,
    applied: Applied,
}

/// What the last reconciliation has passed on.
#[derive(Default)]
struct Applied {
    delegated: Vec<(Prefix, InterfaceId)>,
    invalidated: Vec<Prefix>,
    interfaces: BTreeMap<InterfaceId, (Arc<Inherited>, Vec<Assignment>)>,
}

impl Edge {
    pub fn new(now: Instant) -> Self {
        let state = State { starting_until: now + START_WAIT, ..State::default() };
        Self { state: Mutex::new(state), deadline: AtomicU64::new(Instant::NEVER.as_nanos()) }
    }

    fn set_deadline(&self, deadline: Instant) {
        self.deadline.store(deadline.as_nanos(), Ordering::Relaxed);
    }
}

impl Stack {
    /// Returns when [`Self::reconcile_interfaces`] is needed although no interface has changed.
    pub fn edge_deadline(&self) -> Instant {
        Instant::from_nanos(self.edge.deadline.load(Ordering::Relaxed))
    }

    /// Reads the interfaces in `slots` again, and passes on what has changed. Adds the slots of the
    /// interfaces that it changes.
    pub(super) fn reconcile_edge(&self, now: Instant, slots: &mut BTreeSet<usize>) {
        let state = &mut *self.edge.state.lock();
        if !self.read_inputs(state, now, slots) && self.edge_deadline() > now {
            return;
        }
        let State { wans, lans, history, starting_until, saving, applied, .. } = state;
        let advertised = applied.interfaces.values().flat_map(|it| &it.0.subnets);
        let in_use = match *starting_until == Instant::START {
            true => advertised.map(|it| it.prefix).collect(),
            false => state.saved_subnets.clone(),
        };
        let site = Site::new(
            wans.values().collect(),
            lans.values().collect(),
            state.has_default_route,
            &in_use,
        );
        let (current, before) = (site.current(), history.clone());
        let has_new = history.add(&current);
        if *starting_until <= now || site.has_settled(history.has_lost_prefix(&current)) {
            *starting_until = Instant::START;
            history.mark_stale(now, &current);
        }
        history.expire(now);
        if *history != before {
            saving.mark_changed();
        }
        let waits = [saving.silent_until(now, has_new), *starting_until];
        let waits = waits.into_iter().filter(|it| *it > now);
        let silent_until = waits.clone().max().map_or(Instant::START, |it| it + WAIT_MARGIN);

        self.apply_prefixes(applied, now, site.delegated(), site.invalidated(history));
        let inherited = site.inherited(history, silent_until);
        let ids = site.lans.iter().map(|it| it.id);
        let interfaces = ids.zip(inherited.into_iter().map(Arc::new).zip(site.assignments));
        self.apply_to_interfaces(applied, now, interfaces.collect(), slots);

        self.edge.set_deadline(waits.fold(history.deadline(), Instant::min));
    }

    /// Updates the copies of the interfaces in `slots`. Returns whether anything differs.
    fn read_inputs(&self, state: &mut State, now: Instant, slots: &BTreeSet<usize>) -> bool {
        let interfaces = &self.ip.interfaces;
        let present = |slot| interfaces.in_slot(slot).filter(|it| !it.is_removed());
        let mut differs = false;
        for &slot in slots {
            let interface = present(slot).filter(|it| Wan::is_one(&it.config()));
            let mut new = interface.map(|it| Wan::read(&it.read(), now));
            let old = state.wans.get(&slot);
            if old.is_some() || new.is_some() {
                // The record of its DHCPv6 client may have changed.
                state.saving.mark_changed();
            }
            if let Some((new, old)) = new.as_mut().zip(old) {
                new.has_default_route = old.has_default_route;
                new.blocked_dns.clone_from(&old.blocked_dns);
            }
            differs |= replace(&mut state.wans, slot, new);
        }
        if state.wans.is_empty() && state.history.is_empty() {
            return differs | !std::mem::take(&mut state.lans).is_empty();
        }
        // The inside interfaces are not followed while the node is not an edge router.
        let all = 0..if state.lans.is_empty() { interfaces.occupied() } else { 0 };
        for slot in all.chain(slots.iter().copied()) {
            let new = present(slot).and_then(|it| Lan::read(&it.read()));
            differs |= replace(&mut state.lans, slot, new);
        }
        differs |= set(&mut state.has_default_route, self.has_default_route());
        for wan in state.wans.values_mut() {
            differs |= set(&mut wan.has_default_route, self.has_default_route_on(wan.id));
            let blocked = self.blocked_name_servers(wan);
            for server in blocked.iter().filter(|it| !wan.blocked_dns.contains(it)) {
                self.ip.change(now, wan.id, |link| {
                    link.cx.warn(format_args!(
                        "the name server {server} is not passed on, because it is a ULA beyond the \
                         site border: add a route to it, or set site_border = false"
                    ));
                });
            }
            differs |= set(&mut wan.blocked_dns, blocked);
        }
        differs
    }

    /// Returns the unique local name servers that only the uplink's default route leads to, if the
    /// site border would stop the hosts' queries (RFC 7084 ULA-4).
    fn blocked_name_servers(&self, uplink: &Wan) -> Vec<Ipv6Addr> {
        let is_border = self.ip.uplinks.policy().is_some_and(|policy| {
            policy.uplinks.iter().any(|it| it.id == uplink.id && it.is_site_border)
        });
        let stops = is_border
            && uplink.has_default_route
            && !uplink.leases.iter().any(|it| it.prefix.address().is_unique_local());
        let local = uplink.dns.iter().copied().filter(|it| stops && it.is_unique_local());
        local.filter(|it| self.ip.routes.lock().lookup_one(*it).0 == 0).collect()
    }

    /// Makes the delegated prefixes unreachable, so that packets for their unused parts do not loop
    /// back to the provider (RFC 7084 WPD-5), and tells the forwarding code which sources are valid.
    fn apply_prefixes(
        &self,
        applied: &mut Applied,
        now: Instant,
        delegated: Vec<(Prefix, InterfaceId)>,
        invalidated: Vec<Prefix>,
    ) {
        if (&applied.delegated, &applied.invalidated) == (&delegated, &invalidated) {
            return;
        }
        let unreachable = |prefix| Route {
            metric: Some(DEFAULT_METRIC),
            ..Route::new(prefix, Target::Unreachable)
        };
        let old = applied.delegated.iter().map(|it| (it.0, Vec::new()));
        let new = delegated.iter().map(|it| (it.0, vec![unreachable(it.0)]));
        let changes: BTreeMap<_, _> = old.chain(new).collect();
        self.change_routes(|rib, interfaces| {
            rib.set_learned(interfaces, now, Origin::Delegated, changes.into_iter().collect())
        });
        self.set_delegated_prefixes(now, &delegated, &invalidated);
        (applied.delegated, applied.invalidated) = (delegated, invalidated);
    }

    fn apply_to_interfaces(
        &self,
        applied: &mut Applied,
        now: Instant,
        new: BTreeMap<InterfaceId, (Arc<Inherited>, Vec<Assignment>)>,
        slots: &mut BTreeSet<usize>,
    ) {
        let old = std::mem::replace(&mut applied.interfaces, new);
        let (new, nothing) = (&applied.interfaces, Default::default());
        let ids: BTreeSet<_> = old.keys().chain(new.keys()).copied().collect();
        for id in ids.into_iter().filter(|id| self.ip.interfaces.get(*id).is_some()) {
            let (old, new) = (old.get(&id).unwrap_or(&nothing), new.get(&id).unwrap_or(&nothing));
            if old != new {
                self.ip.change(now, id, |link| {
                    log_problems(&mut link.cx, &old.1, &new.1);
                    log_changes(&mut link.cx, &new.0);
                    link.inherit(new.0.clone());
                });
                slots.insert(id.index());
            }
        }
    }

    /// Returns the interface on which hosts are being told to stop using the subnet of `address`,
    /// unless another interface has that subnet now.
    pub fn link_of_stale_subnet(&self, address: Ipv6Addr) -> Option<InterfaceId> {
        let state = self.edge.state.lock();
        let mut subnets = state.applied.interfaces.values().flat_map(|it| &it.0.subnets);
        let has_moved = subnets.any(|it| it.prefix.contains(address));
        let mut links = state.applied.interfaces.iter().filter(|_| !has_moved);
        links
            .find(|(_, it)| it.0.stale.iter().any(|it| it.prefix.contains(address)))
            .map(|it| *it.0)
    }

    /// Returns what the inside interfaces get of a `prefix` that is delegated to `uplink`.
    pub(super) fn subnets_of(
        &self,
        uplink: InterfaceId,
        prefix: Prefix,
    ) -> Vec<report::DhcpSubnet> {
        let mut subnets = Vec::new();
        for (id, (_, assignments)) in &self.edge.state.lock().applied.interfaces {
            let of_prefix =
                assignments.iter().filter(|it| (it.uplink, it.lease.prefix) == (uplink, prefix));
            subnets.extend(of_prefix.map(|it| report::DhcpSubnet {
                interface: self.interface_name(*id),
                subnet: it.number,
                prefix: it.subnet.clone().ok(),
                problem: it.subnet.as_ref().err().map(ToString::to_string),
            }));
        }
        subnets
    }
}

/// Stores `new` in `place`, and returns whether it differs from what was there.
fn set<T: PartialEq>(place: &mut T, new: T) -> bool {
    std::mem::replace(place, new) != *place
}

/// Puts `new` into `slot`, and returns whether it differs from what was there.
fn replace<T: PartialEq>(map: &mut BTreeMap<usize, T>, slot: usize, new: Option<T>) -> bool {
    let old = map.remove(&slot);
    let differs = old != new;
    map.extend(new.map(|new| (slot, new)));
    differs
}

/// RFC 7084 WPD-3.
fn log_problems(cx: &mut Context, old: &[Assignment], new: &[Assignment]) {
    for it in new {
        let is_same = |old: &Assignment| {
            (old.lease.prefix, old.number, &old.subnet) == (it.lease.prefix, it.number, &it.subnet)
        };
        if let Some(problem) = it.subnet.as_ref().err().filter(|_| !old.iter().any(is_same)) {
            cx.warn(format_args!(
                "cannot use subnet {} of {}: {problem}",
                it.number, it.lease.prefix
            ));
        }
    }
}

fn log_changes(cx: &mut Context, new: &Inherited) {
    if cx.config.advertise.is_none() {
        return;
    }
    let old = cx.inherited.clone();
    for stale in new.stale.iter().filter(|it| !old.stale.contains(it)) {
        cx.inform(format_args!("telling hosts to stop using {}", stale.prefix));
    }
    let advertises_default =
        |it: &Inherited| !it.withholds_default_route && it.silent_until == Instant::START;
    if new.withholds_default_route && !old.withholds_default_route {
        cx.inform(format_args!("advertising no default route, for lack of an uplink or a prefix"));
    } else if advertises_default(new) && !advertises_default(&old) {
        cx.inform(format_args!("advertising a default route"));
    }
}
