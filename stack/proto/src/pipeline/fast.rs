//! The fast lane: plain transit packets for resolved neighbours, a stage at a time over a batch.
//!
//! It takes no lock, allocates nothing and writes only its own memory and the frames. Whatever it
//! is not sure of it leaves untouched for the slow lane, which alone drops packets.

use std::net::Ipv6Addr;

use super::{BATCH, Forward, Stopwatch};
use crate::{
    Stack,
    config::InterfaceId,
    interface::Interface,
    nd::neighbor::{Gateway, Word},
    route::{Hop, Match, RouteReader, flow_hash},
    wire::{
        Mac, ethernet,
        ipv6::{self, Packet},
        nd,
    },
};

const HEADERS: usize = ethernet::HEADER + ipv6::HEADER;

pub(super) struct FastLane {
    pub verdicts: [Option<Forward>; BATCH],
    /// Neighbours that must hear that they were used.
    pub to_probe: Vec<(InterfaceId, Ipv6Addr)>,
    /// The frames that leave by the link that they came from, with their next hops.
    pub to_redirect: Vec<(usize, Ipv6Addr)>,
    // For each frame that passed validation:
    places: [u8; BATCH],
    destinations: [u128; BATCH],
    matches: [u32; BATCH],
    neighbors: [(InterfaceId, Word); BATCH],
    next_hops: [Ipv6Addr; BATCH],
}

impl Default for FastLane {
    fn default() -> Self {
        Self {
            verdicts: [None; BATCH],
            to_probe: Vec::with_capacity(2 * BATCH),
            to_redirect: Vec::with_capacity(BATCH),
            places: [0; BATCH],
            destinations: [0; BATCH],
            matches: [0; BATCH],
            neighbors: [(InterfaceId(0), Word::UNKNOWN); BATCH],
            next_hops: [Ipv6Addr::UNSPECIFIED; BATCH],
        }
    }
}

impl FastLane {
    /// Sets the verdicts, and says how many frames it forwarded.
    #[inline]
    pub fn run<F: AsMut<[u8]>>(
        &mut self,
        stack: &Stack,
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
        self.find_neighbors(stack, hops, frames, count);
        watch.lap("find neighbours");
        let forwarded = self.rewrite(stack, ingress, frames, count);
        watch.lap("rewrite");
        forwarded
    }

    #[inline]
    fn validate<F: AsMut<[u8]>>(&mut self, ingress: &Interface, frames: &mut [F]) -> usize {
        let station = ingress.published.forwarding();
        if !station.is_up() {
            return 0;
        }
        let extra_macs = &ingress.config.extra_macs[..];
        // A probe for a proxied address looks like transit traffic, but for its hop limit.
        let highest_hop_limit = nd::HOP_LIMIT - u8::from(!ingress.config.proxy.is_empty());
        let mut count = 0;
        for (place, frame) in frames.iter_mut().enumerate() {
            let Ok((mac, packet)) = ethernet::parse(frame.as_mut()) else { continue };
            let Ok(packet) = Packet::new(packet) else { continue };
            if (mac == station.mac() || extra_macs.contains(&mac))
                && (2..=highest_hop_limit).contains(&packet.hop_limit())
                && is_global(packet.source())
                && is_global(packet.destination())
            {
                self.places[count] = place as u8;
                self.destinations[count] = packet.destination().to_bits();
                count += 1;
            }
        }
        count
    }

    #[inline]
    fn find_neighbors<F: AsMut<[u8]>>(
        &mut self,
        stack: &Stack,
        hops: &[Hop],
        frames: &mut [F],
        count: usize,
    ) {
        let through = |gateway: &Gateway| (gateway.interface, gateway.address, gateway.word());
        for at in 0..count {
            let destination = Ipv6Addr::from_bits(self.destinations[at]);
            let (interface, next_hop, word) = match &hops[Match(self.matches[at]).group()] {
                Hop::Gateway(gateway) => through(gateway),
                Hop::OnLink(id) => {
                    (*id, destination, stack.interface(*id).published.neighbors.get(destination))
                }
                Hop::Paths(paths) => {
                    let frame = frames[usize::from(self.places[at])].as_mut();
                    let packet = Packet::new(&frame[ethernet::HEADER..]);
                    let flow = packet.map_or(0, |it| flow_hash::of_packet(stack.flow_key, it));
                    let (chosen, avoided) = paths.choose(flow);
                    if let Some(dead) = avoided.filter(|dead| dead.word().needs_probe()) {
                        self.probe(dead.interface, dead.address);
                    }
                    through(chosen)
                }
                _ => (InterfaceId(0), destination, Word::UNKNOWN),
            };
            self.neighbors[at] = (interface, word);
            self.next_hops[at] = next_hop;
        }
    }

    #[inline]
    fn rewrite<F: AsMut<[u8]>>(
        &mut self,
        stack: &Stack,
        ingress: &Interface,
        frames: &mut [F],
        count: usize,
    ) -> usize {
        let mut forwarded = 0;
        for at in 0..count {
            let (interface, word) = self.neighbors[at];
            let Some(mac) = word.mac() else { continue };
            let place = usize::from(self.places[at]);
            let Some(headers) = frames[place].as_mut().first_chunk_mut::<HEADERS>() else {
                continue;
            };
            let station = stack.interface(interface).published.forwarding();
            let length = ipv6::stated_length(&headers[ethernet::HEADER..]);
            if length > station.mtu().into() {
                continue;
            }
            if interface == ingress.id {
                if super::forward::would_bounce(ingress) {
                    continue;
                }
                self.to_redirect.push((place, self.next_hops[at]));
            }
            if word.needs_probe() {
                self.probe(interface, self.next_hops[at]);
            }
            rewrite(headers, mac, station.mac());
            let length = (ethernet::HEADER + length) as u32;
            self.verdicts[place] = Some(Forward { interface, length });
            forwarded += 1;
        }
        forwarded
    }

    #[cold]
    fn probe(&mut self, interface: InterfaceId, neighbor: Ipv6Addr) {
        if self.to_probe.last() != Some(&(interface, neighbor)) {
            self.to_probe.push((interface, neighbor));
        }
    }
}

/// Whether an address is none of the kinds that have rules of their own: those in ::/16, and the
/// link-local, site-local and multicast ones.
#[inline]
fn is_global(address: Ipv6Addr) -> bool {
    (1..0xfe80).contains(&address.segments()[0])
}

/// Makes a frame ready for its next hop.
#[inline]
pub(super) fn rewrite(frame: &mut [u8], destination: Mac, source: Mac) {
    ethernet::write_header(frame, destination, source);
    frame[ethernet::HEADER + ipv6::HOP_LIMIT] -= 1;
}
