//! Detecting network attachment: checks what a host has learned whenever it may have moved to
//! another network, or the network may have been renumbered. The idea is that of RFC 6059.
//!
//! When the check starts, everything that routers have advertised is marked stale, and the host
//! sends a Router Solicitation. Stale information stays in use until a router advertises, because
//! the host has nothing better. Once the routers have had time to answer, each one that the host
//! knew before is judged:
//!
//! | The router | What it advertised before, and has not repeated |
//! |---|---|
//! | sent an advertisement that configures addresses | is removed |
//! | sent some other advertisement, or answers a Neighbor Solicitation | is kept |
//! | is silent | is removed |

use std::{net::Ipv6Addr, time::Duration};

use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, TimerQueue},
    },
    link::Context,
    nd::address_resolution,
};

/// The time from the first advertisement to the judgment. Our solicitation may have to wait 2 s for
/// DAD, and its answer 3.5 s for the router's rate limit (RFC 4861 §6.2.6).
const ADVERTISEMENT_WAIT: Duration = Duration::from_secs(6);
const PROBES: u8 = 3;

/// What the check does to the lists of advertised values.
#[derive(Debug, Clone, Copy)]
pub(super) enum CheckStep {
    /// Marks every entry stale.
    MarkStale,
    /// Marks this router's entries current again.
    Keep(Ipv6Addr),
    /// Removes this router's stale entries.
    RemoveStale(Ipv6Addr),
}

/// What has been heard from a router since the check started.
#[derive(Debug, Clone, Copy)]
enum Heard {
    Nothing {
        probes: u8,
    },
    /// An advertisement that may have left options out.
    Partial,
    /// An advertisement that configures addresses, which is taken to have all the router's options.
    Complete,
}

/// The progress of the check on one interface.
#[derive(Default)]
pub(super) struct AttachmentCheck {
    /// The routers that are yet to be judged. None is due until the first advertisement arrives.
    routers: TimerQueue<Ipv6Addr, Heard>,
}

impl AttachmentCheck {
    /// Starts a check of the routers from which the host has learned something.
    pub fn of(routers: impl IntoIterator<Item = Ipv6Addr>) -> Self {
        let mut check = Self::default();
        for router in routers {
            check.routers.insert(router, Instant::NEVER, Heard::Nothing { probes: 0 });
        }
        check
    }

    /// Returns whether the check has started, and no router has advertised since.
    pub fn awaits_advertisement(&self) -> bool {
        self.routers.len() > 0 && self.routers.deadline() == Instant::NEVER
    }

    /// Records a Router Advertisement. It is `complete` if it configures addresses.
    pub fn note_advertisement(&mut self, now: Instant, router: Ipv6Addr, complete: bool) {
        if self.awaits_advertisement() {
            for known in self.routers.keys().collect::<Vec<_>>() {
                self.routers.insert(known, now + ADVERTISEMENT_WAIT, Heard::Nothing { probes: 0 });
            }
        }
        match self.routers.get_mut(&router) {
            Some(heard) if complete => *heard = Heard::Complete,
            Some(heard @ Heard::Nothing { .. }) => *heard = Heard::Partial,
            _ => {}
        }
    }

    /// Records a solicited Neighbor Advertisement. Returns a step if it answers one of our probes.
    pub fn note_answer(&mut self, router: Ipv6Addr) -> Option<CheckStep> {
        let Heard::Nothing { probes: 1.. } = self.routers.get(&router)? else { return None };
        self.routers.remove(&router);
        Some(CheckStep::Keep(router))
    }

    /// Probes the silent routers that are due, and returns the steps for those that are now judged.
    /// A router for which `is_dead` returns true has already failed NUD, and is not probed again.
    pub fn expire(
        &mut self,
        cx: &mut Context,
        is_dead: impl Fn(Ipv6Addr) -> bool,
    ) -> Vec<CheckStep> {
        let mut steps = Vec::new();
        while let Some((router, heard)) = self.routers.pop_due(cx.now) {
            match heard {
                Heard::Partial => steps.push(CheckStep::Keep(router)),
                // Without a source address the router cannot be probed, so it is given the benefit
                // of the doubt.
                Heard::Nothing { .. } if cx.source.is_none() => steps.push(CheckStep::Keep(router)),
                Heard::Nothing { probes: probes @ ..PROBES } if !is_dead(router) => {
                    let wait = address_resolution::solicit(cx, router, None, None);
                    self.routers.insert(
                        router,
                        cx.now + wait,
                        Heard::Nothing { probes: probes + 1 },
                    );
                }
                Heard::Nothing { .. } | Heard::Complete => {
                    steps.push(CheckStep::RemoveStale(router))
                }
            }
        }
        steps
    }
}

impl Deadline for AttachmentCheck {
    fn deadline(&self) -> Instant {
        self.routers.deadline()
    }
}
