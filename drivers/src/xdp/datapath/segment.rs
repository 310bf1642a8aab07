//! Splits a TCP or UDP packet that GRO or a hypervisor has merged into the packets that were sent.

use crate::ETHERNET_HEADER;

const IPV6_HEADER: usize = 40;
const PAYLOAD_LENGTH: usize = ETHERNET_HEADER + 4;
const NEXT_HEADER: usize = ETHERNET_HEADER + 6;
const ADDRESSES: usize = ETHERNET_HEADER + 8;
const TRANSPORT: usize = ETHERNET_HEADER + IPV6_HEADER;

const TCP: u8 = 6;
const UDP: u8 = 17;
const FIN: u8 = 0x01;
const PSH: u8 = 0x08;
const CWR: u8 = 0x80;

/// The virtio-net header, in which a packet socket describes the frame that follows it.
pub(super) type OffloadHeader = [u8; 10];

/// An untagged frame, viewed as the one or more frames that it stands for.
pub(super) struct Segments<'a> {
    /// The headers that each segment repeats. Empty if the frame was not merged.
    headers: &'a [u8],
    payload: &'a [u8],
    segment_size: usize,
}

impl<'a> Segments<'a> {
    /// Returns `None` for a merged frame that is not TCP or UDP directly after the IPv6 header.
    pub fn new(offload: &OffloadHeader, frame: &'a [u8]) -> Option<Self> {
        const GSO_NONE: u8 = 0;
        const GSO_TCP_OVER_IPV6: u8 = 4;
        const GSO_UDP: u8 = 5;
        const GSO_ECN: u8 = 0x80;
        const NEEDS_CHECKSUM: u8 = 1;
        let word = |at: usize| usize::from(u16::from_ne_bytes([offload[at], offload[at + 1]]));
        let transport_header =
            match (offload[1] & !GSO_ECN, *frame.get(NEXT_HEADER).unwrap_or(&0)) {
                (GSO_NONE, _) => {
                    return Some(Self {
                        headers: &[],
                        payload: frame,
                        segment_size: frame.len().max(1),
                    });
                }
                (GSO_TCP_OVER_IPV6, TCP) => Some(usize::from(frame.get(TRANSPORT + 12)? >> 4) * 4)
                    .filter(|&len| len >= 20)?,
                (GSO_UDP, UDP) => 8,
                _ => return None,
            };
        // In a tunnel, the offload header describes an inner transport header.
        let is_tunnel = offload[0] & NEEDS_CHECKSUM != 0 && word(6) != TRANSPORT;
        let (headers, payload) = frame.split_at_checked(TRANSPORT + transport_header)?;
        (word(4) > 0 && !is_tunnel).then_some(Self { headers, payload, segment_size: word(4) })
    }

    pub fn count(&self) -> usize {
        self.payload.len().div_ceil(self.segment_size).max(1)
    }

    /// Returns the length of segment `index`, with its headers.
    pub fn len(&self, index: usize) -> usize {
        self.headers.len() + self.data(index).len()
    }

