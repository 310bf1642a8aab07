//! Reads records from a pcap or pcapng file, plain or compressed with gzip.

use std::error::Error;
use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use flate2::read::MultiGzDecoder;
use pcap_file::pcap::{PcapReader, PcapTsResolution};

use super::pcapng::PcapNgReader;

pub type Input = Box<dyn Read>;

/// One frame as it is stored in the file.
pub struct Record {
    /// The time since 1970, if the file records it.
    pub stamp: Option<Duration>,
    pub interface: u32,
    pub link_type: u16,
    pub bytes: Vec<u8>,
    /// The frame's length on the wire.
    pub length: u32,
}

/// An open capture file in either format.
pub enum Reader {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader),
}

impl Reader {
    /// Opens a capture. `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        Self::new(match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(path)?),
        })
    }

    pub fn new(input: Input) -> Result<Self> {
        let (mut magic, mut input) = peek(input)?;
        if magic.starts_with(&[0x1f, 0x8b]) {
            (magic, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        let opened = match magic[..] {
            [0xa1, 0xb2, 0xc3, 0xd4] | [0xd4, 0xc3, 0xb2, 0xa1] // microseconds
            | [0xa1, 0xb2, 0x3c, 0x4d] | [0x4d, 0x3c, 0xb2, 0xa1] => {
                PcapReader::new(input).map(Self::Pcap).map_err(anyhow::Error::from)
            }
            [0x0a, 0x0d, 0x0d, 0x0a] => {
                PcapNgReader::new(input).map(Self::PcapNg)
            }
            [] => bail!("it is empty"),
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0xef, 0xbb, 0xbf, _] => bail!(
                "it was saved as text, as `>` does in PowerShell: write it with `tcpdump -w FILE`"
            ),
            [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _]
            | [b'P', b'K', 3, 4] | [4, 0x22, 0x4d, 0x18] => {
                bail!("it is compressed with something other than gzip: unpack it first")
            }
            _ => bail!("it is neither pcap nor pcapng: create a capture with `tcpdump -w FILE`"),
        };
        opened.or_else(|why| match is_cut_off(&why) {
            true => bail!("it ends inside its header"),
            false => bail!("its header is damaged: {}", why.root_cause()),
        })
    }

    /// Returns the next record. Reading cannot continue after an error.
    pub fn next_record(&mut self) -> Result<Option<Record>> {
        match self {
            Self::Pcap(reader) => next_in_pcap(reader),
            Self::PcapNg(reader) => reader.next_record(),
        }
    }
}

/// Returns whether `error` means that the file is truncated.
pub fn is_cut_off(error: &anyhow::Error) -> bool {
    let kind = |cause: &(dyn Error + 'static)| cause.downcast_ref().map(io::Error::kind);
    error.chain().any(|cause| kind(cause) == Some(ErrorKind::UnexpectedEof))
}

/// Returns the first four bytes, and an input that still begins with them.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(input))))
}

/// Reads the raw record, because real files violate the rules for the snap length.
fn next_in_pcap(reader: &mut PcapReader<Input>) -> Result<Option<Record>> {
    let header = reader.header();
    let Some(packet) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    ensure!(packet.orig_len != 0, "a frame has no length");
    let fraction = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
    };
    Ok(Some(Record {
        stamp: Some(Duration::from_secs(packet.ts_sec.into()) + fraction),
        interface: 0,
        // The upper bits announce a frame check sequence, which is ignored like any padding.
        link_type: u32::from(header.datalink) as u16,
        bytes: packet.data.into_owned(),
        length: packet.orig_len,
    }))
}
