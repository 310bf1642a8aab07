//! A capture as a run of IP packets on one link and one clock.

use std::time::Duration;

use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::{Mac, ethernet, ipv6::Packet};

use super::clock::Clock;
use super::file::{Reader, Record, is_cut_off};
use super::report::{CaptureWarning, FrameLog};

const IPV4: u16 = 0x0800;
const VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];

/// A frame that carries IPv6 or IPv4.
pub struct Frame {
    /// Counted from 1, as Wireshark and `tcpdump --number` do.
    pub number: u64,
    /// Since the first frame.
    pub time: Duration,
    /// The MACs, where the capture has them.
    pub from: Option<Mac>,
    pub to: Option<Mac>,
    pub is_ipv4: bool,
    pub packet: Vec<u8>,
}

impl Frame {
    pub fn ipv6(&self) -> Result<Packet<'_>, DropReason> {
        if self.is_ipv4 { Err(DropReason::NotIpv6) } else { Packet::new(&self.packet) }
    }
}

pub struct Capture {
    reader: Option<Reader>,
    pub clock: Clock,
    /// How many frames have been read.
    pub frames: u64,
    /// The interface and VLAN of the first IP packet.
    link: Option<(u32, u16)>,
    /// Why reading ended early, unless the file was merely cut off.
    pub damage: Option<anyhow::Error>,
}

impl Capture {
    pub fn new(reader: Reader) -> Self {
        Self { reader: Some(reader), clock: Clock::default(), frames: 0, link: None, damage: None }
    }

    /// The next IP packet. All other frames are accounted for in `log`.
    pub fn next_frame(&mut self, log: &mut FrameLog) -> Option<Frame> {
        loop {
            match self.reader.as_mut()?.next_record() {
                Ok(Some(record)) => match self.take(&record, log) {
                    Ok(frame) => return Some(frame),
                    Err(why) => log.skip(why),
                },
                Ok(None) => self.reader = None,
                Err(error) => {
                    self.reader = None;
                    match is_cut_off(&error) {
                        true => log.note(self.frames + 1, CaptureWarning::CutOff),
                        false => self.damage = Some(error),
                    }
                }
            }
        }
    }

    fn take(&mut self, record: &Record, log: &mut FrameLog) -> Result<Frame, &'static str> {
        self.frames += 1;
        let number = self.frames;
        if let Some(Err(warning)) = record.stamp.map(|stamp| self.clock.advance(stamp)) {
            log.note(number, warning);
        }
        let mut skip = |warning: CaptureWarning| {
            log.note(number, warning);
            warning.name()
        };
        let is_snapped = record.bytes.len() < record.length as usize;
        let Decapsulated { from, to, link, protocol, packet } = match unwrap(record) {
            Err(CaptureWarning::Snapped) if !is_snapped => return Err(DropReason::Truncated.name()),
            other => other.map_err(&mut skip)?,
        };
        if protocol != IPV4 && protocol != ethernet::IPV6 {
            return Err(DropReason::NotIpv6.name());
        }
        let (time, is_ipv4) = (self.clock.elapsed(), protocol == IPV4);
        let frame = Frame { number, time, from, to, is_ipv4, packet: packet.to_vec() };
        if is_snapped && frame.ipv6().err() == Some(DropReason::Truncated) {
            return Err(skip(CaptureWarning::Snapped));
        }
        if *self.link.get_or_insert(link) != link {
            log.note(number, CaptureWarning::SeveralLinks);
        }
        Ok(frame)
    }
}

struct Decapsulated<'a> {
    from: Option<Mac>,
    to: Option<Mac>,
    link: (u32, u16),
    protocol: u16,
    packet: &'a [u8],
}

/// Takes off the link-layer header and any VLAN tags.
fn unwrap(record: &Record) -> Result<Decapsulated<'_>, CaptureWarning> {
    const ETHERNET: u16 = 1;
    const RAW: u16 = 101;
    const LINUX_SLL: u16 = 113;
    const RAW_IPV4: u16 = 228;
    const RAW_IPV6: u16 = 229;
    const LINUX_SLL2: u16 = 276;

    let bytes = &record.bytes[..];
    let u16_at = |at: usize| match bytes.get(at..) {
        Some(&[high, low, ..]) => Ok(u16::from_be_bytes([high, low])),
        _ => Err(CaptureWarning::Snapped),
    };
    let mac_at = |at: usize| Some(Mac(*bytes.get(at..)?.first_chunk()?));
    let mac_if_six_long = |length_at: usize, at| mac_at(at).filter(|_| bytes[length_at] == 6);
    let mut link = (record.interface, 0);
    let (from, to, mut protocol, mut start) = match record.link_type {
        ETHERNET => (mac_at(6), mac_at(0), u16_at(12)?, ethernet::HEADER),
        LINUX_SLL => (mac_if_six_long(5, 6), None, u16_at(14)?, 16),
        LINUX_SLL2 => {
            link.0 = u32::from(u16_at(4)?) << 16 | u32::from(u16_at(6)?);
            (mac_if_six_long(11, 12), None, u16_at(0)?, 20)
        }
        RAW | RAW_IPV4 | RAW_IPV6 if u16_at(0)? >> 12 == 4 => (None, None, IPV4, 0),
        RAW | RAW_IPV4 | RAW_IPV6 => (None, None, ethernet::IPV6, 0),
        _ => return Err(CaptureWarning::UnknownLinkType),
    };
    while VLAN_TAGS.contains(&protocol) {
        (link.1, protocol, start) = (u16_at(start)? & 0xfff, u16_at(start + 2)?, start + 4);
    }
    Ok(Decapsulated {
        from,
        to,
        link,
        protocol,
        packet: bytes.get(start..).ok_or(CaptureWarning::Snapped)?,
    })
}
