//! The addresses of one interface, and their timers.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv6Addr,
};

use super::{
    dad::Phase,
    entry::{Entry, Expiry},
    identifier, slaac,
};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
    },
    config::{AddressMode, InterfaceConfig, MAX_LIST, Secret},
    counters::Event,
    link::{AssignedAddress, Context},
    report::{
        self,
        AddressOrigin::{self, *},
    },
    wire::{
        InterfaceAddress, Prefix,
        address::{self, LINK_LOCAL},
    },
};

/// How many times a duplicate address is replaced by a new one (RFC 7217 §6, RFC 8981 §3.8).
const IDGEN_RETRIES: u8 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Dad,
    /// A temporary address will soon be deprecated, so the next one must be generated.
    Regenerate,
    Deprecate,
    Invalidate,
}

/// All the addresses of one interface, whatever their origin and state.
pub(crate) struct Addresses {
    entries: BTreeMap<Ipv6Addr, Entry>,
    timers: TimerQueue<(Ipv6Addr, Timer)>,
    secret: Secret,
    changed: bool,
    /// The addresses that have become usable since the last [`Self::take_changes`].
    assigned: Vec<Ipv6Addr>,
    /// Whether DAD failed for a link-local address that was derived from the MAC address.
    hardware_duplicate: bool,
}

impl Addresses {
    /// Returns an empty list. `secret` is the key for stable private identifiers.
    pub fn new(secret: Secret) -> Self {
        Self {
            entries: BTreeMap::new(),
            timers: TimerQueue::default(),
            secret,
            changed: false,
            assigned: Vec::new(),
            hardware_duplicate: false,
        }
    }

    /// Adds the link-local address and the configured addresses.
    pub fn configure(&mut self, cx: &mut Context) {
        match cx.config.link_local {
            Some(address) => self.replace_link_local(cx, address),
            None => self.insert(cx, self.stable(cx, LINK_LOCAL, LinkLocal, 0), true),
        }
        for assignment in cx.config.addresses.clone() {
            self.add_static(cx, assignment);
        }
        self.sync_anycast(cx);
    }

    /// Applies the differences between the `old` configuration and the current one. Returns whether
    /// the interface gets a new link-local address.
    pub fn reconfigure(&mut self, cx: &mut Context, old: &InterfaceConfig) -> bool {
        let config = cx.config.clone();
        let is_dropped = |it: &InterfaceAddress| {
            old.addresses.contains(it)
                && !config.addresses.iter().any(|new| new.address() == it.address())
        };
        let host = &config.host;
        let autoconfigures = host.accept_advertisements && host.slaac;
        self.remove_all(|it| match it.origin {
            Static => is_dropped(&it.assignment),
            Slaac => !autoconfigures || old.address_mode != config.address_mode,
            Temporary => !(autoconfigures && host.temporary_addresses),
            _ => false,
        });
        for &assignment in &config.addresses {
            match self.entries.get_mut(&assignment.address()) {
                // Only the prefix length can have changed, so DAD need not run again.
                Some(entry) if entry.origin == Static && entry.dad.phase != Phase::Duplicate => {
                    entry.assignment = assignment;
                }
                _ => _ = self.add_static(cx, assignment),
            }
        }
        self.sync_delegated(cx);
        let made = || self.stable(cx, LINK_LOCAL, LinkLocal, 0);
        let link_local = match config.link_local {
            Some(address) => given_link_local(address),
            None if old.link_local.is_some() || old.address_mode != config.address_mode => made(),
            None => return false,
        };
        let is_kept =
            |it: &Entry| it.address() == link_local.address() && it.dad.phase != Phase::Duplicate;
        let is_new = !self.of_origin(LinkLocal).any(is_kept);
        if is_new || old.link_local != config.link_local {
            self.succeed_link_local(cx, link_local);
        }
        is_new
    }

    /// Removes every address.
    pub fn clear(&mut self) {
        self.remove_all(|_| true);
        self.hardware_duplicate = false;
    }

    /// Returns the stable address that this interface generates in `prefix`.
    pub(super) fn stable(
        &self,
        cx: &Context,
        prefix: Prefix,
        origin: AddressOrigin,
        attempt: u8,
    ) -> Entry {
        let identifier = match cx.config.address_mode {
            AddressMode::Eui64 => identifier::eui64(cx.mac),
            AddressMode::StablePrivacy => {
                identifier::stable_private(&self.secret, prefix, &cx.config.name, attempt)
            }
        };
        let assignment = identifier::address_in(prefix, identifier);
        Entry { attempt: Some(attempt), ..Entry::new(assignment, origin) }
    }

