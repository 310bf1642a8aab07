//! The five hooks, for one packet.

use std::num::NonZeroU16;

use sixhop_conntrack::{Ct, Unconfirmed};
use sixhop_filter::{
    Action, Decision, Stage,
    model::{self, packet_type},
};

use super::{Policy, environment::Environment, inbound, reverse_path, tracking};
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
pub(crate) struct Denial {
    pub reason: DropReason,
    /// The answer that a `reject` statement asks for.
    pub reject: Option<model::Reject>,
}

impl Denial {
    /// Returns the denial that `decision` calls for, if any.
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

impl From<DropReason> for Denial {
    fn from(reason: DropReason) -> Self {
        Self { reason, reject: None }
    }
}

/// What the filter has found out about a packet on its way through the hooks. Because it records
/// the hooks that have run, no hook runs twice when a packet changes from one path to another.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Passage {
    /// The result of prerouting, once that has run.
    pub prerouting: Option<Result<(), Denial>>,
    /// The result of input, if the fast path has run that.
    pub input: Option<Result<(), Denial>>,
    /// The egress interface for which forward and postrouting have run, and their result.
    pub forward: Option<(InterfaceId, Result<(), Denial>)>,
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

impl Default for Passage {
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

impl Passage {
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

/// Evaluates packets under one policy.
pub(crate) struct Hooks<'a> {
    pub policy: &'a Policy,
    pub env: Environment<'a>,
}

impl<'a> Hooks<'a> {
    /// Returns hooks that change no counter, limit or connection, and log nothing. They lock the
    /// routes for a lookup.
    pub fn dry_run(policy: &'a Policy, ip: &'a IpState, now: Instant) -> Self {
        Self { policy, env: Environment { ip, now, resources: None } }
    }

    /// Runs the reverse-path check, connection tracking and prerouting for a received packet.
    pub fn prerouting(
        &mut self,
        rx: RxMeta,
        packet: Packet<'_>,
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        let result = passage.prerouting.unwrap_or_else(|| {
            reverse_path::check(self, rx.interface, packet)?;
            let slots = Slots(slot(Some(rx.interface)), NONE);
            self.run(Stage::RawPrerouting, slots, packet, rx.link_multicast, passage)?;
            self.track(packet, rx.checksum_trusted, passage);
            self.run(Stage::Prerouting, slots, packet, rx.link_multicast, passage)
        });
        *passage.prerouting.insert(result)
    }

    /// Runs input for a received packet.
    pub fn input(
        &mut self,
        rx: RxMeta,
        packet: Packet<'_>,
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        let slots = Slots(slot(Some(rx.interface)), NONE);
        passage
            .input
            .unwrap_or_else(|| self.run(Stage::Input, slots, packet, rx.link_multicast, passage))
    }

    /// Runs prerouting and input for a packet that the node has sent to itself. It arrives on the
    /// loopback, except that the copy of a multicast packet arrives on its `link`.
    pub fn looped_back(
        &mut self,
        link: InterfaceId,
        packet: Packet<'_>,
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        let is_multicast = packet.destination().is_multicast();
        let slots = Slots(slot(is_multicast.then_some(link)), NONE);
        let stages = [Stage::RawPrerouting, Stage::Prerouting, Stage::Input];
        stages.into_iter().try_for_each(|it| self.run(it, slots, packet, is_multicast, passage))
    }

    /// Runs the `inbound` preset, forward and postrouting for a packet in transit, whose hop limit
    /// has not been decremented yet.
    pub fn forward(
        &mut self,
        ingress: InterfaceId,
        egress: InterfaceId,
        packet: Packet<'_>,
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        // The hooks run again only if the packet's route has changed since.
        if let Some((_, result)) = passage.forward.filter(|(evaluated, _)| *evaluated == egress) {
            return result;
        }
        let slots = Slots(slot(Some(ingress)), slot(Some(egress)));
        let result = inbound::check(self, ingress, egress, packet, passage.ct)
            .map(|it| {
                passage.unconfirmed =
                    passage.unconfirmed.filter(|_| matches!(it, inbound::Admission::Flow))
            })
            .and_then(|()| self.run(Stage::Forward, slots, packet, false, passage))
            .and_then(|()| self.run(Stage::Postrouting, slots, packet, false, passage));
        passage.forward.insert((egress, result)).1
    }

    /// Runs connection tracking, output and postrouting for a locally originated packet that leaves
    /// through `egress`, or through the loopback for `None`.
    pub fn output(
        &mut self,
        egress: Option<InterfaceId>,
        packet: Packet<'_>,
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        let slots = Slots(NONE, slot(egress));
        self.run(Stage::RawOutput, slots, packet, false, passage)?;
        self.track(packet, true, passage);
        self.run(Stage::Output, slots, packet, false, passage)?;
        self.run(Stage::Postrouting, slots, packet, false, passage)
    }

    /// Enters the connection that a packet begins into the table. Call it after the last hook.
    pub fn confirm(&mut self, passage: &mut Passage) -> Result<(), Denial> {
        let Some((tracker, new)) = self.policy.tracker.as_ref().zip(passage.unconfirmed.take())
        else {
            return Ok(());
        };
        let (ip, worker) = (self.env.ip, self.env.resources.as_ref().map_or(0, |it| it.worker));
        let result =
            tracking::confirm(ip, &ip.workers[worker].counters, self.env.now, tracker, new);
        let result = result.map_err(Denial::from);
        if let Some((_, forwarded)) = &mut passage.forward {
            *forwarded = result;
        }
        passage.ct.status |= if result.is_ok() { Ct::CONFIRMED } else { 0 };
        result
    }

    /// Looks the packet's connection up, unless `passage` already has its state.
    pub fn track(&mut self, packet: Packet<'_>, is_checksum_trusted: bool, passage: &mut Passage) {
        if self.policy.tracker.is_some() && !passage.is_tracked {
            passage.is_tracked = true;
            (passage.ct, passage.unconfirmed) = self.connection_of(packet, is_checksum_trusted);
        }
    }

    /// Updates the packet's connection. Returns the packet's state, and the connection that it
    /// begins, if any.
    pub fn connection_of(
        &self,
        packet: Packet<'_>,
        is_checksum_trusted: bool,
    ) -> (Ct, Option<Unconfirmed>) {
        let Some(tracker) = &self.policy.tracker else { return (Ct::INVALID, None) };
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
        passage: &mut Passage,
    ) -> Result<(), Denial> {
        let Some(rules) = self.policy.rules_in(stage) else { return Ok(()) };
        let packet = sixhop_filter::Packet {
            bytes: packet.bytes(),
            input,
            output,
            ct: Self::for_rules(passage.ct),
            packet_type: match is_link_multicast {
                true if passage.is_broadcast => packet_type::BROADCAST,
                true => packet_type::MULTICAST,
                false => packet_type::HOST,
            },
        };
        let decision = match self.env.resources.as_ref().map(|it| it.worker) {
            Some(worker) => rules.evaluate(worker, stage, &packet, &mut self.env),
            None => rules.explain(stage, &packet, &mut self.env),
        };
        passage.decisions.record(self.policy.generation, stage.hook(), decision);
        passage.mss = [passage.mss, decision.mss].into_iter().flatten().min();
        Denial::check(decision)
    }

    /// Returns a tracking state in the form that rules match on.
    #[inline]
    pub fn for_rules(ct: Ct) -> sixhop_filter::Ct {
        let (state, direction) = (ct.state as u8, ct.direction as u8);
        sixhop_filter::Ct { state, direction, status: ct.status.into() }
    }
}
