//! Neighbor Discovery (RFC 4861), a file for each of its concepts.
//!
//! All of it but [`next_hop`] and [`destination`] runs under one interface's lock, and touches
//! that interface alone.

pub(crate) mod announcer;
pub(crate) mod destination;
pub(crate) mod host;
pub(crate) mod neighbor;
pub(crate) mod next_hop;
pub(crate) mod path_mtu;
pub(crate) mod redirect;
mod resolution;
pub(crate) mod router;
mod variables;

use std::net::Ipv6Addr;

pub(crate) use variables::Variables;

use crate::{
    counters::{DropReason, Event},
    interface::Link,
    wire::nd::{Body, Message},
};

/// A message that has passed the validity checks.
#[derive(Clone)]
pub(crate) struct Received {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    pub message: Message,
    /// Whether an Authentication Header vouched for it.
    pub authenticated: bool,
    /// For a Redirect: whether it comes from the current first hop of its destination, and if so
    /// the router that the routes alone choose for that destination, and the node's interest in it.
    pub first_hop: Option<(Ipv6Addr, destination::Interest)>,
}

/// Acts on a message.
pub(crate) fn receive(link: &mut Link, received: &Received) -> Result<(), DropReason> {
    let body = received.message.body;
    link.cx.count(match body {
        Body::RouterSolicitation => Event::RouterSolicitationsIn,
        Body::RouterAdvertisement(_) => Event::RouterAdvertisementsIn,
        Body::NeighborSolicitation { .. } => Event::NeighborSolicitationsIn,
        Body::NeighborAdvertisement(_) => Event::NeighborAdvertisementsIn,
        Body::Redirect { .. } => Event::RedirectsIn,
    });
    let source_is_ours = link.cx.published.address(received.source).is_some_and(|it| !it.anycast);
    match body {
        Body::NeighborAdvertisement(it) => {
            host::receive_answer(link, it);
            resolution::receive_advertisement(link, received, it)
        }
        _ if source_is_ours => Err(DropReason::NdLoopedBack),
        Body::NeighborSolicitation { target } => {
            resolution::receive_solicitation(link, received, target)
        }
        Body::RouterSolicitation => router::receive_solicitation(link, received),
        Body::RouterAdvertisement(it) if link.cx.is_router() => {
            router::receive_advertisement(link, received, it)
        }
        Body::RouterAdvertisement(it) => host::receive_advertisement(link, received, it),
        Body::Redirect { target, destination } => {
            redirect::receive(link, received, target, destination)
        }
    }
}
