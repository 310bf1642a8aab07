//! One address and its state.

use std::net::Ipv6Addr;

use super::dad::{Dad, Phase};
use crate::{
    base::time::Instant,
    link::AssignedAddress,
    report::{self, AddressOrigin, AddressState},
    wire::InterfaceAddress,
};

/// When an address is deprecated, and when it is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Expiry {
    pub preferred: Instant,
    pub valid: Instant,
}

impl Expiry {
    pub const NEVER: Self = Self { preferred: Instant::NEVER, valid: Instant::NEVER };

    pub fn min(self, other: Self) -> Self {
        Self { preferred: self.preferred.min(other.preferred), valid: self.valid.min(other.valid) }
    }
}

/// One address of an interface, with its lifetimes and its DAD state.
#[derive(Debug)]
pub(super) struct Entry {
    pub assignment: InterfaceAddress,
    pub origin: AddressOrigin,
    pub dad: Dad,
    /// Whether the address may be used while DAD is running (RFC 4429).
    pub optimistic: bool,
    /// Whether the address was assigned when its link went down. It then stays in use on the
    /// node's other links, also while DAD is repeated on its own.
    pub retained: bool,
    pub expiry: Expiry,
    /// The limits beyond which advertisements cannot extend the lifetimes. Only a temporary address
    /// has finite ones.
    pub latest: Expiry,
    pub deprecated: bool,
    /// For an address that the node generated itself, the number of earlier attempts that were
    /// duplicates.
    pub attempt: Option<u8>,
}

impl Entry {
    pub fn new(assignment: InterfaceAddress, origin: AddressOrigin) -> Self {
        Self {
            assignment,
            origin,
            dad: Dad::default(),
            optimistic: false,
            retained: false,
            expiry: Expiry::NEVER,
            latest: Expiry::NEVER,
            deprecated: false,
            attempt: None,
        }
    }

    pub fn address(&self) -> Ipv6Addr {
        self.assignment.address()
    }

    pub fn state(&self) -> AddressState {
        let assigned =
            if self.deprecated { AddressState::Deprecated } else { AddressState::Preferred };
        match self.dad.phase {
            Phase::Duplicate => AddressState::Duplicate,
            Phase::Unique => assigned,
            Phase::LinkDown if self.retained => assigned,
            _ if self.optimistic => AddressState::Optimistic,
            _ => AddressState::Tentative,
        }
    }

    pub fn usable(&self) -> Option<AssignedAddress> {
        let optimistic = self.state() == AddressState::Optimistic;
        (optimistic || self.dad.phase == Phase::Unique).then(|| self.assigned(optimistic))
    }

    /// Returns the address if it is in use only on the node's other links.
    pub fn retained(&self) -> Option<AssignedAddress> {
        let is_settled = matches!(self.dad.phase, Phase::Unique | Phase::Duplicate);
        (self.retained && !is_settled).then(|| self.assigned(false))
    }

    fn assigned(&self, optimistic: bool) -> AssignedAddress {
        AssignedAddress {
            address: self.address(),
            prefix_length: self.assignment.prefix().length(),
            anycast: self.origin == AddressOrigin::Anycast,
            temporary: self.origin == AddressOrigin::Temporary,
            optimistic,
            preferred: !optimistic && !self.deprecated,
        }
    }

    pub fn report(&self, interface: &str, now: Instant) -> report::Address {
        report::Address {
            interface: interface.to_owned(),
            address: self.address(),
            prefix_length: self.assignment.prefix().length(),
            origin: self.origin,
            state: self.state(),
            preferred_seconds: self.expiry.preferred.left_at(now).seconds(),
            valid_seconds: self.expiry.valid.left_at(now).seconds(),
        }
    }
}
