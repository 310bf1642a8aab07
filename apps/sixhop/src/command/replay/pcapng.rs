//! Reads the packets of a pcapng file.
//!
//! The pcap-file crate rejects a whole block if any of its options is malformed, such as a comment
//! that is not UTF-8. Real files contain such options, and Wireshark and libpcap read them. This
//! reader therefore interprets only the two options that affect time stamps, and skips all others.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::file::{Input, Record};

const MAX_INTERFACES: usize = 4096;
/// The size of the largest packet or interface block. Other blocks are skipped without buffering.
const MAX_BLOCK_BYTES: usize = 16 << 20;

const SECTION_HEADER: u32 = 0x0a0d_0d0a;
const INTERFACE_DESCRIPTION: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const ENHANCED_PACKET: u32 = 6;

const END_OF_OPTIONS: u16 = 0;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;

/// A pcapng file, positioned between two blocks.
pub struct PcapNgReader {
    input: BufReader<Input>,
    /// The byte order and the interfaces of the current section.
    big_endian: bool,
    interfaces: Vec<Interface>,
}

struct Interface {
    link_type: u16,
    snap_length: u32,
    ticks_per_second: u128,
    /// The seconds to add to each time stamp.
    offset: i64,
}

impl PcapNgReader {
    /// Reads the first section header.
    pub fn new(input: Input) -> Result<Self> {
        let input = BufReader::new(input);
        let mut reader = Self { input, big_endian: false, interfaces: Vec::new() };
        reader.read_block()?;
        Ok(reader)
    }

    /// Returns the next packet, or `None` at the end of the file.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        while !self.input.fill_buf()?.is_empty() {
            let (kind, body) = self.read_block()?;
            let fields = Fields { bytes: &body, big_endian: self.big_endian };
            match kind {
                INTERFACE_DESCRIPTION => {
                    let has_room = self.interfaces.len() < MAX_INTERFACES;
                    ensure!(has_room, "it has over {MAX_INTERFACES} interfaces");
                    self.interfaces.push(Interface::parse(fields)?);
                }
                OBSOLETE_PACKET | SIMPLE_PACKET | ENHANCED_PACKET => {
                    return self.record(kind, fields).map(Some);
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Returns a block's type, and its body if it is a packet or an interface description.
    fn read_block(&mut self) -> Result<(u32, Vec<u8>)> {
        let header: [u8; 8] = self.read_array()?;
        let mut overhead = 12;
        // This type reads the same in both byte orders. The magic number after it sets the order.
        if header[..4] == SECTION_HEADER.to_be_bytes() {
            self.big_endian = match self.read_array()? {
                [0x1a, 0x2b, 0x3c, 0x4d] => true,
                [0x4d, 0x3c, 0x2b, 0x1a] => false,
                _ => bail!("a section header has no byte-order magic"),
            };
            self.interfaces.clear();
            overhead += 4;
        }
        let mut fields = Fields { bytes: &header, big_endian: self.big_endian };
        let (kind, length) = (fields.u32()?, fields.u32()?);
        let size = length.checked_sub(overhead).filter(|_| length.is_multiple_of(4));
        let size = size.with_context(|| format!("a block has the invalid length {length}"))?;

        let (mut body, mut source) = (Vec::new(), self.input.by_ref().take(size.into()));
        if matches!(kind, INTERFACE_DESCRIPTION..=SIMPLE_PACKET | ENHANCED_PACKET) {
            ensure!(size as usize <= MAX_BLOCK_BYTES, "a block is over 16 MiB long");
            source.read_to_end(&mut body)?;
        } else {
            io::copy(&mut source, &mut io::sink())?;
        }
        if source.limit() > 0 {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        let trailer: [u8; 4] = self.read_array()?;
        ensure!(trailer == header[4..], "the two length fields of a block differ");
        Ok((kind, body))
    }

    fn read_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn record(&self, kind: u32, mut fields: Fields) -> Result<Record> {
        let number = match kind {
            SIMPLE_PACKET => 0,
            // The interface is followed by a 16-bit count of drops.
            OBSOLETE_PACKET => (fields.u16()?, fields.u16()?).0.into(),
            _ => fields.u32()?,
        };
        let interface = self.interfaces.get(number as usize);
        let interface = interface.context("a frame is from an interface that is not described")?;
        let (stamp, captured, length) = if kind == SIMPLE_PACKET {
            let length = fields.u32()?;
            let limit = if interface.snap_length == 0 { length } else { interface.snap_length };
            (None, length.min(limit).min(fields.bytes.len() as u32), length)
        } else {
            let ticks = u64::from(fields.u32()?) << 32 | u64::from(fields.u32()?);
            (Some(interface.time_of(ticks)), fields.u32()?, fields.u32()?)
        };
        let bytes = fields.take(captured as usize)?.to_vec();
        Ok(Record { stamp, interface: number, link_type: interface.link_type, bytes, length })
    }
}

impl Interface {
    fn parse(mut fields: Fields) -> Result<Self> {
        let (link_type, _reserved, snap_length) = (fields.u16()?, fields.u16()?, fields.u32()?);
        let mut interface = Self { link_type, snap_length, ticks_per_second: 1_000_000, offset: 0 };
        while let Some((code, mut value)) = fields.next_option() {
            match (code, value.bytes) {
                // The top bit selects a power of two instead of a power of ten.
                (IF_TSRESOL, &[exponent @ 0x80..=0xff, ..]) => {
                    interface.ticks_per_second = 1 << (exponent & 0x7f);
                }
                (IF_TSRESOL, &[exponent, ..]) => {
                    interface.ticks_per_second = 10u128.saturating_pow(exponent.into());
                }
                (IF_TSOFFSET, _) => interface.offset = value.array().map_or(0, i64::from_be_bytes),
                _ => {}
            }
        }
        Ok(interface)
    }

    /// Converts a time stamp to the time since 1970.
    fn time_of(&self, ticks: u64) -> Duration {
        let (ticks, rate) = (u128::from(ticks), self.ticks_per_second);
        let seconds = ((ticks / rate) as u64).saturating_add_signed(self.offset);
        Duration::new(seconds, (ticks % rate * 1_000_000_000 / rate) as u32)
    }
}

/// The unread part of a block's body.
struct Fields<'a> {
    bytes: &'a [u8],
    big_endian: bool,
}

impl<'a> Fields<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..length).context("a block is shorter than its contents")
    }

    /// Returns the next integer's bytes in big-endian order.
    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes: [u8; N] = self.take(N)?.try_into()?;
        if !self.big_endian {
            bytes.reverse();
        }
        Ok(bytes)
    }

    fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Returns the next option's code and value. A malformed option ends the list.
    fn next_option(&mut self) -> Option<(u16, Self)> {
        let (code, length) = (self.u16().ok()?, usize::from(self.u16().ok()?));
        let bytes = &self.take(length.next_multiple_of(4)).ok()?[..length];
        (code != END_OF_OPTIONS).then_some((code, Self { bytes, ..*self }))
    }
}