    /// Adds an address and starts DAD for it, unless the interface already has it.
    pub(super) fn insert(&mut self, cx: &mut Context, entry: Entry, delay: bool) {
        let (address, expiry) = (entry.address(), entry.expiry);
        if !self.entries.contains_key(&address) {
            self.assigned.extend(entry.optimistic.then_some(address));
            self.entries.insert(address, entry);
            self.set_expiry(cx, address, expiry);
            self.check(cx, address, delay);
        }
    }

    fn check(&mut self, cx: &mut Context, address: Ipv6Addr, delay: bool) {
        self.changed = true;
        let Some(entry) = self.entries.get_mut(&address).filter(|_| cx.up) else { return };
        if entry.origin == Anycast {
            // DAD is not performed for an anycast address (RFC 4862 §5.4).
            entry.dad.phase = Phase::Unique;
        } else {
            let due = entry.dad.start(cx, delay && !entry.optimistic);
            self.timers.insert((address, Timer::Dad), due, ());
        }
    }

    pub(super) fn set_expiry(&mut self, cx: &Context, address: Ipv6Addr, expiry: Expiry) {
        let Some(entry) = self.entries.get_mut(&address) else { return };
        entry.expiry = expiry.min(entry.latest);
        let Expiry { preferred, valid } = entry.expiry;
        let deprecated = preferred <= cx.now;
        self.changed |= std::mem::replace(&mut entry.deprecated, deprecated) != deprecated;
        let regenerate = match entry.origin {
            Temporary => cx.now + (preferred - cx.now).saturating_sub(slaac::regen_advance(cx)),
            _ => Instant::NEVER,
        };
        for (timer, due) in [(Timer::Regenerate, regenerate), (Timer::Deprecate, preferred)] {
            self.timers.insert(
                (address, timer),
                if due > cx.now { due } else { Instant::NEVER },
                (),
            );
        }
        self.timers.insert((address, Timer::Invalidate), valid, ());
    }

    pub(super) fn remove(&mut self, address: Ipv6Addr) -> Option<Entry> {
        for timer in [Timer::Dad, Timer::Regenerate, Timer::Deprecate, Timer::Invalidate] {
            self.timers.remove(&(address, timer));
        }
        self.changed = true;
        self.entries.remove(&address)
    }

    pub(super) fn remove_all(&mut self, unwanted: impl Fn(&Entry) -> bool) {
        let unwanted: Vec<_> = self.iter().filter(|it| unwanted(it)).map(Entry::address).collect();
        unwanted.into_iter().for_each(|address| _ = self.remove(address));
    }

    /// Adds a static address, replacing any entry for the same address. Returns false if the list
    /// is full.
    pub fn add_static(&mut self, cx: &mut Context, assignment: InterfaceAddress) -> bool {
        self.add_static_with(cx, assignment, true)
    }

    /// Like [`Self::add_static`]. Unless `with_dad`, the address is assigned without any probe.
    pub fn add_static_with(
        &mut self,
        cx: &mut Context,
        assignment: InterfaceAddress,
        with_dad: bool,
    ) -> bool {
        let address = assignment.address();
        match self.entries.get(&address) {
            Some(old) if old.dad.phase == Phase::Duplicate => {}
            Some(old) if old.origin == LinkLocal => return true,
            Some(old) if !with_dad && old.dad.is_running() => {}
            Some(old) if (old.origin, old.assignment) == (Static, assignment) => return true,
            None if self.of_origin(Static).count() >= MAX_LIST => return false,
            _ => {}
        }
        self.remove(address);
        let mut entry = Entry::new(assignment, Static);
        entry.dad.disabled = !with_dad;
        self.insert(cx, entry, true);
        self.sync_anycast(cx);
        true
    }

    /// Removes a static or autoconfigured address. Returns whether the interface had it.
    pub fn remove_unicast(&mut self, cx: &mut Context, address: Ipv6Addr) -> bool {
        let found =
            self.entries.get(&address).is_some_and(|it| !matches!(it.origin, LinkLocal | Anycast));
        if found {
            self.remove(address);
            self.sync_anycast(cx);
        }
        found
    }

    /// Starts DAD for a new link-local address. The old address stays in use until the new one is
    /// assigned.
    pub fn replace_link_local(&mut self, cx: &mut Context, address: Ipv6Addr) {
        self.succeed_link_local(cx, given_link_local(address));
    }

