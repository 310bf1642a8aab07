//! The fast path of a node with uplinks. It applies the [`UplinkPolicy`] between choosing the next
//! hops and rewriting the frames.

use super::{
    BATCH,
    fast_path::{FastPath, Next},
};
use crate::{
    ip::{
        IpState,
        uplink_policy::{Rerouted, Routed, SourceRoute, UplinkPolicy},
    },
    metadata::Ingress,
    route::{NextHop, RouteReader},
    wire::{ethernet, ipv6::Packet},
};

impl FastPath {
    /// Forwards the `count` frames that have passed validation, and returns how many it forwarded.
    #[inline(never)]
    pub fn run_with_uplinks<F: AsMut<[u8]>>(
        &mut self,
        (ip, policy): (&IpState, &UplinkPolicy),
        routes: &mut RouteReader,
        ingress: impl Ingress,
        frames: &mut [F],
        count: usize,
    ) -> usize {
        let next = &mut [Next::SlowPath; BATCH][..count];
        self.route_with_uplinks((ip, policy), routes, ingress, frames, next);
        self.rewrite(ip, ingress, frames, next)
    }

    /// Fills `next` with the next hop of each frame that has passed validation.
    #[inline]
    pub fn route_with_uplinks<'a, F: AsMut<[u8]>>(
        &mut self,
        (ip, policy): (&'a IpState, &'a UplinkPolicy),
        routes: &'a mut RouteReader,
        ingress: impl Ingress,
        frames: &mut [F],
        next: &mut [Next<'a>],
    ) {
        let count = next.len();
        let mut source_routes = [SourceRoute::None; BATCH];
        for (&position, found) in self.positions[..count].iter().zip(&mut source_routes) {
            let Some(packet) = packet(&mut frames[usize::from(position)]) else { continue };
            let ingress = ingress.at(position.into()).interface;
            *found = policy.source_route(ip, ingress, packet.source(), |it| routes.lookup_one(it));
        }
        let hops = routes.lookup(&self.destinations[..count], &mut self.matches[..count]);
        self.find_neighbors(ip, hops, frames, next);
        for (at, next) in next.iter_mut().enumerate() {
            let egress = Some(match *next {
                Next::Gateway(gateway) => (gateway.interface, true),
                Next::OnLink(interface, _) => (interface, false),
                Next::SlowPath => continue,
            });
            let (position, found) = (usize::from(self.positions[at]), self.matches[at]);
            let routed = Routed { length: found.length(), group: hops.get(found.value()), egress };
            let ingress = (ingress.at(position).interface, source_routes[at]);
            let check = |packet| policy.check(ip, ingress, packet, routed).ok();
            *next = match packet(&mut frames[position]).and_then(check) {
                Some(None) => continue,
                Some(Some(Rerouted { selection, .. })) => match selection.next_hop {
                    NextHop::Gateway(it) if self.lengths[at] <= selection.mtu.into() => {
                        Next::Gateway(it)
                    }
                    _ => Next::SlowPath,
                },
                None => Next::SlowPath,
            };
        }
    }
}

#[inline]
fn packet(frame: &mut impl AsMut<[u8]>) -> Option<Packet<'_>> {
    Packet::new(frame.as_mut().get(ethernet::HEADER..)?).ok()
}
