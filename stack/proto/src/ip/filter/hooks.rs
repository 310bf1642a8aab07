//! The five hooks, for one packet.

use std::num::NonZeroU16;

use sixhop_conntrack::{Ct, Unconfirmed};
use sixhop_filter::{
    Action, Decision, Stage,
    model::{self, packet_type},
};

use super::{Snapshot, environment::Environment, inbound, reverse_path, tracking};
use crate::{
    base::time::Instant,
    config::InterfaceId,
    counters::DropReason,
    ip::IpState,
    metadata::RxMeta,
    trace::Decisions,
    wire::{
        checksum,
        ipv6::{self, Packet},
    },
};

/// The filter's decision not to pass a packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FilterDrop {
    pub reason: DropReason,
    /// The answer that a `reject` statement asks for.
    pub reject: Option<model::Reject>,
}

impl FilterDrop {
    /// Returns the drop that `decision` calls for, if any.
    #[inline]
    pub fn check(decision: Decision) -> Result<(), Self> {
        match decision.action {
            Action::Accept => Ok(()),
            Action::Drop => Err(DropReason::FilterDrop.into()),
            Action::Reject(with) => {
                Err(Self { reason: DropReason::FilterReject, reject: Some(with) })
            }
        }
    }
}

impl From<DropReason> for FilterDrop {
    fn from(reason: DropReason) -> Self {
        Self { reason, reject: None }
    }
}

/// What the filter has found out about a packet on its way through the hooks. Because it records
/// the hooks that have run, no hook runs twice when a packet changes from one path to another.
#[derive(Debug, Clone, Copy)]
pub(crate) struct HookState {
    /// The result of prerouting, once that has run.
    pub prerouting: Option<Result<(), FilterDrop>>,
    /// The result of input, if the fast path has run that.
    pub input: Option<Result<(), FilterDrop>>,
    /// The egress interface for which forward and postrouting have run, and their result.
    pub forward: Option<(InterfaceId, Result<(), FilterDrop>)>,
    pub ct: Ct,
    /// Whether the packet's frame was sent to the broadcast MAC address.
    pub is_broadcast: bool,
    /// Whether `ct` is known, so that the packet is not looked up again.
    pub is_tracked: bool,
    /// The connection that the packet begins. It is not yet in the table.
    pub unconfirmed: Option<Unconfirmed>,
    /// Whether the policer has seen that connection.
    pub is_policed: bool,
    /// The value to which the packet's MSS option is to be lowered.
    pub mss: Option<NonZeroU16>,
    pub decisions: Decisions,
}

impl Default for HookState {
    fn default() -> Self {
        Self {
            prerouting: None,
            input: None,
            forward: None,
            ct: Ct::INVALID,
            is_broadcast: false,
            is_tracked: false,
            unconfirmed: None,
            is_policed: false,
            mss: None,
            decisions: Decisions::default(),
        }
    }
}

impl HookState {
    /// Returns the start of a packet whose tracking state is already known.
    pub fn tracked_as(ct: Ct) -> Self {
        Self { ct, is_tracked: true, ..Self::default() }
    }

    /// Returns whether a packet in transit has been refused after its route lookup.
    pub fn is_denied(&self) -> bool {
        matches!(self.forward, Some((_, Err(_))))
    }

    /// Returns a refused packet as the hooks have left it, if that differs from `packet`. Linux's
    /// errors quote the packet in this form.
    pub fn changed(&self, packet: Packet<'_>) -> Option<Vec<u8>> {
        let mut bytes =
            (self.is_denied() || self.mss.is_some()).then(|| packet.bytes().to_vec())?;
        bytes[ipv6::HOP_LIMIT] = packet.hop_limit().saturating_sub(self.is_denied().into());
        self.clamp(&mut bytes, true);
        Some(bytes)
    }

