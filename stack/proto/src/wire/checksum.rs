//! The Internet checksum over the IPv6 pseudo-header (RFC 8200 §8.1).

use std::net::Ipv6Addr;

use super::{
    extension,
    ipv6::{self, protocol},
    u16_at,
};

const TCP_FIELD: usize = 16;

/// Returns the ones' complement sum of `bytes`, not yet folded, in native byte order.
#[inline]
#[allow(unsafe_code)]
fn sum(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() >= WIDE_FROM && is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature that the function is compiled for.
        return unsafe { sum_with_avx2(bytes) };
    }
    sum_of_halves(bytes)
}

/// Fewer bytes than this gain nothing from wider vectors.
#[cfg(target_arch = "x86_64")]
const WIDE_FROM: usize = 128;

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn sum_with_avx2(bytes: &[u8]) -> u64 {
    sum_of_halves(bytes)
}

/// Sums the 32-bit halves of 64-bit words. No carry passes between words, so the compiler
/// vectorizes the loop. The sum of the low halves is the wrapped total minus the sum of the high
/// halves.
#[inline(always)]
fn sum_of_halves(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks::<8>();
    let (mut total, mut high) = (0u64, 0u64);
    for &word in words {
        let word = u64::from_ne_bytes(word);
        (total, high) = (total.wrapping_add(word), high + (word >> 32));
    }
    let (pairs, odd) = rest.as_chunks::<2>();
    let pairs = pairs.iter().copied().chain(odd.first().map(|&byte| [byte, 0]));
    let rest: u64 = pairs.map(|pair| u64::from(u16::from_ne_bytes(pair))).sum();
    total.wrapping_sub(high << 32) + high + rest
}

fn fold(sum: u64) -> u16 {
    let sum = (sum >> 32) + (sum & 0xffff_ffff);
    let sum = (sum >> 16) + (sum & 0xffff);
    let sum = (sum >> 16) + (sum & 0xffff);
    u16::from_be(((sum >> 16) + (sum & 0xffff)) as u16)
}

fn pseudo_header(source: Ipv6Addr, destination: Ipv6Addr, protocol: u8, length: usize) -> u64 {
    let rest = u64::from((length as u32).to_be()) + u64::from(u32::from(protocol).to_be());
    sum(&source.octets()) + sum(&destination.octets()) + rest
}

/// Returns the offset of a protocol's checksum field.
fn field_of(protocol: u8) -> Option<usize> {
    match protocol {
        protocol::TCP => Some(TCP_FIELD),
        protocol::UDP => Some(6),
        protocol::ICMP => Some(2),
        _ => None,
    }
}

