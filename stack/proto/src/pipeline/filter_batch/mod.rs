//! The filter on the fast path: the steps of [`Hooks`], each over a whole batch.
//!
//! They run between the route lookup and the rewrite, so a packet that they drop has caused no
//! address resolution. A packet that needs the slow path takes its [`Progress`] along, and the slow
//! path continues with the next hook. Those are the packets that begin a connection, that are to be
//! answered or delivered, or that the fast path cannot forward.

mod packets;
mod progress;

use packets::Packets;
use progress::Masks;
pub(super) use progress::Progress;
use sixhop_filter::{Action, Decision, Packet, Stage};

use super::{
    BATCH,
    fast_path::{FastPath, Next},
    mask::{self, Mask, indexes},
};
use crate::{
    config::{InterfaceId, ReversePath},
    counters::{Counters, Origin},
    ip::filter::{
        FilterDrop, Hooks,
        inbound::{self, Admission},
        reverse_path,
    },
    metadata::Ingress,
    route::{Match, NextHop, NextHopGroup, RouteReader},
    trace::Tracer,
    wire::{ethernet, extension, ipv6},
};

/// The filter's stages for one batch.
pub(super) struct BatchFilter<'a> {
    hooks: Hooks<'a>,
    progress: &'a mut Progress,
    tracer: &'a mut Tracer,
    counters: &'a Counters,
}

impl<'a> BatchFilter<'a> {
    #[inline]
    pub fn new(
        hooks: Hooks<'a>,
        progress: &'a mut Progress,
        tracer: &'a mut Tracer,
        counters: &'a Counters,
    ) -> Self {
        progress.masks = Masks::default();
        Self { hooks, progress, tracer, counters }
    }

    /// Runs the rest of the fast path, with the hooks, for the `count` frames that have passed
    /// validation. Returns the number of frames that it forwarded.
    #[inline(never)]
    pub fn run<F: AsMut<[u8]>>(
        mut self,
        fast: &mut FastPath,
        routes: &mut RouteReader,
        ingress: impl Ingress,
        frames: &mut [F],
        count: usize,
    ) -> usize {
        let ip = self.hooks.env.ip;
        let uplinks = ip.uplinks.policy();
        let next = &mut [Next::SlowPath; BATCH][..count];
        // Prerouting changes no address, so the routes can be looked up before it.
        if let Some(policy) = &uplinks {
            fast.route_with_uplinks((ip, policy), routes, ingress, frames, next);
        } else {
            let groups = routes.lookup(&fast.destinations[..count], &mut fast.matches[..count]);
            fast.find_neighbors(ip, groups, frames, next);
        }
        (self.progress.positions, self.progress.masks.count) = (fast.positions, count);
        let passed = self.filter(ingress, frames, &fast.lengths, next);
        indexes(mask::first(count) & !passed).for_each(|index| next[index] = Next::SlowPath);
        fast.rewrite(ip, ingress, frames, next)
    }