    fn succeed_link_local(&mut self, cx: &mut Context, new: Entry) {
        self.remove_all(|it| match it.origin {
            LinkLocal => it.dad.phase != Phase::Unique,
            _ => it.address() == new.address(),
        });
        self.hardware_duplicate = false;
        self.insert(cx, new, true);
    }

    /// Regenerates the link-local address after the MAC address has changed, unless it was
    /// configured.
    pub fn remake_link_local(&mut self, cx: &mut Context) {
        if self.of_origin(LinkLocal).all(|it| it.attempt.is_some()) {
            self.remove_all(|it| it.origin == LinkLocal);
            self.insert(cx, self.stable(cx, LINK_LOCAL, LinkLocal, 0), true);
        }
    }

    /// Updates the anycast addresses. These are the configured ones and a router's Subnet-Router
    /// anycast addresses (RFC 4291 §2.6.1). A /127 has none (RFC 6164 §6), and on an uplink they
    /// belong to the provider's routers.
    pub fn sync_anycast(&mut self, cx: &mut Context) {
        let subnets = self.prefixes_of(Static).into_iter().chain(self.prefixes_of(Delegated));
        let subnets = subnets
            .filter(|prefix| !cx.learns_from_routers() && (1..127).contains(&prefix.length()));
        let wanted: BTreeSet<_> =
            subnets.map(Prefix::address).chain(cx.config.anycast.iter().copied()).collect();
        self.remove_all(|it| it.origin == Anycast && !wanted.contains(&it.address()));
        for address in wanted {
            let assignment = InterfaceAddress::in_prefix(address, Prefix::host(address));
            self.insert(cx, Entry::new(assignment, Anycast), false);
        }
    }

    /// Restarts DAD for every address. Call it when the link comes up.
    pub fn start(&mut self, cx: &mut Context) {
        self.hardware_duplicate = false;
        self.all().into_iter().for_each(|address| self.check(cx, address, true));
    }

    /// Takes every address out of use. Call it when the link goes down.
    pub fn stop(&mut self) {
        // If the link-local address was being replaced, the old one is no longer needed.
        if self.of_origin(LinkLocal).any(|it| it.dad.is_running()) {
            self.remove_all(|it| it.origin == LinkLocal && it.dad.phase == Phase::Unique);
        }
        for (address, entry) in &mut self.entries {
            self.timers.remove(&(*address, Timer::Dad));
            entry.optimistic = false;
            let was_assigned = entry.dad.phase == Phase::Unique || entry.retained().is_some();
            entry.retained = was_assigned && !address::needs_zone(*address);
            if entry.dad.phase != Phase::Duplicate {
                entry.dad.phase = Phase::LinkDown;
            }
        }
        self.changed = true;
    }

    /// Runs at most one timer that is due, so that the interface can react to each change before
    /// the next.
    pub fn expire(&mut self, cx: &mut Context) {
        let Some(((address, timer), ())) = self.timers.pop_due(cx.now) else { return };
        let Some(entry) = self.entries.get_mut(&address) else { return };
        let (origin, prefix) = (entry.origin, entry.assignment.prefix());
        self.changed = true;
        match timer {
            Timer::Dad => match entry.dad.step(cx, address) {
                Some(due) => self.timers.insert((address, Timer::Dad), due, ()),
                None => {
                    if !std::mem::take(&mut entry.optimistic) {
                        self.assigned.push(address);
                    }
                    if origin == LinkLocal {
                        self.remove_all(|it| it.origin == LinkLocal && it.address() != address);
                    } else if !matches!(origin, Static | Dhcp) {
                        cx.inform(format_args!("made address {address}/{}", prefix.length()));
                    }
                }
            },
            Timer::Regenerate => slaac::keep_temporary(self, cx, prefix, 0, false),
            Timer::Deprecate => entry.deprecated = true,
            Timer::Invalidate => {
                cx.inform(format_args!("address {address} has expired"));
                self.remove(address);
            }
        }
    }

    /// Returns whether a received DAD probe for `target` is one of our own, reflected by the link.
    pub fn is_own_probe(&mut self, cx: &mut Context, target: Ipv6Addr, nonce: [u8; 6]) -> bool {
        self.entries.get_mut(&target).is_some_and(|entry| entry.dad.recognize(cx, nonce))
    }

