//! Segments as they arrive and as they leave, on smoltcp's wire format.

use std::net::Ipv6Addr;

pub use smoltcp::wire::{TcpControl as Control, TcpTimestampRepr as Timestamp};
use smoltcp::{
    phy::ChecksumCapabilities,
    wire::{IPV6_HEADER_LEN, TCP_HEADER_LEN, TcpOption, TcpPacket, TcpRepr, TcpSeqNumber},
};

/// The bytes of a packet that precede the TCP options.
pub const FIXED_HEADERS: u16 = (IPV6_HEADER_LEN + TCP_HEADER_LEN) as u16;
/// The MTU that every IPv6 path has (RFC 8200 §5).
pub const MIN_MTU: u16 = 1280;

/// The ECN field of an IP header (RFC 3168 §5).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ecn {
    /// Not ECN-capable.
    NotEct = 0b00,
    /// ECN-capable: ECT(0) when sent, either codepoint when received.
    Ect = 0b10,
    /// Congestion Experienced.
    Ce = 0b11,
}

impl Ecn {
    /// Extracts the field from a Traffic Class.
    pub fn from_traffic_class(class: u8) -> Self {
        match class & 0b11 {
            0b00 => Self::NotEct,
            0b11 => Self::Ce,
            _ => Self::Ect,
        }
    }
}

/// A TCP header with its options, apart from the ports and the checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Which of SYN, FIN, RST and PSH is set.
    pub control: Control,
    /// SEG.SEQ.
    pub sequence: u32,
    /// SEG.ACK, if the ACK flag is set.
    pub ack: Option<u32>,
    /// The Window field, before scaling.
    pub window: u16,
    /// The ECN-Echo flag.
    pub ece: bool,
    /// The Congestion Window Reduced flag.
    pub cwr: bool,
    /// The Maximum Segment Size option.
    pub mss: Option<u16>,
    /// The Window Scale option.
    pub window_scale: Option<u8>,
    /// The SACK-Permitted option.
    pub sack_permitted: bool,
    /// The left and right edges of the SACK blocks.
    pub sack: [Option<(u32, u32)>; 3],
    /// The Timestamps option.
    pub timestamp: Option<Timestamp>,
}

impl Header {
    /// Creates a header with no acknowledgment, window or options.
    pub fn new(control: Control, sequence: u32) -> Self {
        Self {
            control,
            sequence,
            ack: None,
            window: 0,
            ece: false,
            cwr: false,
            mss: None,
            window_scale: None,
            sack_permitted: false,
            sack: [None; 3],
            timestamp: None,
        }
    }

    /// Whether this is a SYN without an acknowledgment, which asks for a new connection.
    pub fn is_connection_request(&self) -> bool {
        self.control == Control::Syn && self.ack.is_none()
    }

    fn options(&self) -> impl Iterator<Item = TcpOption<'static>> {
        let timestamp = |Timestamp { tsval, tsecr }| TcpOption::TimeStamp { tsval, tsecr };
        let options = [
            self.mss.map(TcpOption::MaxSegmentSize),
            self.sack_permitted.then_some(TcpOption::SackPermitted),
            self.timestamp.map(timestamp),
            self.window_scale.map(TcpOption::WindowScale),
            self.sack[0].map(|_| TcpOption::SackRange(self.sack)),
        ];
        options.into_iter().flatten()
    }

    /// Returns the header's length on the wire.
    pub fn length(&self) -> usize {
        let options = self.options().map(|option| option.buffer_len().next_multiple_of(4));
        TCP_HEADER_LEN + options.sum::<usize>()
    }

    fn write(&self, (source, destination): (u16, u16), bytes: &mut [u8]) {
        let mut packet = TcpPacket::new_unchecked(bytes);
        packet.set_src_port(source);
        packet.set_dst_port(destination);
        packet.set_seq_number(TcpSeqNumber(self.sequence as i32));
        packet.set_ack_number(TcpSeqNumber(self.ack.unwrap_or(0) as i32));
        packet.clear_flags();
        packet.set_header_len(self.length() as u8);
        packet.set_syn(self.control == Control::Syn);
        packet.set_fin(self.control == Control::Fin);
        packet.set_rst(self.control == Control::Rst);
        packet.set_psh(self.control == Control::Psh);
        packet.set_ack(self.ack.is_some());
        packet.set_ece(self.ece);
        packet.set_cwr(self.cwr);
        packet.set_window_len(self.window);
        packet.set_checksum(0);
        packet.set_urgent_at(0);
        let mut rest = packet.options_mut();
        for option in self.options() {
            // Peers' header prediction expects leading padding (RFC 7323 appendix A).
            for _ in option.buffer_len()..option.buffer_len().next_multiple_of(4) {
                rest = TcpOption::NoOperation.emit(rest);
            }
            rest = option.emit(rest);
        }
    }
}

