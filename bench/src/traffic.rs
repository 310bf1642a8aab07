//! The frames that the generator sends: UDP in 64 bytes, to many destinations inside a table.

use std::net::Ipv6Addr;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::table::Table;
use crate::veth::{GENERATOR_MAC, ROUTER_IN_MAC};

pub const FRAME_BYTES: usize = 64;
pub const DESTINATIONS: usize = 65_536;
pub const HOP_LIMIT: u8 = 64;
pub const UDP: u8 = 17;

/// Offsets in a frame.
pub const NEXT_HEADER_AT: usize = 20;
pub const HOP_LIMIT_AT: usize = 21;

const SOURCE: Ipv6Addr = Ipv6Addr::new(0xfdff, 0xffff, 0, 0, 0, 0, 0, 1);

/// Frames to send over and over.
#[derive(Clone)]
pub struct Traffic(pub Arc<[[u8; FRAME_BYTES]]>);

impl Traffic {
    /// Each destination is a random address in a random prefix: addresses drawn from the whole
    /// space would nearly all miss.
    pub fn toward(table: &Table) -> Self {
        let mut random = StdRng::seed_from_u64(64);
        let destination = |_| {
            let prefix = table.prefixes[random.random_range(..table.prefixes.len())];
            let host = random.random::<u128>().checked_shr(prefix.length().into()).unwrap_or(0);
            match prefix.length() {
                0 => 0xfd << 120 | host >> 8,
                _ => prefix.address().to_bits() | host,
            }
        };
        Self((0..DESTINATIONS).map(destination).map(|bits| frame(bits.into())).collect())
    }
}

fn frame(destination: Ipv6Addr) -> [u8; FRAME_BYTES] {
    const UDP_BYTES: u8 = FRAME_BYTES as u8 - 54;
    let mut frame = [0; FRAME_BYTES];
    frame[..6].copy_from_slice(&ROUTER_IN_MAC);
    frame[6..12].copy_from_slice(&GENERATOR_MAC);
    frame[12..22].copy_from_slice(&[0x86, 0xdd, 0x60, 0, 0, 0, 0, UDP_BYTES, UDP, HOP_LIMIT]);
    frame[22..38].copy_from_slice(&SOURCE.octets());
    frame[38..54].copy_from_slice(&destination.octets());
    frame[54..60].copy_from_slice(&[0, 9, 0, 9, 0, UDP_BYTES]);
    let words = frame[22..].as_chunks().0.iter().map(|&word| u32::from(u16::from_be_bytes(word)));
    let sum = words.sum::<u32>() + u32::from(UDP + UDP_BYTES);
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
        let destination =
            |frame: &[u8; 64]| Ipv6Addr::from(*frame[38..].first_chunk::<16>().unwrap());
        let all: HashSet<_> = Traffic::toward(&table).0.iter().map(destination).collect();
        assert_eq!(all.len(), DESTINATIONS);
        assert!(all.iter().all(|&to| table.prefixes.iter().any(|prefix| prefix.contains(to))));
    }
}