    /// Handles a message that shows that another node has or wants `address`. If DAD is running for
    /// the address, it is marked as a duplicate (RFC 4862 §5.4.5), and this returns true.
    pub fn handle_conflict(&mut self, cx: &mut Context, address: Ipv6Addr) -> bool {
        let Some(entry) = self.entries.get_mut(&address).filter(|it| it.dad.is_running()) else {
            return false;
        };
        entry.dad.phase = Phase::Duplicate;
        let (origin, prefix, expiry) = (entry.origin, entry.assignment.prefix(), entry.expiry);
        let attempt = entry.attempt;
        self.timers.remove(&(address, Timer::Dad));
        self.changed = true;
        cx.count(Event::DuplicateAddresses);
        cx.warn(format_args!("another node has the address {address}"));
        let from_mac = origin != Temporary && cx.config.address_mode == AddressMode::Eui64;
        match attempt {
            Some(_) if from_mac => self.hardware_duplicate |= origin == LinkLocal,
            Some(attempt @ ..IDGEN_RETRIES) => {
                self.remove(address);
                if origin == Temporary {
                    slaac::keep_temporary(self, cx, prefix, attempt + 1, false);
                } else {
                    let next = Entry { expiry, ..self.stable(cx, prefix, origin, attempt + 1) };
                    self.insert(cx, next, true);
                }
            }
            _ => {}
        }
        true
    }

    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// Clears the "changed" flag, and returns the addresses that have become usable since the last
    /// call.
    pub fn take_changes(&mut self) -> Vec<Ipv6Addr> {
        self.changed = false;
        std::mem::take(&mut self.assigned)
    }

    pub fn hardware_address_is_duplicate(&self) -> bool {
        self.hardware_duplicate
    }

    pub fn is_checking(&self) -> bool {
        self.iter().any(|it| it.dad.is_running())
    }

    fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values()
    }

    pub(super) fn of_origin(&self, origin: AddressOrigin) -> impl Iterator<Item = &Entry> {
        self.iter().filter(move |it| it.origin == origin)
    }

    pub fn all(&self) -> Vec<Ipv6Addr> {
        self.entries.keys().copied().collect()
    }

    /// Returns the addresses whose solicited-node groups the interface has joined with MLD.
    pub fn joined(&self) -> Vec<Ipv6Addr> {
        let joined =
            self.iter().filter(|it| matches!(it.dad.phase, Phase::Probing { .. } | Phase::Unique));
        joined.map(Entry::address).collect()
    }

    pub fn is_solicited_in(&self, group: Ipv6Addr) -> bool {
        self.entries.keys().any(|address| address::solicited_node(*address) == group)
    }

    pub fn usable(&self) -> Vec<AssignedAddress> {
        self.iter().filter_map(Entry::usable).collect()
    }

    /// Returns the addresses that are in use only on the node's other links.
    pub fn retained(&self) -> Vec<AssignedAddress> {
        self.iter().filter_map(Entry::retained).collect()
    }

    pub fn link_local(&self) -> Option<Ipv6Addr> {
        self.of_origin(LinkLocal).find(|it| it.dad.phase == Phase::Unique).map(Entry::address)
    }

    pub fn any_source(&self) -> Option<Ipv6Addr> {
        self.iter()
            .find(|it| it.origin != Anycast && it.dad.phase == Phase::Unique)
            .map(Entry::address)
    }

    fn routable(&self, origin: AddressOrigin) -> impl Iterator<Item = &Entry> {
        self.of_origin(origin).filter(|it| !address::needs_zone(it.address()))
    }

    /// Returns the addresses of one origin that need a local route. Link-local and duplicate
    /// addresses are left out.
    pub fn claimed(&self, origin: AddressOrigin) -> impl Iterator<Item = Ipv6Addr> {
        self.routable(origin).filter(|it| it.dad.phase != Phase::Duplicate).map(Entry::address)
    }

    /// Returns the distinct prefixes of the addresses of one origin, without the link-local prefix.
    pub fn prefixes_of(&self, origin: AddressOrigin) -> Vec<Prefix> {
        let prefixes: BTreeSet<_> =
            self.routable(origin).map(|it| it.assignment.prefix()).collect();
        prefixes.into_iter().collect()
    }

    pub fn report(&self, interface: &str, now: Instant) -> Vec<report::Address> {
        self.iter().map(|entry| entry.report(interface, now)).collect()
    }
}

fn given_link_local(address: Ipv6Addr) -> Entry {
    Entry::new(InterfaceAddress::in_prefix(address, LINK_LOCAL), LinkLocal)
}

impl Deadline for Addresses {
    fn deadline(&self) -> Instant {
        self.timers.deadline()
    }
}