/// Writes the checksum for `sum`. In UDP a zero checksum means "none", so 0xffff is written
/// instead.
fn store(message: &mut [u8], protocol: u8, field: usize, sum: u64) {
    let checksum = match !fold(sum) {
        0 if protocol == protocol::UDP => 0xffff,
        checksum => checksum,
    };
    message[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
}

/// Returns the checksum of `bytes` without a pseudo-header, as IPv4 and ICMPv4 use it. It is zero
/// over bytes that include a correct checksum.
pub fn without_pseudo_header(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}

/// Whether the checksum in an upper-layer `message` is right.
pub fn verify(source: Ipv6Addr, destination: Ipv6Addr, protocol: u8, message: &[u8]) -> bool {
    fold(pseudo_header(source, destination, protocol, message.len()) + sum(message)) == 0xffff
}

/// Sets the checksum of an ICMPv6, TCP or UDP `message`, and leaves anything else as it is.
pub fn fill(source: Ipv6Addr, destination: Ipv6Addr, protocol: u8, message: &mut [u8]) {
    let Some(field) = field_of(protocol).filter(|field| field + 2 <= message.len()) else { return };
    message[field..field + 2].fill(0);
    let total = pseudo_header(source, destination, protocol, message.len()) + sum(message);
    store(message, protocol, field, total);
}

/// Prepares a TCP `segment` for checksum offload, by storing the sum of the pseudo-header in its
/// checksum field.
pub fn begin(source: Ipv6Addr, destination: Ipv6Addr, segment: &mut [u8]) {
    let begun = fold(pseudo_header(source, destination, protocol::TCP, segment.len()));
    segment[TCP_FIELD..][..2].copy_from_slice(&begun.to_be_bytes());
}

/// Completes the checksum of one TCP `segment` of a GSO packet. Its header was copied from that
/// packet, which had `whole` bytes and was prepared by [`begin`] (RFC 1624).
pub fn finish_part(segment: &mut [u8], whole: usize) {
    let lengths = [!(whole as u16), segment.len() as u16].map(u16::to_be_bytes);
    store(segment, protocol::TCP, TCP_FIELD, sum(segment) + sum(lengths.as_flattened()));
}

/// Completes a TCP or UDP checksum that the sender left for its NIC to compute.
///
/// Such a checksum holds only the sum of the pseudo-header. A complete checksum that happens to
/// have the same value comes out unchanged.
#[inline]
pub fn finish_offloaded(packet: &mut [u8]) {
    let Ok(view) = ipv6::Packet::new(packet) else { return };
    let Some((protocol @ (protocol::TCP | protocol::UDP), start)) = extension::upper_layer(view)
    else {
        return;
    };
    let end = view.bytes().len();
    let Some(field) = field_of(protocol).filter(|field| start + field + 2 <= end) else { return };
    let unfinished = fold(pseudo_header(view.source(), view.destination(), protocol, end - start));
    if u16_at(packet, start + field) == unfinished && !extension::is_fragment(view) {
        let message = &mut packet[start..end];
        store(message, protocol, field, sum(message));
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    /// RFC 1071, a word at a time.
    fn plain(source: Ipv6Addr, destination: Ipv6Addr, protocol: u8, message: &[u8]) -> u16 {
        let mut all = [source.octets(), destination.octets()].concat();
        all.extend((message.len() as u32).to_be_bytes());
        all.extend([0, 0, 0, protocol]);
        all.extend(message);
        all.push(0);
        let words = all.chunks_exact(2).map(|pair| u32::from(u16_at(pair, 0)));
        words.fold(0, |sum, word| (sum + word) % 0x1_0000 + (sum + word) / 0x1_0000) as u16
    }

    #[test]
    fn every_length_and_alignment_agrees_with_the_plain_sum() {
        let counting: Vec<_> = (0..=u8::MAX).cycle().step_by(7).take(70_000).collect();
        for bytes in [counting, vec![0xff; 70_000]] {
            for length in (0..600).chain([65_535, 69_000]) {
                let message = &bytes[length % 32..][..length];
                let nobody = Ipv6Addr::UNSPECIFIED;
                let header = pseudo_header(nobody, nobody, protocol::UDP, length);
                let sums = [sum(message), sum_of_halves(message)].map(|it| fold(header + it));
                assert_eq!(sums, [plain(nobody, nobody, protocol::UDP, message); 2], "{length}");
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn filled_and_finished_checksums_agree_with_the_plain_sum(
            source: u128,
            destination: u128,
            mut message in prop::collection::vec(any::<u8>(), 20..1500),
        ) {
            let (source, destination) = (source.into(), destination.into());
            fill(source, destination, protocol::TCP, &mut message);
            prop_assert_eq!(plain(source, destination, protocol::TCP, &message), 0xffff);
            prop_assert!(verify(source, destination, protocol::TCP, &message));

            let header = ipv6::Header { source, destination, protocol: protocol::TCP, hop_limit: 1 };
            let finished = header.packet(&message);
            let mut packet = finished.clone();
            let seed = fold(pseudo_header(source, destination, protocol::TCP, message.len()));
            packet[56..58].copy_from_slice(&seed.to_be_bytes());
            finish_offloaded(&mut packet);
            prop_assert_eq!(&packet, &finished);

            message[0] ^= 1;
            prop_assert!(!verify(source, destination, protocol::TCP, &message));
        }
    }
}