    /// Runs the hooks, and returns the packets that the fast path may forward.
    #[inline]
    fn filter(
        &mut self,
        ingress: impl Ingress,
        frames: &mut [impl AsMut<[u8]>],
        lengths: &[u32; BATCH],
        next: &[Next<'_>],
    ) -> Mask {
        let mut unrouted = 0;
        let mut packets = self.collect(ingress, frames, lengths, next, &mut unrouted);
        let misses = self.look_up_connections(&mut packets);
        let from_interior = self.check_sources(ingress, &mut packets);
        self.prerouting(&mut packets, misses);
        self.input(&packets, unrouted);
        packets.remove(unrouted);
        self.progress.masks.forwarded = packets.mask();
        self.check_inbound(ingress, &mut packets, from_interior);
        self.evaluate(Stage::Forward, &mut packets);
        self.evaluate(Stage::Postrouting, &mut packets);
        let passed = packets.mask();

        for index in indexes(self.progress.masks.clamped) {
            let frame = frames[self.progress.position(index)].as_mut();
            let packet = &mut frame[ethernet::HEADER..][..lengths[index] as usize];
            sixhop_filter::clamp_mss(packet, self.progress.mss[index], true);
        }
        // The slow path enters new connections into the table.
        passed & !self.progress.masks.new
    }

    /// Returns the packets with their interfaces. Adds those that do not reach the forward hook,
    /// because they have no next hop or are too big, to `unrouted`.
    #[inline(always)]
    fn collect<'f>(
        &mut self,
        ingress: impl Ingress,
        frames: &'f mut [impl AsMut<[u8]>],
        lengths: &[u32; BATCH],
        next: &[Next<'_>],
        unrouted: &mut Mask,
    ) -> Packets<'f> {
        let (links, progress) = (&self.hooks.env.ip.shared.link_states, &mut *self.progress);
        let (mut frames, mut skipped) = (frames.iter_mut(), 0);
        let mut packets = Packets::blank(next.len());
        for ((index, next), packet) in (0..BATCH).zip(next).zip(packets.all_mut()) {
            let (position, length) = (progress.position(index), lengths[index] as usize);
            let frame = frames.nth(position - skipped).map_or(&[][..], |frame| frame.as_mut());
            skipped = position + 1;
            let egress = match *next {
                Next::Gateway(gateway) => gateway.interface,
                Next::OnLink(interface, _) => interface,
                Next::SlowPath => InterfaceId::NONE,
            };
            progress.egresses[index] = egress;
            if length > links.forwarding(egress).mtu().into() {
                *unrouted |= 1 << index;
            }
            packet.bytes = &frame[ethernet::HEADER..ethernet::HEADER + length];
            packet.input = ingress.at(position).interface.index() as u16;
            packet.output = egress.index() as u16;
        }
        packets
    }

    /// Finds the connections that need no update. Returns the other packets.
    #[inline]
    fn look_up_connections(&mut self, packets: &mut Packets<'_>) -> Mask {
        let Some(tracker) = &self.hooks.snapshot.tracker else { return 0 };
        let (all, mut misses) = (packets.all_mut(), 0);
        let bytes = &mut [&[][..]; BATCH][..all.len()];
        bytes.iter_mut().zip(&*all).for_each(|(bytes, packet)| *bytes = packet.bytes);
        tracker.lookup_batch(self.hooks.env.now.as_nanos(), bytes, &mut self.progress.cts);
        for (index, (packet, ct)) in all.iter_mut().zip(&self.progress.cts).enumerate() {
            match ct {
                Some(ct) => packet.ct = Hooks::for_rules(*ct),
                None => misses |= 1 << index,
            }
        }
        // Fragments are reassembled before any hook sees them.
        let fragments = packets.views(misses).filter(|(_, it)| extension::is_fragment(*it));
        packets.remove(fragments.fold(0, |mask, (index, _)| mask | 1 << index));
        misses
    }

    fn set_cts(&self, packets: &mut Packets<'_>) {
        packets
            .iter_mut()
            .for_each(|(index, it)| it.ct = Hooks::for_rules(self.progress.ct(index)));
    }

    /// Looks the sources up for the presets, and applies `reverse_path`. Returns the packets whose
    /// source may be an interior address.
    #[inline]
    fn check_sources(&mut self, ingress: impl Ingress, packets: &mut Packets<'_>) -> Mask {
        let (snapshot, positions) = (self.hooks.snapshot, self.progress.positions);
        let is_needed = match ingress.uniform() {
            Some(it) => {
                snapshot.is_exterior(it) || snapshot.presets(it).reverse_path != ReversePath::Off
            }
            None => snapshot.has_inbound || snapshot.has_reverse_path,
        };
        if !is_needed {
            return 0;
        }
        let ingress_of = |index: usize| ingress.at(positions[index].into()).interface;
        let (mut needs_full_check, mut from_interior, mut failed) = (0, 0, 0);
        self.look_up(packets, ipv6::SOURCE, |index, group| {
            let (check, ingress) =
                (snapshot.presets(ingress_of(index)).reverse_path, ingress_of(index));
            needs_full_check |=
                Mask::from(!reverse_path::is_feasible(check, group, ingress)) << index;
            from_interior |= Mask::from(!inbound::is_exterior(snapshot, group)) << index;
        });
        for (index, packet) in packets.views(needs_full_check) {
            if let Err(filter_drop) =
                reverse_path::check(&mut self.hooks, ingress_of(index), packet)
            {
                failed |= self.deny(index, filter_drop, false);
            }
        }
        packets.remove(failed);
        from_interior
    }

