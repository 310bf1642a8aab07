//! The M and O flags of a link, combined from the advertisements of its routers (RFC 4861 §4.2).

use std::{net::Ipv6Addr, time::Duration};

use super::time::{Instant, secs};

/// How long routers have to answer: the time for DAD and then three solicitations, four seconds
/// apart (RFC 4861 §6.3.7).
const ADVERTISEMENT_WAIT: Duration = secs(15);

/// What DHCPv6 is expected to provide on a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flags {
    /// The M flag: addresses, and other settings with them.
    pub managed: bool,
    /// The O flag: other settings.
    pub other: bool,
}

/// Follows the flags in Router Advertisements.
///
/// Until the link changes, only the router that last set a flag can clear it. Routers that disagree
/// therefore do not start and stop the client with each advertisement.
#[derive(Debug, Default)]
pub struct RouterFlags {
    flags: Option<Flags>,
    managed_by: Option<Ipv6Addr>,
    other_by: Option<Ipv6Addr>,
    /// When to conclude that the link has no router.
    wait_until: Option<Instant>,
}

impl RouterFlags {
    /// Starts waiting for an advertisement. The flags stay as they were until one arrives.
    pub fn link_came_up(&mut self, now: Instant) {
        *self = Self {
            flags: self.flags,
            wait_until: Some(now + ADVERTISEMENT_WAIT),
            ..Self::default()
        };
    }

    /// Records the flags in an advertisement from `router`.
    pub fn note_advertisement(&mut self, router: Ipv6Addr, flags: Flags) {
        let update = |setter: &mut Option<Ipv6Addr>, is_set: bool| {
            *setter = if is_set { Some(router) } else { setter.filter(|it| *it != router) };
            setter.is_some()
        };
        self.wait_until = None;
        self.flags = Some(Flags {
            managed: update(&mut self.managed_by, flags.managed),
            other: update(&mut self.other_by, flags.other),
        });
    }

    /// Returns the flags, or `None` while they are unknown. A link without routers counts as
    /// managed, because only DHCPv6 can provide an address there (RFC 4862 §5.5.2).
    pub fn current(&mut self, now: Instant) -> Option<Flags> {
        if self.wait_until.take_if(|until| *until <= now).is_some() {
            self.flags = Some(Flags { managed: true, other: false });
        }
        self.flags
    }

    /// Returns when [`Self::current`] changes, unless an advertisement arrives first.
    pub fn deadline(&self) -> Instant {
        self.wait_until.unwrap_or(Instant::NEVER)
    }
}
