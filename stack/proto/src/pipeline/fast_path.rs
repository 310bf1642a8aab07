//! The fast lane: plain transit packets for resolved neighbours, a stage at a time over a batch.
//!
//! It takes no lock, allocates nothing and writes only its own memory and the frames. Whatever it
//! is not sure of it leaves untouched for the slow lane, which alone drops packets.

use std::net::Ipv6Addr;

use sixhop_fib::Match;

use super::{BATCH, Stopwatch};
use crate::{
    config::InterfaceId,
    interface::Interface,
    ip::IpState,
    link::{Adjacency, Bucket},
    metadata::Forward,
    nd::neighbor_cache::Gateway,
    route::{NextHopGroup, RouteReader, flow_hash},
    wire::{
        ethernet,
        ipv6::Packet,
        nd,
        transit::{self, Headers},
    },
};

pub(super) struct FastPath {
    pub verdicts: [Option<Forward>; BATCH],
    /// Neighbours that must hear that they were used.
    pub to_probe: Vec<(InterfaceId, Ipv6Addr)>,
    /// The frames that leave by the link that they came from, with their next hops.
    pub to_redirect: Vec<(usize, Ipv6Addr)>,
    // For each frame that passed validation:
    places: [u8; BATCH],
    lengths: [u32; BATCH],
    destinations: [u128; BATCH],
    matches: [Match; BATCH],
}

impl Default for FastPath {
    fn default() -> Self {
        Self {
            verdicts: [None; BATCH],
            to_probe: Vec::with_capacity(2 * BATCH),
            to_redirect: Vec::with_capacity(BATCH),
            places: [0; BATCH],
            lengths: [0; BATCH],
            destinations: [0; BATCH],
            matches: [Match::NONE; BATCH],
        }
    }
}

