//! Neighbor Discovery (RFC 4861). All of it runs under one interface's lock.
//!
//! | RFC 4861 | File |
//! |---|---|
//! | §5.1, the Neighbor Cache | [`neighbor_cache`] |
//! | §5.2, next-hop determination | `ip/next_hop_determination.rs`, because it compares the routes of all interfaces |
//! | §6.2, the router's part of Router Discovery | [`router`] |
//! | §6.3, the host's part of Router Discovery | [`host`] |
//! | §7.2, address resolution | [`address_resolution`], [`resolution_queue`], [`na_sender`] |
//! | §7.3, Neighbor Unreachability Detection (NUD) | [`unreachability_detection`] |
//! | §8, redirects | [`redirect`] |

pub(crate) mod address_resolution;
pub(crate) mod host;
pub(crate) mod na_sender;
pub(crate) mod neighbor_cache;
pub(crate) mod path_mtu;
mod per_destination;
pub(crate) mod redirect;
mod resolution_queue;
pub(crate) mod router;
pub(crate) mod unreachability_detection;

use std::net::Ipv6Addr;

use self::{
    host::{Learned, RsSender, UplinkMonitor},
    na_sender::NaSender,
    neighbor_cache::NeighborCache,
    path_mtu::PathMtus,
    redirect::Redirects,
    router::Advertiser,
};
use crate::{
    address::Addresses,
    base::{
        time::Instant,
        timer_queue::{Deadline, PAUSE},
    },
    counters::{DropReason, Event},
    link::{Context, Variables},
    metadata::CachePriority,
    wire::nd::{Body, Message},
};

/// A Neighbor Discovery message that has passed the validity checks.
#[derive(Clone)]
pub(crate) struct Received {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub message: Message,
    /// Whether the packet had a valid Authentication Header.
    pub authenticated: bool,
    /// Set for a Redirect that comes from the current first hop of its destination. It holds the
    /// router that the routes choose for that destination, and the destination's cache priority.
    pub first_hop: Option<(Ipv6Addr, CachePriority)>,
}

/// The Neighbor Discovery state of one interface.
pub(crate) struct NeighborDiscovery {
    pub neighbors: NeighborCache,
    pub na_sender: NaSender,
    pub rs_sender: RsSender,
    pub learned: Learned,
    pub uplink: UplinkMonitor,
    pub redirects: Redirects,
    pub path_mtus: PathMtus,
    pub advertiser: Advertiser,
    /// When [`Self::reattach`] last ran.
    reattached: Instant,
}

impl NeighborDiscovery {
    pub fn new() -> Self {
        Self {
            neighbors: NeighborCache::new(),
            na_sender: NaSender::default(),
            rs_sender: RsSender::default(),
            learned: Learned::default(),
            uplink: UplinkMonitor::default(),
            redirects: Redirects::default(),
            path_mtus: PathMtus::default(),
            advertiser: Advertiser::new(),
            reattached: Instant::START,
        }
    }

    /// Processes a received message.
    pub fn receive(
        &mut self,
        cx: &mut Context,
        addresses: &mut Addresses,
        received: &Received,
    ) -> Result<(), DropReason> {
        let body = received.message.body;
        cx.count(match body {
            Body::RouterSolicitation => Event::RouterSolicitationsIn,
            Body::RouterAdvertisement(_) => Event::RouterAdvertisementsIn,
            Body::NeighborSolicitation { .. } => Event::NeighborSolicitationsIn,
            Body::NeighborAdvertisement(_) => Event::NeighborAdvertisementsIn,
            Body::Redirect { .. } => Event::RedirectsIn,
        });
        let source_is_ours = cx.fast_path.address(received.source).is_some_and(|it| !it.anycast);
        match body {
            Body::NeighborAdvertisement(it) => {
                let awaited = host::receive_answer(self, cx, addresses, it);
                match address_resolution::receive_advertisement(self, cx, addresses, received, it) {
                    Err(DropReason::NdUnknownNeighbor) if awaited => Ok(()),
                    result => result,
                }
            }
            _ if source_is_ours => Err(DropReason::NdLoopedBack),
            Body::NeighborSolicitation { target } => {
                address_resolution::receive_solicitation(self, cx, addresses, received, target)
            }
            Body::RouterSolicitation => router::receive_solicitation(self, cx, received),
            Body::RouterAdvertisement(it) if !cx.learns_from_routers() => {
                router::receive_advertisement(self, cx, received, it)
            }
            Body::RouterAdvertisement(it) => {
                host::receive_advertisement(self, cx, addresses, received, it)
            }
            Body::Redirect { target, destination } => {
                redirect::receive(self, cx, received, target, destination)
            }
        }
    }

    /// Forgets what holds only while the link stays up. Call it when the link goes up or down.
    pub fn link_changed(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        self.neighbors.restart(cx);
        self.na_sender = NaSender::default();
        self.redirects = Redirects::default();
        self.path_mtus = PathMtus::default();
        // The next network may advertise no MTU, hop limit or timers of its own.
        cx.variables = Variables::new(&cx.config, cx.role);
        self.learned.check_attachment(cx, addresses);
    }

    /// Solicits routers and checks what they advertised, as after attaching to the link (§6.3.7).
    fn reattach(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        self.learned.check_attachment(cx, addresses);
        self.rs_sender.restart(cx);
        self.reattached = cx.now;
    }

    /// Runs the timers that are due.
    pub fn expire(&mut self, cx: &mut Context, addresses: &mut Addresses) {
        // A timer that is long overdue shows that the process or the machine was suspended.
        let first_due = self.learned.deadline().min(self.neighbors.deadline());
        if cx.now - first_due.max(self.reattached) > PAUSE {
            self.reattach(cx, addresses);
        }
        for unreachable in unreachability_detection::expire(&mut self.neighbors, cx) {
            self.redirects.forget_target(cx, unreachable);
            // The host may have been moved to another network without a loss of carrier.
            if self.learned.routers.was_last_default(unreachable)
                && !self.learned.awaits_advertisement()
            {
                self.reattach(cx, addresses);
            }
        }
        self.learned.expire(cx, addresses, &self.neighbors);
        self.redirects.expire(cx);
        self.path_mtus.expire(cx);
        self.na_sender.expire(cx);
        self.rs_sender.expire(cx);
        self.advertiser.expire(cx);
    }
}

impl Deadline for NeighborDiscovery {
    fn deadline(&self) -> Instant {
        let Self {
            neighbors,
            na_sender,
            rs_sender,
            learned,
            uplink,
            redirects,
            path_mtus,
            advertiser,
            reattached: _,
        } = self;
        let parts: [&dyn Deadline; _] =
            [neighbors, na_sender, rs_sender, learned, uplink, redirects, path_mtus, advertiser];
        parts.iter().map(|part| part.deadline()).fold(Instant::NEVER, Instant::min)
    }
}
