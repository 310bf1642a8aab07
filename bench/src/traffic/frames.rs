//! The frames that the generator sends: UDP to many destinations inside a table.

use std::net::Ipv6Addr;
use std::sync::Arc;

use sixhop_proto::wire::{ethernet, ipv6};

use crate::traffic::rules::Flow;
use crate::traffic::table::Table;
use crate::traffic::{GENERATOR_MAC, ROUTER_IN_MAC, ROUTER_OUT_MAC, SINK_MAC};

/// The length of a small frame, and of the stored first bytes of a longer one.
pub const FRAME_BYTES: usize = 64;
pub const MAX_FRAME_BYTES: usize = 1500;
pub const DESTINATIONS: usize = 65_536;
pub const HOP_LIMIT: u8 = 64;
pub const UDP: u8 = 17;

/// Offsets in a frame.
pub const NEXT_HEADER_AT: usize = 20;
pub const HOP_LIMIT_AT: usize = 21;
/// The offset of the frame's index in its [`Traffic`].
const NUMBER_AT: usize = 62;

const SOURCE: Ipv6Addr = Ipv6Addr::new(0xfdff, 0xffff, 0, 0, 0, 0, 0, 1);

/// The first bytes of each of the frames, which are sent repeatedly.
#[derive(Clone)]
pub struct Traffic(pub Arc<[[u8; FRAME_BYTES]]>);

impl Traffic {
    /// Returns small frames to destinations inside `table`.
    pub fn toward(table: &Table) -> Self {
        Self::to(&table.destinations(DESTINATIONS), Sizes::Small)
    }

    /// Returns [`DESTINATIONS`] frames, addressed to each of `destinations` in turn.
    pub fn to(destinations: &[Ipv6Addr], sizes: Sizes) -> Self {
        let lengths = sizes.lengths().iter().cycle();
        let numbered = (0..=u16::MAX).zip(destinations.iter().cycle().zip(lengths));
        Self(
            numbered
                .map(|(number, (&to, &length))| {
                    let flow = Flow {
                        source: SOURCE,
                        destination: to,
                        source_port: 9,
                        destination_port: 9,
                    };
                    frame(number, flow, length)
                })
                .collect(),
        )
    }

    /// Returns a small frame for each flow. The frames' numbers repeat after [`DESTINATIONS`], so the
    /// flows' destinations must too.
    pub fn of_flows(flows: &[Flow]) -> Self {
        let numbered = (0..=u16::MAX).cycle().zip(flows);
        Self(numbered.map(|(number, &flow)| frame(number, flow, FRAME_BYTES as u16)).collect())
    }

    /// Returns the same frames with another DSCP.
    pub fn with_dscp(&self, dscp: u8) -> Self {
        let mut frames = self.0.to_vec();
        let start = (0x6000 | u16::from(dscp) << 6).to_be_bytes();
        frames.iter_mut().for_each(|it| it[ethernet::HEADER..][..2].copy_from_slice(&start));
        Self(frames.into())
    }

    /// Returns a small frame of the opposite direction, as it arrives on the router's egress link.
    pub fn reply_to(frame: &[u8; FRAME_BYTES]) -> [u8; FRAME_BYTES] {
        let mut reply = *frame;
        reply[..12].copy_from_slice(&[ROUTER_OUT_MAC, SINK_MAC].concat());
        reply[22..54].rotate_left(16);
        reply[54..58].rotate_left(2);
        reply
    }

    #[inline]
    pub fn index_of(start: &[u8; FRAME_BYTES]) -> usize {
        u16::from_be_bytes([start[NUMBER_AT], start[NUMBER_AT + 1]]).into()
    }

    #[inline]
    pub fn length_of(start: &[u8; FRAME_BYTES]) -> usize {
        ethernet::HEADER + ipv6::stated_length(&start[ethernet::HEADER..])
    }

    #[inline]
    pub fn destination_of(start: &[u8; FRAME_BYTES]) -> Ipv6Addr {
        std::array::from_fn::<u8, 16, _>(|at| start[38 + at]).into()
    }

    /// Returns the whole frame that begins with `start`. The rest of `scratch` must be zeros.
    #[inline]
    pub fn whole<'a>(
        start: &'a [u8; FRAME_BYTES],
        scratch: &'a mut [u8; MAX_FRAME_BYTES],
    ) -> &'a [u8] {
        let length = Self::length_of(start);
        if length == FRAME_BYTES {
            return start;
        }
        scratch[..FRAME_BYTES].copy_from_slice(start);
        &scratch[..length]
    }
}

/// The lengths of the frames, without their check sequence.
#[derive(Clone, Copy, PartialEq)]
pub enum Sizes {
    Small,
    /// As long as a small frame with a VLAN tag.
    SmallWithTag,
    /// Seven frames of 64 bytes, four of 576 and one of 1500, as in the simple IMIX.
    Mixed,
    Large,
}

impl Sizes {
    fn lengths(self) -> &'static [u16] {
        match self {
            Self::Small => &[64],
            Self::SmallWithTag => &[68],
            Self::Mixed => &[64, 576, 64, 64, 576, 64, 1500, 64, 576, 64, 64, 576],
            Self::Large => &[MAX_FRAME_BYTES as u16],
        }
    }
}

/// Returns the first bytes of a frame of `length` bytes. The rest of the frame is zeros.
fn frame(number: u16, flow: Flow, length: u16) -> [u8; FRAME_BYTES] {
    let udp_bytes = length - 54;
    let [high, low] = udp_bytes.to_be_bytes();
    let mut frame = [0; FRAME_BYTES];
    frame[..6].copy_from_slice(&ROUTER_IN_MAC);
    frame[6..12].copy_from_slice(&GENERATOR_MAC);
    frame[12..22].copy_from_slice(&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, UDP, HOP_LIMIT]);
    frame[22..38].copy_from_slice(&flow.source.octets());
    frame[38..54].copy_from_slice(&flow.destination.octets());
    let header = [flow.source_port, flow.destination_port, udp_bytes].map(u16::to_be_bytes);
    frame[54..60].copy_from_slice(header.as_flattened());
    frame[NUMBER_AT..].copy_from_slice(&number.to_be_bytes());
    let words = frame[22..].as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let sum = words.sum::<u32>() + u32::from(UDP) + u32::from(udp_bytes);
    frame[60..62].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
    frame
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn destinations_are_distinct_and_inside_the_table() {
        let prefixes = vec!["fd01::/32".parse().unwrap(), "fd02:0:7::/48".parse().unwrap()];
        let table = Table { source: String::new(), prefixes };
        let all: HashSet<_> =
            Traffic::toward(&table).0.iter().map(Traffic::destination_of).collect();
        assert_eq!(all.len(), DESTINATIONS);
        assert!(all.iter().all(|&to| table.prefixes.iter().any(|prefix| prefix.contains(to))));
    }
}