    /// Applies MSS clamping to `packet`.
    pub fn clamp(&self, packet: &mut [u8], is_checksum_complete: bool) {
        if let Some(mss) = self.mss {
            sixhop_filter::clamp_mss(packet, mss, is_checksum_complete);
        }
    }
}

/// A packet's input and output interfaces, as slots of the rule set.
#[derive(Clone, Copy)]
struct Slots(u16, u16);

const NONE: u16 = sixhop_filter::Packet::NO_INTERFACE;

/// Returns the slot of an interface, or that of the loopback for `None`.
fn slot(interface: Option<InterfaceId>) -> u16 {
    interface.map_or(sixhop_filter::Packet::LOOPBACK, |id| id.index() as u16)
}

/// Evaluates packets under one snapshot.
pub(crate) struct Hooks<'a> {
    pub snapshot: &'a Snapshot,
    pub env: Environment<'a>,
}

impl<'a> Hooks<'a> {
    /// Returns hooks that change no counter, limit or connection, and log nothing. They lock the
    /// routes for a lookup.
    pub fn dry_run(snapshot: &'a Snapshot, ip: &'a IpState, now: Instant) -> Self {
        Self { snapshot, env: Environment { ip, now, resources: None } }
    }

    /// Runs the reverse-path check, connection tracking and prerouting for a received packet.
    pub fn prerouting(
        &mut self,
        rx: RxMeta,
        packet: Packet<'_>,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        let result = hook_state.prerouting.unwrap_or_else(|| {
            reverse_path::check(self, rx.interface, packet)?;
            let slots = Slots(slot(Some(rx.interface)), NONE);
            self.run(Stage::RawPrerouting, slots, packet, rx.link_multicast, hook_state)?;
            self.track(packet, rx.checksum_trusted, hook_state);
            self.run(Stage::Prerouting, slots, packet, rx.link_multicast, hook_state)
        });
        *hook_state.prerouting.insert(result)
    }

    /// Runs input for a received packet.
    pub fn input(
        &mut self,
        rx: RxMeta,
        packet: Packet<'_>,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        let slots = Slots(slot(Some(rx.interface)), NONE);
        hook_state
            .input
            .unwrap_or_else(|| self.run(Stage::Input, slots, packet, rx.link_multicast, hook_state))
    }

    /// Runs prerouting and input for a packet that the node has sent to itself. It arrives on the
    /// loopback, except that the copy of a multicast packet arrives on its `link`.
    pub fn looped_back(
        &mut self,
        link: InterfaceId,
        packet: Packet<'_>,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        let is_multicast = packet.destination().is_multicast();
        let slots = Slots(slot(is_multicast.then_some(link)), NONE);
        let stages = [Stage::RawPrerouting, Stage::Prerouting, Stage::Input];
        stages.into_iter().try_for_each(|it| self.run(it, slots, packet, is_multicast, hook_state))
    }

    /// Runs the `inbound` preset, forward and postrouting for a packet in transit, whose hop limit
    /// has not been decremented yet.
    pub fn forward(
        &mut self,
        ingress: InterfaceId,
        egress: InterfaceId,
        packet: Packet<'_>,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        // The hooks run again only if the packet's route has changed since.
        if let Some((_, result)) = hook_state.forward.filter(|(evaluated, _)| *evaluated == egress)
        {
            return result;
        }
        let slots = Slots(slot(Some(ingress)), slot(Some(egress)));
        let result = inbound::check(self, ingress, egress, packet, hook_state.ct)
            .map(|it| {
                hook_state.unconfirmed =
                    hook_state.unconfirmed.filter(|_| matches!(it, inbound::Admission::Flow))
            })
            .and_then(|()| self.run(Stage::Forward, slots, packet, false, hook_state))
            .and_then(|()| self.run(Stage::Postrouting, slots, packet, false, hook_state));
        hook_state.forward.insert((egress, result)).1
    }

    /// Runs connection tracking, output and postrouting for a locally originated packet that leaves
    /// through `egress`, or through the loopback for `None`.
    pub fn output(
        &mut self,
        egress: Option<InterfaceId>,
        packet: Packet<'_>,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        let slots = Slots(NONE, slot(egress));
        self.run(Stage::RawOutput, slots, packet, false, hook_state)?;
        self.track(packet, true, hook_state);
        self.run(Stage::Output, slots, packet, false, hook_state)?;
        self.run(Stage::Postrouting, slots, packet, false, hook_state)
    }

    /// Enters the connection that a packet begins into the table. Call it after the last hook.
    pub fn confirm(&mut self, hook_state: &mut HookState) -> Result<(), FilterDrop> {
        let Some((tracker, new)) =
            self.snapshot.tracker.as_ref().zip(hook_state.unconfirmed.take())
        else {
            return Ok(());
        };
        let (ip, worker) = (self.env.ip, self.env.resources.as_ref().map_or(0, |it| it.worker));
        let result =
            tracking::confirm(ip, &ip.workers[worker].counters, self.env.now, tracker, new);
        let result = result.map_err(FilterDrop::from);
        if let Some((_, forwarded)) = &mut hook_state.forward {
            *forwarded = result;
        }
        hook_state.ct.status |= if result.is_ok() { Ct::CONFIRMED } else { 0 };
        result
    }

    /// Looks the packet's connection up, unless `hook_state` already has its state.
    pub fn track(
        &mut self,
        packet: Packet<'_>,
        is_checksum_trusted: bool,
        hook_state: &mut HookState,
    ) {
        if self.snapshot.tracker.is_some() && !hook_state.is_tracked {
            hook_state.is_tracked = true;
            (hook_state.ct, hook_state.unconfirmed) =
                self.connection_of(packet, is_checksum_trusted);
        }
    }

    /// Updates the packet's connection. Returns the packet's state, and the connection that it
    /// begins, if any.
    pub fn connection_of(
        &self,
        packet: Packet<'_>,
        is_checksum_trusted: bool,
    ) -> (Ct, Option<Unconfirmed>) {
        let Some(tracker) = &self.snapshot.tracker else { return (Ct::INVALID, None) };
        let now = self.env.now.as_nanos();
        if self.env.resources.is_none() {
            return (tracker.peek(now, packet.bytes()), None);
        }
        let tracked = tracker.track(now, packet.bytes(), |protocol, message| {
            is_checksum_trusted
                || checksum::verify(packet.source(), packet.destination(), protocol, message)
        });
        (tracked.ct, tracked.unconfirmed)
    }

    /// Runs the chains of one stage.
    fn run(
        &mut self,
        stage: Stage,
        Slots(input, output): Slots,
        packet: Packet<'_>,
        is_link_multicast: bool,
        hook_state: &mut HookState,
    ) -> Result<(), FilterDrop> {
        let Some(rules) = self.snapshot.rules_in(stage) else { return Ok(()) };
        let packet = sixhop_filter::Packet {
            bytes: packet.bytes(),
            input,
            output,
            ct: Self::for_rules(hook_state.ct),
            packet_type: match is_link_multicast {
                true if hook_state.is_broadcast => packet_type::BROADCAST,
                true => packet_type::MULTICAST,
                false => packet_type::HOST,
            },
        };
        let decision = match self.env.resources.as_ref().map(|it| it.worker) {
            Some(worker) => rules.evaluate(worker, stage, &packet, &mut self.env),
            None => rules.explain(stage, &packet, &mut self.env),
        };
        hook_state.decisions.record(self.snapshot.generation, stage.hook(), decision);
        hook_state.mss = [hook_state.mss, decision.mss].into_iter().flatten().min();
        FilterDrop::check(decision)
    }

    /// Returns a tracking state in the form that rules match on.
    #[inline]
    pub fn for_rules(ct: Ct) -> sixhop_filter::Ct {
        let (state, direction) = (ct.state as u8, ct.direction as u8);
        sixhop_filter::Ct { state, direction, status: ct.status.into() }
    }
}
