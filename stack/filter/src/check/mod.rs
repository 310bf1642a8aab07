//! Warns of rules that cut off the messages without which IPv6 does not work.
//!
//! The check builds the packets that a node needs, in each of their usual forms, and evaluates them.
//! It warns only if the rules refuse every form of a message, so a rule set may restrict a message's
//! hop limit, addresses, interface or rate.

mod messages;
mod probe;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

pub use self::messages::Message;
use self::probe::{Path, Prober};
use crate::{
    Filter, Packet, RuleId,
    model::{Field, Location, Match, RuleSet, Step, Test, Value},
};

/// The most kinds of interfaces between which forwarding is checked.
const MAX_FORWARDING_KINDS: usize = 64;
/// The most link-local addresses that are taken from the rules, as those of routers and servers.
const MAX_NAMED_ADDRESSES: usize = 8;
/// The most interfaces that a warning lists.
const MAX_LISTED: usize = 3;

/// What the check needs to know about an interface.
#[derive(Clone, Debug, Default)]
pub struct CheckedInterface {
    /// The interface's name, and then its device's.
    pub names: Vec<String>,
    /// The addresses that are configured.
    pub addresses: Vec<u128>,
    /// Whether it forwards packets.
    pub is_router: bool,
    /// Whether it sends Router Advertisements.
    pub advertises: bool,
    /// Whether it learns from Router Advertisements.
    pub accepts_advertisements: bool,
    /// Whether it has a DHCPv6 client.
    pub has_dhcp_client: bool,
}

/// Which way a refused message goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    /// To the node.
    Incoming,
    /// From the node.
    Outgoing,
    /// Through the node.
    Forwarded,
}

/// A rule or a policy that cuts off some messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    /// The file and line of the rule or policy.
    pub location: Location,
    /// The chain, if its policy refuses the messages.
    pub policy_of: Option<String>,
    /// The message that is refused.
    pub message: Message,
    /// Which way it goes.
    pub direction: Direction,
    /// The interfaces by which it arrives, or by which an outgoing message leaves.
    pub interfaces: Vec<String>,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { location, message, interfaces, .. } = self;
        match &self.policy_of {
            Some(chain) => write!(f, "{location}: the policy of chain {chain:?} blocks ")?,
            None => write!(f, "{location}: this rule blocks ")?,
        }
        let (direction, preposition) = match self.direction {
            Direction::Incoming => ("incoming", "on"),
            Direction::Outgoing => ("outgoing", "on"),
            Direction::Forwarded => ("forwarded", "from"),
        };
        let listed = interfaces[..interfaces.len().min(MAX_LISTED)].join(", ");
        write!(f, "{direction} {} {preposition} {listed}", message.name())?;
        if interfaces.len() > MAX_LISTED {
            write!(f, " and {} more", interfaces.len() - MAX_LISTED)?;
        }
        write!(f, ", so {}. Put `{} accept` before it", message.consequence(), message.rule())
    }
}

/// Returns the warnings about a rule set on a node with these interfaces. A rule set that cannot be
/// compiled has none.
pub fn check(rule_set: &RuleSet, interfaces: &[CheckedInterface]) -> Vec<Warning> {
    let Ok(filter) = Filter::compile(rule_set.clone(), 0) else { return Vec::new() };
    // Interfaces that the rules and the probes cannot tell apart are checked once.
    let mut kinds = BTreeMap::<_, Vec<(u16, &CheckedInterface)>>::new();
    for (slot, it) in (0..Packet::SLOTS).zip(interfaces) {
        filter.bind(slot, &it.names.iter().map(String::as_str).collect::<Vec<_>>());
        let flags = [it.is_router, it.advertises, it.accepts_advertisements, it.has_dhcp_client];
        kinds.entry((filter.positions(slot), flags)).or_default().push((slot, it));
    }
    let prober = Prober { filter: &filter, link_locals: named_link_locals(rule_set) };
    let routers = kinds.values().map(|it| it[0]).filter(|(_, it)| it.is_router);
    let routers: Vec<_> = routers.take(MAX_FORWARDING_KINDS).collect();
    let mut found = BTreeMap::<(RuleId, Direction, Message), BTreeSet<u16>>::new();
    for members in kinds.values() {
        let (slot, interface) = members[0];
        let mut report = |direction, message, rule: Option<RuleId>| {
            if let Some(rule) = rule {
                found
                    .entry((rule, direction, message))
                    .or_default()
                    .extend(members.iter().map(|it| it.0));
            }
        };
        for (direction, message) in Message::needed_on(interface) {
            report(direction, message, prober.blocks(message, direction, slot, interface));
        }
        let too_big = |traffic, error| prober.blocks_too_big(interfaces, traffic, error);
        let (sent, received) = (Path::Output(slot), Path::Input(slot));
        report(Direction::Incoming, Message::PacketTooBig, too_big(sent, received));
        if !interface.is_router || !routers.iter().any(|it| it.0 == slot) {
            continue;
        }
        // Another interface of the same kind stands for the traffic within the kind.
        let others = routers.iter().filter(|it| it.0 != slot).chain(members.get(1));
        for &(other, _) in others {
            let (from, to) = (Path::Forward(slot, other), Path::Forward(other, slot));
            report(Direction::Outgoing, Message::PacketTooBig, too_big(from, sent));
            report(Direction::Forwarded, Message::PacketTooBig, too_big(to, from));
        }
    }
    let warning = |((rule, direction, message), slots): (_, BTreeSet<u16>)| {
        let origin = filter.describe(rule)?;
        let names = slots.into_iter().filter_map(|it| interfaces[usize::from(it)].names.first());
        Some(Warning {
            location: origin.location().clone(),
            policy_of: origin.rule.is_none().then(|| origin.chain.name.clone()),
            message,
            direction,
            interfaces: names.cloned().collect(),
        })
    };
    found.into_iter().filter_map(warning).collect()
}

/// Returns link-local addresses that the rules mention, such as that of the only trusted router.
fn named_link_locals(rule_set: &RuleSet) -> Vec<u128> {
    let mut addresses = BTreeSet::new();
    for table in &rule_set.tables {
        let steps = table.chains.iter().flat_map(|it| &it.rules).flat_map(|it| &it.steps);
        let values = steps.filter_map(|step| match step {
            Step::Match(Match { key, test: Test::Value(value), .. }) => {
                matches!(key[0].field, Field::SOURCE | Field::DESTINATION).then_some(value)
            }
            _ => None,
        });
        let elements = table.sets.iter().flat_map(|it| &it.elements).flat_map(|it| &it.key);
        addresses.extend(values.chain(elements).filter_map(|value| match *value {
            Value::Range(low, high)
                if low >> 64 == 0xfe80 << 48 && high.abs_diff(low) < 1 << 32 =>
            {
                Some(low)
            }
            _ => None,
        }));
    }
    addresses.into_iter().take(MAX_NAMED_ADDRESSES).collect()
}
