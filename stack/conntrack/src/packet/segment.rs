//! The fields of a TCP segment.

use bytemuck::Zeroable;

const HEADER: usize = 20;

const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const URG: u8 = 0x20;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const WINDOW_SCALE: u8 = 3;
/// RFC 7323 §2.3.
const LARGEST_SCALE: u8 = 14;

/// What a segment's flags mean for the state of its connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum SegmentKind {
    Syn = 0,
    SynAck,
    Fin,
    Ack,
    Reset,
}

/// A segment with a whole header and a valid combination of flags.
#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub kind: SegmentKind,
    pub sequence: u32,
    /// The sequence number that follows the segment.
    pub end: u32,
    pub ack: Option<u32>,
    pub window: u16,
    /// The Window Scale option of a SYN.
    pub scale: Option<u8>,
}

impl Segment {
    pub fn parse(segment: &[u8]) -> Option<Self> {
        let (header, length) = header(segment)?;
        let flags = header[13];
        let kind = match (flags & (FIN | SYN | RST | ACK), flags & URG != 0) {
            (SYN, _) => SegmentKind::Syn,
            (flags, false) if flags == SYN | ACK => SegmentKind::SynAck,
            (flags, false) if flags & !ACK == RST => SegmentKind::Reset,
            (flags, _) if flags == FIN | ACK => SegmentKind::Fin,
            (ACK, _) => SegmentKind::Ack,
            _ => return None,
        };
        let sequence = number(header, 4);
        let occupied = (segment.len() - length) as u32 + u32::from(flags & (SYN | FIN) != 0);
        Some(Self {
            kind,
            sequence,
            end: sequence.wrapping_add(occupied),
            ack: (flags & ACK != 0).then(|| number(header, 8)),
            window: u16::from_be_bytes([header[14], header[15]]),
            scale: if flags & SYN != 0 { window_scale(&segment[HEADER..length]) } else { None },
        })
    }

    pub fn is_syn(&self) -> bool {
        matches!(self.kind, SegmentKind::Syn | SegmentKind::SynAck)
    }
}

/// Returns the [positions](super::Plain::positions) of a segment of the kind [`SegmentKind::Ack`].
#[inline(always)]
pub fn plain_positions(segment: &[u8]) -> Option<u64> {
    let (header, length) = header(segment)?;
    let end = number(header, 4).wrapping_add((segment.len() - length) as u32);
    (header[13] & (FIN | SYN | RST | ACK) == ACK)
        .then_some(u64::from(number(header, 8)) << 32 | u64::from(end))
}

/// Returns the fixed header, and the length of the header with its options.
#[inline(always)]
fn header(segment: &[u8]) -> Option<(&[u8; HEADER], usize)> {
    let header: &[u8; HEADER] = segment.first_chunk()?;
    let length = usize::from(header[12] >> 4) * 4;
    (HEADER..=segment.len()).contains(&length).then_some((header, length))
}

#[inline(always)]
fn number(header: &[u8; HEADER], at: usize) -> u32 {
    u32::from_be_bytes(header.as_chunks().0[at / 4])
}

fn window_scale(mut options: &[u8]) -> Option<u8> {
    loop {
        options = match *options {
            [NO_OPERATION, ..] => &options[1..],
            [WINDOW_SCALE, 3, scale, ..] => return Some(scale.min(LARGEST_SCALE)),
            [kind, length @ 2..=255, ..] if kind != END_OF_OPTIONS => {
                options.get(length.into()..)?
            }
            _ => return None,
        };
    }
}
