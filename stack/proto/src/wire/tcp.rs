//! GSO packets: large TCP packets that stand for several segments, as segmentation offload produces
//! them.

use super::{
    checksum, extension,
    ipv6::{self, Packet, protocol},
    u32_at,
};
use crate::base::DropReason;

/// The length of a header without options.
pub const HEADER: usize = 20;
/// The offset of the Sequence Number field.
pub const SEQUENCE: usize = 4;
/// The offset of the flags.
pub const FLAGS: usize = 13;
/// The flag that ends a stream.
pub const FIN: u8 = 0x01;
/// The flag that opens a connection.
pub const SYN: u8 = 0x02;
const PSH: u8 = 0x08;
/// The flag of every segment after the first.
pub const ACK: u8 = 0x10;
const CWR: u8 = 0x80;

// Together these limits bound the work of segmenting one GSO packet.
const MAX_SEGMENTS: usize = 2048;
const MAX_GSO_HEADERS: usize = 512;

/// A TCP packet that is yet to be segmented, and whose checksum is as [`checksum::begin`] leaves
/// it.
#[derive(Debug, Clone, Copy)]
pub struct GsoPacket<'a> {
    /// The bytes from the start of the IPv6 header to the end of the TCP header.
    headers: &'a [u8],
    /// The offset of the TCP header.
    start: usize,
    payload: &'a [u8],
    segment_size: usize,
}

impl<'a> GsoPacket<'a> {
    /// Checks that `packet` is unfragmented TCP. Each segment gets up to `segment_size` bytes of
    /// data.
    pub fn new(packet: Packet<'a>, segment_size: u16) -> Result<Self, DropReason> {
        let parts = || {
            let (protocol::TCP, start) = extension::upper_layer(packet)? else { return None };
            let length = usize::from(packet.bytes().get(start + 12)? >> 4) * 4;
            let (headers, payload) = packet.bytes().split_at_checked(start + length)?;
            let sound = length >= HEADER
                && headers.len() <= MAX_GSO_HEADERS
                && payload.len() <= MAX_SEGMENTS * usize::from(segment_size)
                && segment_size > 0
                && !extension::is_fragment(packet);
            sound.then_some(Self { headers, start, payload, segment_size: segment_size.into() })
        };
        parts().ok_or(DropReason::BadSegment)
    }

    /// Returns the number of segments.
    pub fn count(&self) -> usize {
        self.payload.len().div_ceil(self.segment_size).max(1)
    }

    fn data(&self, number: usize) -> &'a [u8] {
        self.payload.chunks(self.segment_size).nth(number).unwrap_or_default()
    }

    /// The length of the packet for the segment with this `number`, counted from 0.
    pub fn length(&self, number: usize) -> usize {
        self.headers.len() + self.data(number).len()
    }

    /// Writes the packet for the segment with this `number`, with a complete checksum.
    pub fn write(&self, number: usize, packet: &mut [u8]) {
        let (headers, data) = packet.split_at_mut(self.headers.len());
        headers.copy_from_slice(self.headers);
        data.copy_from_slice(self.data(number));
        ipv6::set_length(packet);
        let segment = &mut packet[self.start..];
        let sequence = u32_at(segment, SEQUENCE).wrapping_add((number * self.segment_size) as u32);
        segment[SEQUENCE..][..4].copy_from_slice(&sequence.to_be_bytes());
        if number > 0 {
            segment[FLAGS] &= !CWR;
        }
        if number + 1 < self.count() {
            segment[FLAGS] &= !(FIN | PSH);
        }
        checksum::finish_part(segment, self.headers.len() - self.start + self.payload.len());
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_segments_carry_the_payload_in_order_with_right_checksums(
            (source, destination, first) in any::<(u128, u128, u32)>(),
            words in 5..16u8,
            payload in prop::collection::vec(any::<u8>(), 0..5000),
            size in 1..2000u16,
        ) {
            let (source, destination) = (source.into(), destination.into());
            let mut header = vec![1; usize::from(words) * 4];
            header[SEQUENCE..][..4].copy_from_slice(&first.to_be_bytes());
            header[12..14].copy_from_slice(&[words << 4, CWR | PSH | FIN]);
            let mut message = [&header[..], &payload].concat();
            checksum::begin(source, destination, &mut message);
            let whole = ipv6::Header { source, destination, protocol: protocol::TCP, hop_limit: 9 };
            let whole = whole.packet(&message);
            let gso = GsoPacket::new(Packet::new(&whole).unwrap(), size).unwrap();

            let mut joined = Vec::new();
            for number in 0..gso.count() {
                let mut packet = vec![0; gso.length(number)];
                gso.write(number, &mut packet);
                let segment = Packet::new(&packet).unwrap().payload();
                prop_assert!(checksum::verify(source, destination, protocol::TCP, segment));
                prop_assert!(segment.len() <= header.len() + usize::from(size));
                prop_assert_eq!(u32_at(segment, SEQUENCE), first.wrapping_add(joined.len() as u32));
                joined.extend_from_slice(&segment[header.len()..]);
                prop_assert_eq!(segment[FLAGS] & CWR != 0, number == 0);
                prop_assert_eq!(segment[FLAGS] & FIN != 0, joined.len() == payload.len());
            }
            prop_assert_eq!(joined, payload);
        }
    }
}