/// The error for bytes that are not a TCP segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Malformed;

/// A segment that has arrived.
#[derive(Debug, Clone, Copy)]
pub struct Segment<'a> {
    /// The source port and the destination port.
    pub ports: (u16, u16),
    /// The rest of the header.
    pub header: Header,
    /// The data.
    pub payload: &'a [u8],
    /// The ECN field of the packet that carried the segment.
    pub ecn: Ecn,
}

impl<'a> Segment<'a> {
    /// Parses `bytes`. The caller verifies the checksum.
    pub fn parse(bytes: &'a [u8], ecn: Ecn) -> Result<Self, Malformed> {
        let packet = TcpPacket::new_checked(bytes).map_err(|_| Malformed)?;
        let unused = Ipv6Addr::UNSPECIFIED.into();
        let parsed = TcpRepr::parse(&packet, &unused, &unused, &ChecksumCapabilities::ignored())
            .map_err(|_| Malformed)?;
        let header = Header {
            control: parsed.control,
            sequence: parsed.seq_number.0 as u32,
            ack: parsed.ack_number.map(|ack| ack.0 as u32),
            window: parsed.window_len,
            ece: packet.ece(),
            cwr: packet.cwr(),
            mss: parsed.max_seg_size,
            window_scale: parsed.window_scale,
            sack_permitted: parsed.sack_permitted,
            sack: parsed.sack_ranges,
            timestamp: parsed.timestamp,
        };
        Ok(Self { ports: (parsed.src_port, parsed.dst_port), header, payload: parsed.payload, ecn })
    }

    /// Returns SEG.LEN, which counts a SYN or a FIN.
    pub fn length(&self) -> u64 {
        (self.payload.len() + self.header.control.len()) as u64
    }

    /// Returns the reset that answers this segment if no connection takes it
    /// (RFC 9293 §3.10.7.1). A reset is never answered.
    pub fn reset(&self) -> Option<Header> {
        let Header { control, sequence, ack, .. } = self.header;
        (control != Control::Rst).then(|| Header {
            ack: ack.is_none().then(|| sequence.wrapping_add(self.length() as u32)),
            ..Header::new(Control::Rst, ack.unwrap_or(0))
        })
    }
}

/// A segment to send. If its payload exceeds `segment_size`, it is a GSO packet, which the caller
/// or the device must segment.
#[derive(Debug, Clone, Copy)]
pub struct Transmit<'a> {
    /// The header.
    pub header: Header,
    /// The data, in two parts because the send buffer is a ring.
    pub payload: [&'a [u8]; 2],
    /// The most data that one segment on the wire may carry.
    pub segment_size: u16,
    /// The ECN field for the IP header.
    pub ecn: Ecn,
}

impl From<Header> for Transmit<'_> {
    fn from(header: Header) -> Self {
        Self { header, payload: [&[]; 2], segment_size: MIN_MTU - FIXED_HEADERS, ecn: Ecn::NotEct }
    }
}

impl Transmit<'_> {
    /// Returns the length of the header and the data.
    pub fn length(&self) -> usize {
        self.header.length() + self.payload[0].len() + self.payload[1].len()
    }

    /// Fills `bytes`, which must be [`Self::length`] long. `ports` are the source and the
    /// destination. The checksum is left zero.
    pub fn write(&self, ports: (u16, u16), bytes: &mut [u8]) {
        let (header, data) = bytes.split_at_mut(self.header.length());
        self.header.write(ports, header);
        let (first, second) = data.split_at_mut(self.payload[0].len());
        first.copy_from_slice(self.payload[0]);
        second.copy_from_slice(self.payload[1]);
    }
}