    /// Runs the raw chains, tracks the `misses` of the connection lookup, and runs the other chains.
    #[inline]
    fn prerouting(&mut self, packets: &mut Packets<'_>, misses: Mask) {
        self.progress.masks.prerouted = packets.mask();
        let has_chains = |stage| self.hooks.snapshot.rules_in(stage).is_some();
        let is_hooked = has_chains(Stage::RawPrerouting) || has_chains(Stage::Prerouting);
        if !is_hooked && misses == 0 {
            return;
        }
        for (_, packet) in packets.iter_mut() {
            (packet.output, packet.ct) = (Packet::NO_INTERFACE, sixhop_filter::Ct::INVALID);
        }
        self.evaluate(Stage::RawPrerouting, packets);
        for (index, packet) in packets.views(misses) {
            let (ct, unconfirmed) = self.hooks.connection_of(packet, false);
            self.progress.cts[index] = Some(ct);
            if unconfirmed.is_some() {
                self.progress.unconfirmed[index] = unconfirmed;
                self.progress.masks.new |= 1 << index;
            }
        }
        self.set_cts(packets);
        self.evaluate(Stage::Prerouting, packets);
        for (index, packet) in packets.iter_mut() {
            packet.output = self.progress.egresses[index].index() as u16;
        }
    }

    /// Runs input for those of the `unrouted` packets whose destination is the node, so that a flood
    /// which the rules drop never reaches the slow path.
    #[inline]
    fn input(&mut self, packets: &Packets<'_>, unrouted: Mask) {
        if packets.mask() & unrouted == 0 || self.hooks.snapshot.rules_in(Stage::Input).is_none() {
            return;
        }
        let (mut local, mut foreign) = (packets.clone(), 0);
        local.remove(!unrouted);
        self.look_up(&local, ipv6::DESTINATION, |index, group| {
            let is_local = matches!(group, NextHopGroup::Single(NextHop::Local(_)));
            foreign |= Mask::from(!is_local) << index;
        });
        local.remove(foreign);
        local.iter_mut().for_each(|(_, packet)| packet.output = Packet::NO_INTERFACE);
        self.progress.masks.local = local.mask();
        self.evaluate(Stage::Input, &mut local);
    }

    #[inline]
    fn check_inbound(
        &mut self,
        ingress: impl Ingress,
        packets: &mut Packets<'_>,
        from_interior: Mask,
    ) {
        let (snapshot, positions) = (self.hooks.snapshot, &self.progress.positions);
        if !snapshot.has_inbound {
            return;
        }
        let (mut needs_full_check, mut failed) = (0, 0);
        for (index, packet) in packets.iter() {
            let is_solicited =
                inbound::is_solicited(self.progress.ct(index)) && from_interior >> index & 1 == 0;
            let is_plain = matches!(
                packet.bytes[ipv6::NEXT_HEADER],
                ipv6::protocol::TCP | ipv6::protocol::UDP
            ) && (is_solicited
                || !snapshot.is_exterior(ingress.at(positions[index].into()).interface));
            needs_full_check |= Mask::from(!is_plain) << index;
        }
        for (index, packet) in packets.views(needs_full_check) {
            let from = ingress.at(self.progress.position(index)).interface;
            let (to, ct) = (self.progress.egresses[index], self.progress.ct(index));
            match inbound::check(&mut self.hooks, from, to, packet, ct) {
                Ok(Admission::Flow) => {}
                Ok(Admission::PacketOnly) => self.progress.masks.new &= !(1 << index),
                Err(filter_drop) => failed |= self.deny(index, filter_drop, from == to),
            }
        }
        packets.remove(failed);
    }

