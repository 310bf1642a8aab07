//! The fast path, which forwards ordinary transit packets to resolved neighbors. Each stage runs over
//! the whole batch, so that cache misses overlap.
//!
//! It takes no lock, allocates nothing and writes only its own memory and the frames. Only its filter
//! drops packets: any other frame that it cannot forward is left unchanged for the slow path.

use std::net::Ipv6Addr;

use super::{BATCH, Stopwatch, filter_batch::BatchFilter};
use crate::{
    config::{InterfaceConfig, InterfaceId},
    interface::Interface,
    ip::IpState,
    link::{Adjacency, Bucket, MacAndMtu},
    metadata::{Forward, Ingress},
    nd::neighbor_cache::Gateway,
    route::{GroupTable, Match, NextHop, NextHopGroup, RouteReader, flow_hash},
    wire::{
        ethernet,
        ipv6::Packet,
        nd,
        transit::{self, Headers},
    },
};

/// The results and the scratch arrays for one batch.
pub(super) struct FastPath {
    pub verdicts: [Option<Forward>; BATCH],
    /// Neighbors whose use must be reported to Neighbor Unreachability Detection.
    pub to_probe: Vec<(InterfaceId, Ipv6Addr)>,
    /// The frames that leave through their ingress interface, with their next hops.
    pub to_redirect: Vec<(usize, Ipv6Addr)>,
    // For each frame that passed validation:
    pub positions: [u8; BATCH],
    pub lengths: [u32; BATCH],
    pub destinations: [u128; BATCH],
    pub matches: [Match; BATCH],
}

impl Default for FastPath {
    fn default() -> Self {
        Self {
            verdicts: [None; BATCH],
            to_probe: Vec::with_capacity(2 * BATCH),
            to_redirect: Vec::with_capacity(BATCH),
            positions: [0; BATCH],
            lengths: [0; BATCH],
            destinations: [0; BATCH],
            matches: [Match::NONE; BATCH],
        }
    }
}