    fn data(&self, index: usize) -> &'a [u8] {
        self.payload.chunks(self.segment_size).nth(index).unwrap_or_default()
    }

    /// Writes segment `index` to a buffer of its length. The checksum of a segment of a merged frame
    /// is left unfinished: it holds the sum of the pseudo-header.
    pub fn write(&self, index: usize, to: &mut [u8]) {
        let (headers, data) = to.split_at_mut(self.headers.len());
        data.copy_from_slice(self.data(index));
        if headers.is_empty() {
            return;
        }
        headers.copy_from_slice(self.headers);
        let (ip, transport) = headers.split_at_mut(TRANSPORT);
        let length = (transport.len() + data.len()) as u16;
        ip[PAYLOAD_LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
        let checksum_at = if ip[NEXT_HEADER] == TCP {
            let sequence: &mut [u8; 4] = transport[4..].first_chunk_mut().expect("a TCP header");
            let offset = (index * self.segment_size) as u32;
            *sequence = u32::from_be_bytes(*sequence).wrapping_add(offset).to_be_bytes();
            // CWR belongs to the first segment (RFC 3168 §6.1.2), and FIN and PSH to the last.
            transport[13] &= if index == 0 { !0 } else { !CWR };
            transport[13] &= if index + 1 == self.count() { !0 } else { !(FIN | PSH) };
            16
        } else {
            transport[4..6].copy_from_slice(&length.to_be_bytes());
            6
        };
        // RFC 8200 §8.1.
        let addresses = ip[ADDRESSES..].as_chunks().0.iter().map(|word| u16::from_be_bytes(*word));
        let sum = addresses.chain([length, ip[NEXT_HEADER].into()]).fold(0u16, |sum, word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        transport[checksum_at..][..2].copy_from_slice(&sum.to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    fn offload(kind: u8, segment_size: u16, checksum_start: u16) -> OffloadHeader {
        let words = [0, segment_size, checksum_start, 16].map(u16::to_ne_bytes);
        [&[1, kind], words.as_flattened()].concat().try_into().unwrap()
    }

    fn split(offload: &OffloadHeader, frame: &[u8]) -> Option<Vec<Vec<u8>>> {
        let segments = Segments::new(offload, frame)?;
        let write = |index| {
            let mut segment = vec![0; segments.len(index)];
            segments.write(index, &mut segment);
            segment
        };
        Some((0..segments.count()).map(write).collect())
    }

    fn tcp(sequence: u32, flags: u8, data: &[u8]) -> Vec<u8> {
        let mut frame = [&[0; TRANSPORT + 20], data].concat();
        let length = 20 + data.len() as u16;
        frame[PAYLOAD_LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
        (frame[NEXT_HEADER], frame[TRANSPORT - 1]) = (TCP, 1);
        frame[TRANSPORT + 4..][..4].copy_from_slice(&sequence.to_be_bytes());
        frame[TRANSPORT + 12..][..2].copy_from_slice(&[5 << 4, flags]);
        frame[TRANSPORT + 16..][..2].copy_from_slice(&(1 + length + 6).to_be_bytes());
        frame
    }

    #[test]
    fn merged_tcp_becomes_the_segments_that_were_sent() {
        const ACK: u8 = 0x10;
        let merged = tcp(u32::MAX - 4, CWR | ACK | PSH | FIN, b"abcdefghij");
        let sent = vec![
            tcp(u32::MAX - 4, CWR | ACK, b"abcd"),
            tcp(u32::MAX, ACK, b"efgh"),
            tcp(3, ACK | PSH | FIN, b"ij"),
        ];
        assert_eq!(split(&offload(4, 4, TRANSPORT as u16), &merged), Some(sent));
    }

    #[test]
    fn a_merged_tunnel_packet_is_refused() {
        let mut merged = tcp(0, 0, &[0; 200]);
        merged[NEXT_HEADER] = UDP;
        assert!(split(&offload(5, 50, TRANSPORT as u16), &merged).is_some());
        assert!(split(&offload(5, 50, 124), &merged).is_none());
        assert!(split(&offload(4, 50, 124), &merged).is_none());
    }

    #[test]
    fn no_frame_or_offload_header_causes_a_panic() {
        let (mut random, mut merged) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..20_000 {
            let mut frame =
                Vec::from_iter((0..random.random_range(0..150)).map(|_| random.random()));
            frame
                .get_mut(NEXT_HEADER)
                .into_iter()
                .for_each(|it| *it = [TCP, UDP][*it as usize % 2]);
            let offload = offload(random.random_range(0..7), random.random_range(0..40), 54);
            merged += usize::from(split(&offload, &frame).is_some_and(|all| all.len() > 1));
        }
        assert!(merged > 100);
    }
}
