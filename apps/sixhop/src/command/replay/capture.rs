//! Presents a capture as a sequence of IP packets on one link and one clock.

use std::time::Duration;

use sixhop_proto::counters::DropReason;
use sixhop_proto::wire::{Mac, ethernet, ipv6::Packet};

use super::clock::Clock;
use super::file::{Reader, Record, is_cut_off};
use super::link_layer::{IPV4, Payload, decapsulate};
use super::report::{CaptureWarning, FrameLog};

/// A frame that carries IPv6 or IPv4.
pub struct Frame {
    /// Counted from 1, as Wireshark and `tcpdump --number` do.
    pub number: u64,
    /// The time since the first frame.
    pub time: Duration,
    /// The MAC addresses, if the capture has them.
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

/// A capture file that is being read.
pub struct Capture {
    reader: Option<Reader>,
    pub clock: Clock,
    /// How many frames have been read.
    pub frames: u64,
    /// The interface and VLAN of the first IP packet.
    link: Option<(u32, u16)>,
    /// The link type of the most recent frame.
    pub link_type: u16,
    /// The error that ended reading early, unless the file was only truncated.
    pub damage: Option<anyhow::Error>,
}

impl Capture {
    pub fn new(reader: Reader) -> Self {
        Self {
            reader: Some(reader),
            clock: Clock::default(),
            frames: 0,
            link: None,
            link_type: 0,
            damage: None,
        }
    }

    /// Returns the next IP packet. All other frames are counted in `log`.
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
        self.link_type = record.link_type;
        let number = self.frames;
        if let Some(Err(warning)) = record.stamp.map(|stamp| self.clock.advance(stamp)) {
            log.note(number, warning);
        }
        let mut skip = |warning: CaptureWarning| {
            log.note(number, warning);
            warning.name()
        };
        let is_snapped = record.bytes.len() < record.length as usize;
        let Payload { from, to, link, ether_type, bytes } = match decapsulate(record) {
            Err(CaptureWarning::Snapped) if !is_snapped => return Err(DropReason::Truncated.name()),
            other => other.map_err(&mut skip)?,
        };
        if ether_type != IPV4 && ether_type != ethernet::IPV6 {
            return Err(DropReason::NotIpv6.name());
        }
        let (time, is_ipv4) = (self.clock.elapsed(), ether_type == IPV4);
        let frame = Frame { number, time, from, to, is_ipv4, packet: bytes.to_vec() };
        if is_snapped && frame.ipv6().err() == Some(DropReason::Truncated) {
            return Err(skip(CaptureWarning::Snapped));
        }
        if *self.link.get_or_insert(link) != link {
            log.note(number, CaptureWarning::SeveralLinks);
        }
        Ok(frame)
    }
}
