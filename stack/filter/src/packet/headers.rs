//! Finds the headers of a packet by the rules of Linux's `ipv6_find_hdr`.

use std::{num::NonZeroU16, ops::Range};

const HEADER_BYTES: usize = 40;
const HOP_BY_HOP: u8 = 0;
const TCP: u8 = 6;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const TCP_HEADER_BYTES: usize = 20;
const TCP_CHECKSUM: usize = 16;
const MSS_OPTION: u8 = 2;

/// What follows a packet's extension headers.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Transport<'a> {
    /// The protocol, unless the extension headers are truncated or go on in an earlier fragment.
    pub protocol: Option<u8>,
    /// The packet from its transport header on. It is empty in a fragment other than the first.
    pub bytes: &'a [u8],
}

impl<'a> Transport<'a> {
    #[inline]
    pub fn of(packet: &'a [u8]) -> Self {
        match packet.split_first_chunk::<HEADER_BYTES>() {
            Some((header, bytes)) if !is_extension(header[6]) => {
                Self { protocol: Some(header[6]), bytes }
            }
            _ => Self::behind_extensions(packet).unwrap_or_default(),
        }
    }

    #[cold]
    fn behind_extensions(packet: &'a [u8]) -> Option<Self> {
        let (mut protocol, mut bytes) = first_header(packet)?;
        while is_extension(protocol) {
            let header = Extension::parse(protocol, bytes)?;
            // For nftables, an Authentication Header is the transport protocol.
            if protocol == AUTHENTICATION {
                break;
            }
            if header.is_later_fragment {
                let protocol = (!is_extension(header.next)).then_some(header.next);
                return Some(Self { protocol, bytes: &[] });
            }
            (protocol, bytes) = (header.next, header.rest);
        }
        Some(Self { protocol: Some(protocol), bytes })
    }
}

/// What an extension header says about the rest of the packet.
struct Extension<'a> {
    next: u8,
    rest: &'a [u8],
    is_later_fragment: bool,
}

impl<'a> Extension<'a> {
    fn parse(protocol: u8, bytes: &'a [u8]) -> Option<Self> {
        let &[next, units] = bytes.first_chunk()?;
        let mut is_later_fragment = false;
        let length = match protocol {
            FRAGMENT => {
                is_later_fragment = u32::from_be_bytes(*bytes.first_chunk()?) & 0xfff8 != 0;
                8
            }
            AUTHENTICATION => (usize::from(units) + 2) * 4,
            ROUTING if bytes.len() < 4 => return None,
            _ => (usize::from(units) + 1) * 8,
        };
        Some(Self { next, rest: bytes.get(length..).unwrap_or_default(), is_later_fragment })
    }
}

#[inline]
fn is_extension(protocol: u8) -> bool {
    const EXTENSIONS: u64 = 1 << HOP_BY_HOP
        | 1 << ROUTING
        | 1 << FRAGMENT
        | 1 << AUTHENTICATION
        | 1 << DESTINATION_OPTIONS;
    (protocol < 64) & (EXTENSIONS >> (protocol % 64) & 1 != 0)
}

fn first_header(packet: &[u8]) -> Option<(u8, &[u8])> {
    let (header, rest) = packet.split_first_chunk::<HEADER_BYTES>()?;
    Some((header[6], rest))
}

/// Returns the packet from its first header of type `target` on.
pub(super) fn find(packet: &[u8], target: u8) -> Option<&[u8]> {
    let (mut protocol, mut bytes) = first_header(packet)?;
    while is_extension(protocol) {
        let header = Extension::parse(protocol, bytes)?;
        if protocol == target {
            break;
        } else if header.is_later_fragment {
            return None;
        }
        (protocol, bytes) = (header.next, header.rest);
    }
    (protocol == target).then_some(bytes)
}

/// Returns the TCP header with its options, if the packet has the whole of one.
pub(crate) fn tcp_header(transport: Transport<'_>) -> Option<&[u8]> {
    let length = usize::from(transport.bytes.get(12)? >> 4) * 4;
    let is_tcp = transport.protocol == Some(TCP) && length >= TCP_HEADER_BYTES;
    transport.bytes.get(..length).filter(|_| is_tcp)
}

/// Returns the place of the first option of this kind in a TCP header. The end may lie beyond the
/// header. Like Linux's filter, the search goes on after an End of Option List.
pub(crate) fn tcp_option(header: &[u8], kind: u8) -> Option<Range<usize>> {
    let mut start = TCP_HEADER_BYTES;
    loop {
        let &[found, length] = header.get(start..)?.first_chunk()?;
        let end = start + if found <= 1 { 1 } else { usize::from(length.max(1)) };
        if found == kind {
            return Some(start..end);
        }
        start = end;
    }
}

/// Lowers the MSS option of a TCP packet to `mss`. The TCP checksum is adjusted if it is complete,
/// and not if a device has yet to compute it.
pub fn clamp_mss(packet: &mut [u8], mss: NonZeroU16, checksum_is_complete: bool) {
    let transport = Transport::of(packet);
    let Some(header) = tcp_header(transport) else { return };
    let option = tcp_option(header, MSS_OPTION);
    let Some(option) = option.filter(|it| it.len() >= 4 && it.end <= header.len()) else { return };
    let start = packet.len() - transport.bytes.len();
    let (header, at) = (&mut packet[start..], option.start + 2);
    let word = |header: &[u8], at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    let (old, new) = (word(header, at), mss.get());
    if old <= new {
        return;
    }
    header[at..at + 2].copy_from_slice(&new.to_be_bytes());
    if checksum_is_complete {
        // RFC 1624 §3. At an odd offset, the value's bytes count in the other order.
        let aligned = |value: u16| if at % 2 == 0 { value } else { value.swap_bytes() };
        let add = |sum: u16, value: u16| {
            let (sum, carry) = sum.overflowing_add(value);
            sum + u16::from(carry)
        };
        let sum = add(add(!word(header, TCP_CHECKSUM), !aligned(old)), aligned(new));
        header[TCP_CHECKSUM..TCP_CHECKSUM + 2].copy_from_slice(&(!sum).to_be_bytes());
    }
}
