//! Redirects (RFC 4861 §8): those that a host follows, and those that a router sends.

use std::{collections::BTreeSet, net::Ipv6Addr, time::Duration};

use super::{Received, per_destination::PerDestinationTable};
use crate::{
    base::{
        time::Instant,
        timer_queue::{Deadline, EXPIRIES_AT_ONCE, TimerQueue},
        token_bucket::TokenBucket,
    },
    config::LinkType,
    counters::{DropReason, Event},
    link::Context,
    metadata::CachePriority,
    nd::NeighborDiscovery,
    trace::Cause,
    wire::{
        ipv6::{self, Packet},
        nd::{Body, Message},
        nd_option::NdOption,
    },
};

/// How long a redirect is followed. After that, packets go to the original router again (§5.3).
const LIFETIME: Duration = Duration::from_secs(600);
/// The shortest time between two redirects to one host about one destination.
const REPEAT_AFTER: Duration = Duration::from_secs(1);
/// The rate per second, and the burst, of the redirects that one interface sends.
const RATE: u32 = 100;

#[derive(Debug, Clone, Copy)]
struct Redirect {
    /// The router that the routes chose. The redirect applies only to packets that would go to this
    /// router (RFC 8028 §3.4).
    instead_of: Ipv6Addr,
    target: Ipv6Addr,
}

/// The redirects that one interface follows, and the rate limit on those that it sends.
pub(crate) struct Redirects {
    followed: PerDestinationTable<Redirect>,
    /// An index of `followed`: the target and the destination of each redirect.
    by_target: BTreeSet<(Ipv6Addr, Ipv6Addr)>,
    /// The host and the destination of each recently sent redirect. The rate `limit` bounds its
    /// size.
    sent: TimerQueue<(Ipv6Addr, Ipv6Addr)>,
    limit: TokenBucket,
}

impl Default for Redirects {
    fn default() -> Self {
        Self {
            followed: PerDestinationTable::default(),
            by_target: BTreeSet::new(),
            sent: TimerQueue::default(),
            limit: TokenBucket::new(RATE, RATE),
        }
    }
}

impl Redirects {
    /// Returns the redirect target for packets to `destination` that would otherwise go to
    /// `router`.
    pub fn target(&self, destination: Ipv6Addr, router: Ipv6Addr) -> Option<Ipv6Addr> {
        self.followed.get(destination).filter(|it| it.instead_of == router).map(|it| it.target)
    }

    /// Returns when the redirect for `destination` expires.
    pub fn until(&self, destination: Ipv6Addr) -> Instant {
        self.followed.until(destination)
    }

    pub fn destinations(&self) -> impl Iterator<Item = Ipv6Addr> {
        self.followed.destinations()
    }

    fn follow(
        &mut self,
        cx: &Context,
        destination: Ipv6Addr,
        redirect: Redirect,
        priority: CachePriority,
    ) {
        self.remove(cx, destination);
        if let Some((oldest, evicted)) =
            self.followed.make_room(cx.limits.destinations, destination)
        {
            self.by_target.remove(&(evicted.target, oldest));
            cx.count(Event::DestinationsEvicted);
        }
        self.followed.insert(destination, cx.now + LIFETIME, redirect, priority);
        self.by_target.insert((redirect.target, destination));
        cx.shared.paths_changed();
    }

    fn remove(&mut self, cx: &Context, destination: Ipv6Addr) {
        if let Some(redirect) = self.followed.remove(destination) {
            self.by_target.remove(&(redirect.target, destination));
            cx.shared.paths_changed();
        }
    }

    fn destinations_of(&self, target: Ipv6Addr) -> Vec<Ipv6Addr> {
        let all = (target, Ipv6Addr::UNSPECIFIED)..=(target, Ipv6Addr::from_bits(u128::MAX));
        self.by_target.range(all).map(|(_, destination)| *destination).collect()
    }

    /// Removes the redirects whose target has become unreachable.
    pub fn forget_target(&mut self, cx: &Context, target: Ipv6Addr) {
        self.destinations_of(target).into_iter().for_each(|it| self.remove(cx, it));
    }

    /// Removes the redirects through a neighbor that is no longer a router (§7.3.3).
    pub fn forget_router(&mut self, cx: &Context, router: Ipv6Addr) {
        let beyond = self.destinations_of(router).into_iter().filter(|it| *it != router);
        beyond.for_each(|it| self.remove(cx, it));
    }

    pub fn expire(&mut self, cx: &Context) {
        for _ in 0..EXPIRIES_AT_ONCE {
            let Some((destination, redirect)) = self.followed.pop_due(cx.now) else { break };
            self.by_target.remove(&(redirect.target, destination));
            cx.shared.paths_changed();
        }
        while self.sent.pop_due(cx.now).is_some() {}
    }
}

impl Deadline for Redirects {
    fn deadline(&self) -> Instant {
        self.followed.deadline().min(self.sent.deadline())
    }
}

/// Follows a Redirect (§8.3).
pub(super) fn receive(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    received: &Received,
    target: Ipv6Addr,
    destination: Ipv6Addr,
) -> Result<(), DropReason> {
    let NeighborDiscovery { neighbors, redirects, .. } = nd;
    if cx.is_router() || !cx.config.nd.redirects || cx.fast_path.address(target).is_some() {
        return Err(DropReason::NdIgnored);
    }
    let (instead_of, priority) = received.first_hop.ok_or(DropReason::NdRedirectNotFirstHop)?;
    let router = (target != destination).then_some(true);
    neighbors.update_link_address(
        cx,
        target,
        received.message.target_mac(),
        router,
        Cause::Redirect,
    );
    redirects.follow(cx, destination, Redirect { instead_of, target }, priority);
    Ok(())
}

/// Sends a Redirect to the source of `packet`, which is being forwarded to `next_hop` on the link
/// that it came from (§8.2). The source counts as a neighbor if the routes say so
/// (`source_is_on_link`), or if it is in the Neighbor Cache.
pub(crate) fn send(
    nd: &mut NeighborDiscovery,
    cx: &mut Context,
    packet: Packet<'_>,
    next_hop: Ipv6Addr,
    source_is_on_link: bool,
) {
    let NeighborDiscovery { neighbors, redirects, .. } = nd;
    let (host, destination) = (packet.source(), packet.destination());
    let from_neighbor = source_is_on_link || neighbors.mac_of(host).is_some();
    // A Redirect must name a router by its link-local address.
    let can_be_named = (next_hop == destination || next_hop.is_unicast_link_local())
        // On a link without multicast, the Redirect must also carry the target's MAC address
        // (§4.5).
        && (cx.config.link_type != LinkType::NonMulticast || neighbors.mac_of(next_hop).is_some());
    let Some(source) = cx.link_local.filter(|_| from_neighbor && can_be_named && host != next_hop)
    else {
        return;
    };
    if redirects.sent.contains(&(host, destination)) || !redirects.limit.take(cx.now) {
        return cx.count(Event::RedirectsLimited);
    }
    redirects.sent.insert((host, destination), cx.now + REPEAT_AFTER, ());
    let mut message = Message {
        body: Body::Redirect { target: next_hop, destination },
        options: neighbors.mac_of(next_hop).map(NdOption::TargetLinkAddress).into_iter().collect(),
    };
    let empty = NdOption::RedirectedHeader(Vec::new()).wire_length();
    let room = cx.room_for_nd(ipv6::MIN_MTU) - message.emit().len() - empty;
    let quoted = &packet.bytes()[..packet.bytes().len().min(room)];
    message.options.push(NdOption::RedirectedHeader(quoted.to_vec()));
    cx.send_nd(source, host, &message);
}