/// Where a frame goes next.
#[derive(Clone, Copy)]
enum Next<'a> {
    SlowPath,
    Gateway(&'a Gateway),
    /// To its destination, which is to be found in this window of the interface's neighbours.
    OnLink(InterfaceId, Bucket<'a>),
}

impl FastPath {
    /// Sets the verdicts, and says how many frames it forwarded.
    #[inline]
    pub fn run<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        routes: &mut RouteReader,
        ingress: &Interface,
        frames: &mut [F],
        watch: &mut impl Stopwatch,
    ) -> usize {
        self.verdicts[..frames.len()].fill(None);
        self.to_probe.clear();
        self.to_redirect.clear();
        let count = self.validate(ingress, frames);
        watch.lap("validate");
        if count == 0 {
            return 0;
        }
        let hops = routes.lookup(&self.destinations[..count], &mut self.matches[..count]);
        watch.lap("look up");
        let next = &mut [Next::SlowPath; BATCH][..count];
        self.find_neighbors(ip, hops, frames, next);
        watch.lap("find neighbours");
        let forwarded = self.rewrite(ip, ingress, frames, next);
        watch.lap("rewrite");
        forwarded
    }

    #[inline(never)]
    fn validate<F: AsMut<[u8]>>(&mut self, ingress: &Interface, frames: &mut [F]) -> usize {
        let mac_and_mtu = ingress.fast_path.forwarding();
        if !mac_and_mtu.is_up() {
            return 0;
        }
        let config = ingress.extra_match_config();
        let extra_macs = config.as_ref().map_or(&[][..], |it| &it.extra_macs);
        let proxies = config.as_ref().is_some_and(|it| !it.proxy.is_empty());
        // A probe for a proxied address looks like transit traffic, but for its hop limit.
        let highest_hop_limit = nd::HOP_LIMIT - u8::from(proxies);
        let mut count = 0;
        for (place, frame) in frames.iter_mut().enumerate() {
            let frame = &*frame.as_mut();
            let Some(headers) = Headers::new(frame) else { continue };
            let length = headers.length();
            if (headers.is_for(mac_and_mtu.0)
                || extra_macs.iter().any(|mac| headers.is_for(mac.to_word())))
                && ethernet::HEADER + length <= frame.len()
                && (2..=highest_hop_limit).contains(&headers.hop_limit())
                && headers.is_global()
            {
                let at = count % BATCH;
                (self.places[at], self.lengths[at]) = (place as u8, length as u32);
                self.destinations[at] = headers.destination();
                count += 1;
            }
        }
        count
    }

    /// On-link neighbours are only asked for here, so that their cache misses overlap.
    #[inline]
    fn find_neighbors<'a, F: AsMut<[u8]>>(
        &mut self,
        ip: &'a IpState,
        hops: &'a [NextHopGroup],
        frames: &mut [F],
        next: &mut [Next<'a>],
    ) {
        for (at, next) in (0..BATCH).zip(next) {
            *next = match &hops[self.matches[at].value() as usize] {
                NextHopGroup::Gateway(gateway) => Next::Gateway(gateway),
                NextHopGroup::OnLink(id) => {
                    let neighbors = &ip.interface(*id).fast_path.neighbors;
                    Next::OnLink(*id, neighbors.bucket(self.destinations[at]))
                }
                NextHopGroup::Ecmp(paths) => {
                    let frame = frames[usize::from(self.places[at])].as_mut();
                    let packet = Packet::new(&frame[ethernet::HEADER..]);
                    let flow = packet.map_or(0, |it| flow_hash::of_packet(ip.flow_key, it));
                    let (chosen, avoided) = paths.choose(flow);
                    if let Some(dead) = avoided.filter(|dead| dead.adjacency().needs_probe()) {
                        self.probe(dead.interface, dead.address);
                    }
                    Next::Gateway(chosen)
                }
                _ => Next::SlowPath,
            };
        }
    }

    #[inline]
    fn rewrite<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        ingress: &Interface,
        frames: &mut [F],
        next: &[Next<'_>],
    ) -> usize {
        let (ingress_id, mut forwarded) = (ingress.id, 0);
        // Most of a batch leaves by the same interface as the frame before.
        let (mut egress, mut mac_and_mtu) = (ingress_id, ingress.fast_path.forwarding());
        for (at, &next) in (0..BATCH).zip(next) {
            let (interface, adjacency) = match next {
                Next::Gateway(gateway) => (gateway.interface, gateway.adjacency()),
                Next::OnLink(id, bucket) => (id, bucket.get(self.destinations[at])),
                Next::SlowPath => continue,
            };
            if interface != egress {
                (egress, mac_and_mtu) = (interface, ip.interface(interface).fast_path.forwarding());
            }
            let (place, length) = (usize::from(self.places[at]) % BATCH, self.lengths[at]);
            if !adjacency.is_usable() || length > mac_and_mtu.mtu().into() {
                continue;
            }
            if (interface == ingress_id || adjacency.needs_probe())
                && !self.note(ingress, at, next, adjacency)
            {
                continue;
            }
            transit::rewrite(frames[place].as_mut(), adjacency.0, mac_and_mtu.0);
            self.verdicts[place] =
                Some(Forward { interface, length: ethernet::HEADER as u32 + length });
            forwarded += 1;
        }
        forwarded
    }

    /// Lists what the slow lane must hear of a frame, and says whether that may be forwarded.
    #[cold]
    fn note(
        &mut self,
        ingress: &Interface,
        at: usize,
        next: Next<'_>,
        adjacency: Adjacency,
    ) -> bool {
        let (interface, next_hop) = match next {
            Next::Gateway(gateway) => (gateway.interface, gateway.address),
            Next::OnLink(id, _) => (id, self.destinations[at].into()),
            Next::SlowPath => return false,
        };
        if interface == ingress.id {
            if crate::ip::forward::would_bounce(ingress) {
                return false;
            }
            self.to_redirect.push((self.places[at].into(), next_hop));
        }
        if adjacency.needs_probe() {
            self.probe(interface, next_hop);
        }
        true
    }

    #[cold]
    fn probe(&mut self, interface: InterfaceId, neighbor: Ipv6Addr) {
        if self.to_probe.last() != Some(&(interface, neighbor)) {
            self.to_probe.push((interface, neighbor));
        }
    }
}
