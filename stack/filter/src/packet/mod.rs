//! What the filter takes and returns for each packet, and how it reads a packet's fields.

mod fields;
mod headers;

use std::num::NonZeroU16;

pub(crate) use fields::View;
pub(crate) use headers::Transport;
pub use headers::clamp_mss;
use headers::{tcp_header, tcp_option};

use crate::model::{Base, Hook, Log, Reject, ct_state, packet_type};

/// The base chains that run together: those of a hook, before or after connection tracking.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    /// The prerouting chains below [`Base::CONNTRACK_PRIORITY`].
    RawPrerouting,
    /// The other prerouting chains.
    Prerouting,
    /// The input chains.
    Input,
    /// The forward chains.
    Forward,
    /// The output chains below [`Base::CONNTRACK_PRIORITY`].
    RawOutput,
    /// The other output chains.
    Output,
    /// The postrouting chains.
    Postrouting,
}

impl Stage {
    /// Every stage, in the order of its discriminant.
    pub const ALL: [Self; 7] = [
        Self::RawPrerouting,
        Self::Prerouting,
        Self::Input,
        Self::Forward,
        Self::RawOutput,
        Self::Output,
        Self::Postrouting,
    ];

    /// Returns the stage in which a base chain runs.
    pub fn of(base: Base) -> Self {
        match (base.hook, base.priority < Base::CONNTRACK_PRIORITY) {
            (Hook::Prerouting, true) => Self::RawPrerouting,
            (Hook::Prerouting, false) => Self::Prerouting,
            (Hook::Input, _) => Self::Input,
            (Hook::Forward, _) => Self::Forward,
            (Hook::Output, true) => Self::RawOutput,
            (Hook::Output, false) => Self::Output,
            (Hook::Postrouting, _) => Self::Postrouting,
        }
    }

    /// Returns the stage's hook.
    pub fn hook(self) -> Hook {
        match self {
            Self::RawPrerouting | Self::Prerouting => Hook::Prerouting,
            Self::Input => Hook::Input,
            Self::Forward => Hook::Forward,
            Self::RawOutput | Self::Output => Hook::Output,
            Self::Postrouting => Hook::Postrouting,
        }
    }
}

/// An IPv6 packet at a hook.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    /// The packet from its IPv6 header on, without the link's padding. A packet in transit still
    /// has the hop limit that it arrived with. As in Linux, the rules of forward and postrouting see
    /// one less.
    pub bytes: &'a [u8],
    /// The slot of the interface that received the packet.
    pub input: u16,
    /// The slot of the interface that the packet leaves by.
    pub output: u16,
    /// The packet's connection.
    pub ct: Ct,
    /// One of [`packet_type`].
    pub packet_type: u8,
}

impl<'a> Packet<'a> {
    /// The number of slots for real interfaces.
    pub const SLOTS: u16 = 8200;
    /// The slot that stands for no interface, whose name is empty.
    pub const NO_INTERFACE: u16 = Self::SLOTS;
    /// The slot of the node's loopback, whose name is `lo`.
    pub const LOOPBACK: u16 = Self::SLOTS + 1;

    /// Returns a unicast packet without interfaces or a connection.
    #[inline]
    pub const fn new(bytes: &'a [u8]) -> Self {
        Self {
            bytes,
            input: Self::NO_INTERFACE,
            output: Self::NO_INTERFACE,
            ct: Ct::INVALID,
            packet_type: packet_type::HOST,
        }
    }

    /// Returns what forwarding has subtracted from the hop limit when the packet reaches `hook`.
    #[inline(always)]
    pub(crate) fn hops_at(&self, hook: Hook) -> u8 {
        let is_after_routing = matches!(hook, Hook::Forward | Hook::Postrouting);
        (is_after_routing & (self.input != Self::NO_INTERFACE)).into()
    }
}

/// What connection tracking found out about a packet, in Linux's numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ct {
    /// One of [`ct_state`].
    pub state: u8,
    /// One of [`ct_direction`](crate::model::ct_direction).
    pub direction: u8,
    /// Bits of [`ct_status`](crate::model::ct_status).
    pub status: u16,
}

impl Ct {
    /// A packet that is invalid, or has not been tracked yet.
    pub const INVALID: Self = Self { state: ct_state::INVALID, direction: 0, status: 0 };
    /// A packet that is exempt from tracking, such as a Neighbor Solicitation.
    pub const UNTRACKED: Self = Self { state: ct_state::UNTRACKED, ..Self::INVALID };

    fn has_connection(self) -> bool {
        self.state & (ct_state::INVALID | ct_state::UNTRACKED) == 0
    }
}

/// What the rules need from the node. A method is called only when a packet reaches a rule that
/// needs its result.
pub trait Environment {
    /// Returns the time in nanoseconds, on a clock that all workers share.
    fn now(&self) -> u64;

    /// Returns the slot of the interface by which the route to `address` leaves. Returns `None` if
    /// there is no such route, if the address is the node's own, or if `only` is another interface.
    /// The address is neither link-local nor multicast.
    fn route(&mut self, packet: &Packet, address: u128, only: Option<u16>) -> Option<u16>;

    /// Returns the [`address_type`](crate::model::address_type) of `address`. With `only`, an
    /// address is local only if that interface has it.
    fn address_type(&mut self, packet: &Packet, address: u128, only: Option<u16>) -> u8;

    /// Returns the smaller MTU of the routes to the packet's destination and to its source.
    fn route_mtu(&mut self, packet: &Packet) -> u32;

    /// Carries out a `log` statement.
    fn log(&mut self, packet: &Packet, hook: Hook, rule: RuleId, log: &Log);
}

/// A rule or a chain's policy in one [`Filter`](crate::Filter).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuleId(pub(crate) u32);

impl RuleId {
    /// No rule, because the stage has no chain.
    pub const NONE: Self = Self(u32::MAX);
}

/// What the caller must do with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Pass it on.
    Accept,
    /// Drop it.
    Drop,
    /// Drop it and answer its sender.
    Reject(Reject),
}

/// The result of all the base chains of a stage for one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The verdict.
    pub action: Action,
    /// The rule or policy that gave the verdict. For an accepted packet it is that of the last chain.
    pub rule: RuleId,
    /// The value that the packet's MSS option must be lowered to, with [`clamp_mss`].
    pub mss: Option<NonZeroU16>,
}

impl Decision {
    /// The decision of a stage without chains.
    pub const ACCEPT: Self = Self { action: Action::Accept, rule: RuleId::NONE, mss: None };
}

impl Default for Decision {
    fn default() -> Self {
        Self::ACCEPT
    }
}