/// Where a frame goes next.
#[derive(Clone, Copy)]
pub(super) enum Next<'a> {
    SlowPath,
    Gateway(&'a Gateway),
    /// The destination is on-link. Its adjacency, if any, is in this bucket.
    OnLink(InterfaceId, Bucket<'a>),
}

impl FastPath {
    /// Sets the verdicts, and returns the number of frames that it forwarded.
    #[inline]
    pub fn run<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        routes: &mut RouteReader,
        ingress: impl Ingress,
        frames: &mut [F],
        filter: Option<BatchFilter<'_>>,
        watch: &mut impl Stopwatch,
    ) -> usize {
        self.verdicts[..frames.len()].fill(None);
        self.to_probe.clear();
        self.to_redirect.clear();
        let count = match ingress.uniform() {
            Some(interface) => self.validate_uniform(ip, interface, frames),
            None => self.validate_mixed(ip, ingress, frames),
        };
        watch.lap("validate");
        if count == 0 {
            return 0;
        }
        if let Some(filter) = filter {
            let forwarded = filter.run(self, routes, ingress, frames, count);
            watch.lap("filter");
            return forwarded;
        }
        if let Some(policy) = ip.uplinks.policy() {
            return self.run_with_uplinks((ip, &policy), routes, ingress, frames, count);
        }
        let hops = routes.lookup(&self.destinations[..count], &mut self.matches[..count]);
        watch.lap("look up");
        let others = self.forward_to_gateways(ip, hops, ingress, frames, count);
        watch.lap("rewrite");
        let mut forwarded = count - others;
        if others > 0 {
            let next = &mut [Next::SlowPath; BATCH][..others];
            self.find_neighbors(ip, hops, frames, next);
            forwarded += self.rewrite(ip, ingress, frames, next);
        }
        watch.lap("ECMP and on-link");
        forwarded
    }

    /// Forwards the packets whose route has a single gateway and that need no redirect or probe.
    /// Moves the others to the start of the scratch arrays, and returns their number.
    #[inline(never)]
    fn forward_to_gateways<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        hops: &GroupTable,
        ingress: impl Ingress,
        frames: &mut [F],
        count: usize,
    ) -> usize {
        let (links, mut others) = (&ip.shared.link_states, 0);
        for at in 0..count.min(BATCH) {
            let (position, length) = (usize::from(self.positions[at]) % BATCH, self.lengths[at]);
            if let NextHopGroup::Single(NextHop::Gateway(gateway)) =
                hops.get(self.matches[at].value())
            {
                let (interface, adjacency) = (gateway.interface, gateway.adjacency());
                let mac_and_mtu = links.forwarding(interface);
                if adjacency.is_usable()
                    && !adjacency.needs_probe()
                    && length <= mac_and_mtu.mtu().into()
                    && interface != ingress.at(position).interface
                {
                    transit::rewrite(frames[position].as_mut(), adjacency.0, mac_and_mtu.0);
                    self.verdicts[position] =
                        Some(Forward { interface, length: ethernet::HEADER as u32 + length });
                    continue;
                }
            }
            let to = others % BATCH;
            (self.positions[to], self.lengths[to]) = (position as u8, length);
            (self.destinations[to], self.matches[to]) = (self.destinations[at], self.matches[at]);
            others += 1;
        }
        others
    }

    /// Validates a batch from one interface.
    #[inline(never)]
    fn validate_uniform<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        ingress: InterfaceId,
        frames: &mut [F],
    ) -> usize {
        let link = ip.shared.link_states.forwarding(ingress);
        if !link.is_up() {
            return 0;
        }
        match ip.interface(ingress).extra_match_config() {
            None => self.validate(frames, |_, headers| is_transit(headers, link, nd::HOP_LIMIT)),
            Some(config) => {
                self.validate(frames, |_, headers| is_transit_with(headers, link, &config))
            }
        }
    }

    /// Validates a batch in which each frame has its own ingress interface.
    #[inline(never)]
    fn validate_mixed<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        ingress: impl Ingress,
        frames: &mut [F],
    ) -> usize {
        let links = &ip.shared.link_states;
        self.validate(frames, |position, headers| {
            let interface = ingress.at(position).interface;
            let link = links.forwarding(interface);
            // Only another MAC address or the hop limit of ND makes the configuration matter.
            link.is_up()
                && (is_transit(headers, link, nd::HOP_LIMIT - 1)
                    || is_unusual_transit(headers, link, ip.interface(interface)))
        })
    }

    /// Collects the frames that hold a whole packet between global addresses and that `is_transit`
    /// accepts. Returns their number.
    #[inline(always)]
    fn validate<F: AsMut<[u8]>>(
        &mut self,
        frames: &mut [F],
        is_transit: impl Fn(usize, Headers<'_>) -> bool,
    ) -> usize {
        let mut count = 0;
        for (position, frame) in frames.iter_mut().enumerate() {
            let frame = &*frame.as_mut();
            let Some(headers) = Headers::new(frame) else { continue };
            let length = headers.length();
            if ethernet::HEADER + length <= frame.len()
                && headers.is_global()
                && is_transit(position, headers)
            {
                let at = count % BATCH;
                (self.positions[at], self.lengths[at]) = (position as u8, length as u32);
                self.destinations[at] = headers.destination();
                count += 1;
            }
        }
        count
    }

    /// Picks each packet's next hop. For an on-link destination, the adjacency is only prefetched.
    #[inline]
    pub fn find_neighbors<'a, F: AsMut<[u8]>>(
        &mut self,
        ip: &'a IpState,
        hops: &'a GroupTable,
        frames: &mut [F],
        next: &mut [Next<'a>],
    ) {
        for (at, next) in (0..BATCH).zip(next) {
            let next_hop = match hops.get(self.matches[at].value()) {
                NextHopGroup::Single(next_hop) => next_hop,
                group => {
                    self.select(ip, group, at, frames[usize::from(self.positions[at])].as_mut())
                }
            };
            *next = match next_hop {
                NextHop::Gateway(gateway) => Next::Gateway(gateway),
                NextHop::OnLink(id) => {
                    let neighbors = &ip.interface(*id).fast_path.neighbors;
                    Next::OnLink(*id, neighbors.bucket(self.destinations[at]))
                }
                _ => Next::SlowPath,
            };
        }
    }

    /// Selects among standby routes and ECMP paths. A packet that exceeds the MTU of its route gets
    /// no next hop, which leaves it to the slow path.
    #[inline]
    fn select<'a>(
        &mut self,
        ip: &IpState,
        group: &'a NextHopGroup,
        at: usize,
        frame: &[u8],
    ) -> &'a NextHop {
        let flow = || {
            let packet = Packet::new(&frame[ethernet::HEADER..]);
            packet.map_or(0, |it| flow_hash::of_packet(ip.flow_key, it))
        };
        let selected =
            group.select(&ip.interfaces, flow, |it| self.probe(it.interface, it.address));
        if self.lengths[at] <= selected.mtu.into() { selected.next_hop } else { &NextHop::NoRoute }
    }

    #[inline]
    pub fn rewrite<F: AsMut<[u8]>>(
        &mut self,
        ip: &IpState,
        ingress: impl Ingress,
        frames: &mut [F],
        next: &[Next<'_>],
    ) -> usize {
        let (links, mut forwarded) = (&ip.shared.link_states, 0);
        for (at, &next) in (0..BATCH).zip(next) {
            let (interface, adjacency) = match next {
                Next::Gateway(gateway) => (gateway.interface, gateway.adjacency()),
                Next::OnLink(id, bucket) => (id, bucket.get(self.destinations[at])),
                Next::SlowPath => continue,
            };
            // An id whose slot has been reused has no usable adjacency, so it fails the check below.
            let mac_and_mtu = links.forwarding(interface);
            let (position, length) = (usize::from(self.positions[at]) % BATCH, self.lengths[at]);
            if !adjacency.is_usable() || length > mac_and_mtu.mtu().into() {
                continue;
            }
            let ingress = ingress.at(position).interface;
            if (interface == ingress || adjacency.needs_probe())
                && !self.note(ip.interface(ingress), at, next, adjacency)
            {
                continue;
            }
            transit::rewrite(frames[position].as_mut(), adjacency.0, mac_and_mtu.0);
            self.verdicts[position] =
                Some(Forward { interface, length: ethernet::HEADER as u32 + length });
            forwarded += 1;
        }
        forwarded
    }

    /// Records the redirect or the probe that a frame calls for, and returns whether the frame may
    /// be forwarded.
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
        if interface == ingress.id() {
            if crate::ip::forward::would_bounce(ingress) {
                return false;
            }
            self.to_redirect.push((self.positions[at].into(), next_hop));
        }
        if adjacency.needs_probe() {
            self.probe(interface, next_hop);
        }
        true
    }

    #[cold]
    fn probe(&mut self, interface: InterfaceId, neighbor: Ipv6Addr) {
        // A neighbor that finds no room is reported with a later batch.
        let has_room = self.to_probe.len() < self.to_probe.capacity();
        if has_room && !self.to_probe.contains(&(interface, neighbor)) {
            self.to_probe.push((interface, neighbor));
        }
    }
}

