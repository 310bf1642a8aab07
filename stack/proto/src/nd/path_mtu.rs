//! Path MTUs that Packet Too Big messages have reported (RFC 8201).

use std::{net::Ipv6Addr, time::Duration};

use super::per_destination::PerDestinationTable;
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, EXPIRIES_AT_ONCE},
    },
    counters::Event,
    link::Context,
    metadata::CachePriority,
};

/// How long a reported MTU is used before a larger one is tried (§4).
const LIFETIME: Duration = Duration::from_secs(600);

/// The path MTUs of one interface that are below its link MTU.
#[derive(Default)]
pub(crate) struct PathMtus {
    entries: PerDestinationTable<u16>,
}

impl PathMtus {
    /// Returns the largest packet that can be sent to `destination` through this interface.
    pub fn get(&self, cx: &Context, destination: Ipv6Addr) -> u16 {
        self.entries.get(destination).map_or(cx.mtu(), |mtu| cx.mtu().min(*mtu))
    }

    /// Lowers the path MTU to `destination`. A Packet Too Big never raises it.
    pub fn lower(
        &mut self,
        cx: &Context,
        destination: Ipv6Addr,
        mtu: u16,
        priority: CachePriority,
    ) {
        if mtu < self.get(cx, destination) {
            if self.entries.make_room(cx.limits.destinations, destination).is_some() {
                cx.count(Event::DestinationsEvicted);
            }
            self.entries.insert(destination, cx.now + LIFETIME, mtu, priority);
            cx.shared.paths_changed();
        }
    }

    /// Returns when the path MTU to `destination` expires.
    pub fn until(&self, destination: Ipv6Addr) -> Instant {
        self.entries.until(destination)
    }

    pub fn destinations(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.entries.destinations()
    }

    pub fn expire(&mut self, cx: &Context) {
        if (0..EXPIRIES_AT_ONCE).map_while(|_| self.entries.pop_due(cx.now)).count() > 0 {
            cx.shared.paths_changed();
        }
    }
}

impl Deadline for PathMtus {
    fn deadline(&self) -> Instant {
        self.entries.deadline()
    }
}
