//! Steps in which a frame arrives. Lengths, MAC addresses and checksums are repaired, so that the
//! frame passes validation.

use std::net::Ipv6Addr;

use sixhop_fuzz::{Fields, samples};
use sixhop_proto::{
    config::InterfaceId,
    counters::Origin,
    wire::{
        authentication, checksum, ethernet, extension, icmp,
        ipv6::{self, Header, Packet, protocol},
    },
};
use sixhop_tests::sim::{Peer, SentFrame};

use crate::site::{Site, some_address};

// Flags that control how `any` treats its packet.
const UNREPAIRED: u8 = 1;
const SIGNED: u8 = 2;
const PADDED: u8 = 4;
const GSO: u8 = 8;
const FLOOD: u8 = 16;

/// Returns the step of [`any`] that delivers `frame` to `port`.
pub fn step_for(port: u8, frame: &[u8]) -> Vec<u8> {
    [&[0, port, 0, 0, 0], &frame[ethernet::HEADER + ipv6::NEXT_HEADER..]].concat()
}

/// Any packet, from its Next Header field on.
pub fn any(site: &mut Site, mut fields: Fields) {
    let (flags, number) = (fields.u8(), fields.u16());
    let [protocol, hop_limit] = fields.array();
    let [source, destination] = [fields.array::<16>(), fields.array()].map(Ipv6Addr::from);
    let header = Header { source, destination, protocol, hop_limit };
    let mut packet = header.packet(fields.rest());
    if flags & PADDED != 0 {
        packet.resize(packet.len() + usize::from(number % 4096), 0);
        ipv6::set_length(&mut packet);
    }
    // A flood increments one byte, which may be part of an address, a target, a prefix or a port.
    let counter = ipv6::NEXT_HEADER + usize::from(number) % (packet.len() - ipv6::NEXT_HEADER);
    let copy = |_| {
        if flags & UNREPAIRED == 0 {
            mend(&mut packet);
        }
        let frame = match flags & SIGNED {
            0 => frame_for(site, &packet),
            _ => frame_for(
                site,
                &authentication::sign(&samples::key(), 1, header, &packet[ipv6::HEADER..]),
            ),
        };
        packet[counter] = packet[counter].wrapping_add(1);
        frame
    };
    let mut frames = Vec::from_iter((0..if flags & FLOOD == 0 { 1 } else { 20 }).map(copy));
    match flags & GSO {
        0 => site.net.feed_worker(site.node, site.worker, site.interface, frames),
        _ => feed_gso(site, frames.remove(0), (number / 16).max(32)),
    }
}

fn feed_gso(site: &mut Site, frame: Vec<u8>, segment_size: u16) {
    let (ingress, mut frames) = (InterfaceId(site.interface.into()), [frame]);
    site.net.with_worker(site.node, site.worker, |pipeline, now, out| {
        let verdicts = pipeline.receive_gso(now, ingress, &mut frames, |_| segment_size, out);
        if let [Some(forward)] = *verdicts {
            let frame = out.frame(forward.interface, Origin::Transit, forward.length as usize);
            frame.unwrap().copy_from_slice(&frames[0][..forward.length as usize]);
        }
    });
}

/// A segment whose numbers are near those that one of the node's own expects.
pub fn answer_tcp(site: &mut Site, mut fields: Fields) {
    let is_tcp = |seen: &SentFrame| {
        seen.packet().next_header() == protocol::TCP && seen.packet().payload().len() >= 20
    };
    let Some(seen) = recent(site, fields.u8(), is_tcp) else { return };
    let theirs = seen.packet().payload();
    let number = |at: usize| u32::from_be_bytes(Fields(&theirs[at..]).array());
    let data = theirs.len().saturating_sub(usize::from(theirs[12] >> 4) * 4) as u32;
    let end = number(4).wrapping_add(data + (theirs[13] & 3).count_ones());
    let flags = fields.u8();
    let mut near = |number: u32| {
        let step = i32::from(fields.u8() as i8);
        number.wrapping_add_signed(step * step * step).to_be_bytes()
    };
    let (sequence, acknowledged) = (near(number(8)), near(end));
    let [high, low, words] = fields.array();
    let rest = [words << 4, flags, high, low, 0, 0, 0, 0];
    let segment = [&theirs[2..4], &theirs[..2], &sequence, &acknowledged, &rest, fields.rest()];
    let (source, destination) = (seen.destination(), seen.source());
    let header = Header { source, destination, protocol: protocol::TCP, hop_limit: 64 };
    feed(site, header.packet(&segment.concat()));
}

/// An ICMPv6 error about a packet that the node sent.
pub fn error(site: &mut Site, mut fields: Fields) {
    let Some(seen) = recent(site, fields.u8(), |_| true) else { return };
    let error =
        icmp::Error { kind: fields.u8(), code: fields.u8(), parameter: fields.u16().into() };
    let (source, destination) = (some_address(&mut fields), seen.source());
    let quoted = seen.packet().bytes();
    let quoted = &quoted[..quoted.len().saturating_sub(fields.u8().into())];
    let header = Header { source, destination, protocol: protocol::ICMP, hop_limit: 64 };
    feed(site, header.packet(&error.emit(quoted)));
}

/// A packet that either node sent, with some bytes changed.
pub fn replay(site: &mut Site, mut fields: Fields) {
    let Some(seen) = site.seen.iter().rev().nth(usize::from(fields.u8() % 32)) else { return };
    let mut packet = seen.packet().bytes().to_vec();
    for [at, byte] in fields.rest().as_chunks().0 {
        packet.get_mut(usize::from(*at)).into_iter().for_each(|it| *it = *byte);
    }
    feed(site, packet);
}

/// Returns one of the frames that the current node sent recently.
fn recent(site: &Site, back: u8, suits: impl Fn(&SentFrame) -> bool) -> Option<SentFrame> {
    let suitable = site.seen.iter().rev().filter(|seen| seen.node == site.node && suits(seen));
    suitable.take(1 + usize::from(back % 8)).last().cloned()
}

fn feed(site: &mut Site, mut packet: Vec<u8>) {
    mend(&mut packet);
    let frame = frame_for(site, &packet);
    site.net.feed_worker(site.node, site.worker, site.interface, vec![frame]);
}

fn mend(packet: &mut [u8]) {
    let Ok(view) = Packet::new(packet) else { return };
    let (source, destination, end) = (view.source(), view.destination(), view.bytes().len());
    if let Some((protocol, at)) =
        extension::upper_layer(view).filter(|_| !extension::is_fragment(view))
    {
        checksum::fill(source, destination, protocol, &mut packet[at..end]);
    }
}

fn frame_for(site: &Site, packet: &[u8]) -> Vec<u8> {
    let source = Ipv6Addr::from(Fields(&packet[ipv6::SOURCE..]).array::<16>());
    let to = site.net.mac(site.node, site.interface);
    Peer::at(source, to).frame(packet)
}