/// Returns whether a frame is addressed to the MAC of `link` and has a hop limit that allows
/// forwarding.
#[inline]
fn is_transit(headers: Headers<'_>, link: MacAndMtu, highest_hop_limit: u8) -> bool {
    headers.is_for(link.0) && (2..=highest_hop_limit).contains(&headers.hop_limit())
}

/// Like [`is_transit`], for an interface with extra MAC addresses or proxied prefixes.
#[inline]
fn is_transit_with(headers: Headers<'_>, link: MacAndMtu, config: &InterfaceConfig) -> bool {
    // A unicast Neighbor Solicitation for a proxied address (RFC 4861 §7.2.8) differs from transit
    // traffic only in its hop limit.
    let highest_hop_limit = nd::HOP_LIMIT - u8::from(!config.proxy.is_empty());
    let mut links =
        [link].into_iter().chain(config.extra_macs.iter().map(|it| MacAndMtu(it.to_word())));
    links.any(|link| is_transit(headers, link, highest_hop_limit))
}

#[cold]
fn is_unusual_transit(headers: Headers<'_>, link: MacAndMtu, ingress: &Interface) -> bool {
    match ingress.extra_match_config() {
        None => is_transit(headers, link, nd::HOP_LIMIT),
        Some(config) => is_transit_with(headers, link, &config),
    }
}