    /// Looks the address at `offset` of each packet up, and calls `visit` with the packet's index and
    /// the longest match.
    #[inline]
    fn look_up(
        &mut self,
        packets: &Packets<'_>,
        offset: usize,
        mut visit: impl FnMut(usize, &NextHopGroup),
    ) {
        let Some(resources) = &mut self.hooks.env.resources else { return };
        let all = packets.as_slice();
        let mut addresses = [0; BATCH];
        for (address, packet) in addresses.iter_mut().zip(all) {
            let octets = packet.bytes.get(offset..).and_then(|it| it.first_chunk());
            *address = octets.map_or(0, |it| u128::from_be_bytes(*it));
        }
        let matches = &mut [Match::NONE; BATCH][..all.len()];
        let groups = resources.routes.lookup(&addresses[..all.len()], matches);
        indexes(packets.mask())
            .zip(matches)
            .for_each(|(index, it)| visit(index, groups.get(it.value())));
    }

    /// Runs the chains of one stage, and removes the packets that do not pass.
    #[inline]
    fn evaluate(&mut self, stage: Stage, packets: &mut Packets<'_>) {
        let snapshot = self.hooks.snapshot;
        let Some(rules) = snapshot.rules_in(stage).filter(|_| packets.mask() != 0) else { return };
        let Some(worker) = self.hooks.env.resources.as_ref().map(|it| it.worker) else { return };
        let decisions = &mut [Decision::ACCEPT; BATCH][..packets.as_slice().len()];
        rules.evaluate_batch(worker, stage, packets.as_slice(), &mut self.hooks.env, decisions);
        let is_plain = |it: &Decision| matches!(it.action, Action::Accept) & it.mss.is_none();
        if self.tracer.is_on() || !decisions.iter().all(is_plain) {
            self.apply(stage, packets, decisions);
        }
    }

    #[inline(never)]
    fn apply(&mut self, stage: Stage, packets: &mut Packets<'_>, decisions: &[Decision]) {
        let (generation, mut failed) = (self.hooks.snapshot.generation, 0);
        for ((index, packet), &decision) in packets.iter().zip(decisions) {
            let progress = &mut *self.progress;
            self.tracer.filtered_at(progress.position(index), generation, stage.hook(), decision);
            if let Some(mss) = decision.mss {
                let earlier =
                    (progress.masks.clamped >> index & 1 != 0).then(|| progress.mss[index]);
                progress.mss[index] = earlier.map_or(mss, |earlier| earlier.min(mss));
                progress.masks.clamped |= 1 << index;
            }
            if let Err(filter_drop) = FilterDrop::check(decision) {
                failed |= self.deny(index, filter_drop, packet.input == packet.output);
            }
        }
        packets.remove(failed);
    }

    /// Drops a packet, or leaves that to the slow path if its sender may get an answer. A Redirect is
    /// such an answer, because it precedes the forward hook. Returns the packet's bit.
    #[inline]
    fn deny(&mut self, index: usize, filter_drop: FilterDrop, may_redirect: bool) -> Mask {
        if filter_drop.reject.is_some() || may_redirect {
            self.progress.filter_drops[index] = Some(filter_drop);
            self.progress.masks.denied |= 1 << index;
        } else {
            self.progress.masks.dropped |= 1 << index;
            self.counters.dropped(Origin::Transit, filter_drop.reason, 1);
            self.tracer.dropped_at(self.progress.position(index), filter_drop.reason);
        }
        1 << index
    }
}
