//! The virtio-net header, which describes the checksum and segmentation work left for a frame.

use crate::{ETHERNET_HEADER, Frame, VLAN_TAG};

pub(super) const LENGTH: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const SEGMENT_NOTHING: u8 = 0;
const SEGMENT_TCP_OVER_IPV6: u8 = 4;

const IPV6_HEADER: usize = 40;
const TCP_DATA_OFFSET: usize = 12;
const TCP_CHECKSUM: usize = 16;

/// The flags and the GSO type, then four 16-bit words in native byte order: the length of the
/// headers, the segment size, the start of the checksummed data, and the checksum's offset in it.
pub(super) type Header = [u8; LENGTH];

/// Returns the header with which to write `frame`.
pub(super) fn header_for(frame: &Frame) -> Header {
    let mut header = [0; LENGTH];
    let size = usize::from(frame.segment_size());
    let tcp_start = ETHERNET_HEADER + frame.vlan_tag().map_or(0, |_| VLAN_TAG) + IPV6_HEADER;
    if let Some(words) = frame.get(tcp_start + TCP_DATA_OFFSET).filter(|_| size != 0) {
        let headers = tcp_start + usize::from(words >> 4) * 4;
        let (kind, size) = match frame.len() > headers + size {
            true => (SEGMENT_TCP_OVER_IPV6, size),
            false => (SEGMENT_NOTHING, 0),
        };
        let words = [headers, size, tcp_start, TCP_CHECKSUM].map(|it| (it as u16).to_ne_bytes());
        header[..2].copy_from_slice(&[NEEDS_CHECKSUM, kind]);
        header[2..].copy_from_slice(words.as_flattened());
    }
    header
}

/// Marks a frame that was read with `header` as a GSO packet, or completes its checksum.
pub(super) fn apply(header: &Header, frame: &mut Frame) {
    let word = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
    if header[1] == SEGMENT_TCP_OVER_IPV6 {
        frame.set_segment_size(word(4));
    } else if header[0] & NEEDS_CHECKSUM != 0
        && let Some(covered) = frame.get_mut(usize::from(word(6))..)
    {
        let checksum = checksum(covered);
        if let Some(field) = covered.get_mut(word(8).into()..).and_then(|it| it.first_chunk_mut()) {
            *field = checksum.to_ne_bytes();
        }
    }
}

/// The Internet checksum (RFC 1071) in native byte order. It is never zero, which UDP reserves.
fn checksum(bytes: &[u8]) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let last = rest.first().map(|&byte| [byte, 0]);
    // The largest frame has too few words for this to overflow.
    let word = |word: &[u8; 2]| u32::from(u16::from_ne_bytes(*word));
    let sum = words.iter().map(word).sum::<u32>() + last.as_ref().map_or(0, word);
    !((sum % 0xffff) as u16)
}
