//! Streaming readers that decompress a file and convert it to UTF-8. The first bytes identify the
//! format.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

const BUFFER: usize = 64 << 10;

/// The maximum compression ratio. Route files reach about 100, and gzip cannot exceed about 1000.
const MAX_EXPANSION: u64 = 500;
/// Up to this decompressed size, any compression ratio is accepted.
const ALWAYS_UNPACKED: u64 = 16 << 20;

const GZIP: &[u8] = b"\x1f\x8b";
const UTF32: &str = "the file is in UTF-32: save it as UTF-8";
const REFUSED: [(&[u8], &str); 6] = [
    (b"\xfd7zX", "the file is packed with xz: unpack it, or pack it with gzip"),
    (b"\x28\xb5\x2f\xfd", "the file is packed with zstd: unpack it, or pack it with gzip"),
    (b"BZh", "the file is packed with bzip2: unpack it, or pack it with gzip"),
    (b"PK\x03\x04", "the file is a zip archive: unpack it, or pack it with gzip"),
    (b"\xff\xfe\0\0", UTF32),
    (b"\0\0\xfe\xff", UTF32),
];

/// Returns a reader of `file` as UTF-8. The file may have `limit` bytes, both before and after
/// decompression.
pub fn to_utf8<'a>(file: impl Read + 'a, limit: u64) -> io::Result<Box<dyn BufRead + 'a>> {
    let (head, file) = peek(Limited::new(file, limit))?;
    let unpacked: Box<dyn Read> = if head.starts_with(GZIP) {
        let gunzip = Gunzip { decoder: MultiGzDecoder::new(Limited::new(file, limit)), total: 0 };
        Box::new(Limited::new(gunzip, limit))
    } else {
        Box::new(file)
    };
    let (head, unpacked) = peek(unpacked)?;
    if let Some((_, problem)) = REFUSED.iter().find(|(start, _)| head.starts_with(start)) {
        return Err(io::Error::other(*problem));
    }
    let bytes = BufReader::with_capacity(BUFFER, unpacked);
    // Every supported file begins with an ASCII character or a byte order mark.
    Ok(match head[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => Box::new(bytes),
    })
}

/// Returns the first bytes of `input`, and a reader of all of it.
fn peek(mut input: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(4).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

/// A reader that fails once it has read more than `limit` bytes.
pub struct Limited<R> {
    input: R,
    limit: u64,
    total: u64,
}

impl<R> Limited<R> {
    pub fn new(input: R, limit: u64) -> Self {
        Self { input, limit, total: 0 }
    }
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.total += count as u64;
        if self.total <= self.limit {
            return Ok(count);
        }
        let limit = match self.limit {
            ..0x10_0000 => format!("{} KiB", self.limit >> 10),
            _ => format!("{} MiB", self.limit >> 20),
        };
        Err(io::Error::other(format!("the file holds more than the limit of {limit}")))
    }
}

struct Gunzip<R> {
    decoder: MultiGzDecoder<Limited<R>>,
    total: u64,
}

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput | ErrorKind::InvalidData | ErrorKind::UnexpectedEof => {
                io::Error::other(format!("the gzip data is damaged or cut short ({error})"))
            }
            _ => error,
        })?;
        self.total += count as u64;
        if self.total > ALWAYS_UNPACKED.max(self.decoder.get_ref().total * MAX_EXPANSION) {
            return Err(io::Error::other(format!(
                "the gzip data unpacks to more than {MAX_EXPANSION} times its size: \
                 if that is right, unpack it first"
            )));
        }
        Ok(count)
    }
}

fn from_utf16<'a>(bytes: impl BufRead + 'a, unit: fn([u8; 2]) -> u16) -> Box<dyn BufRead + 'a> {
    Box::new(BufReader::with_capacity(BUFFER, Utf16 { bytes, unit }))
}

struct Utf16<R> {
    bytes: R,
    unit: fn([u8; 2]) -> u16,
}

impl<R: BufRead> Utf16<R> {
    fn next_unit(&mut self) -> io::Result<Option<u16>> {
        let mut bytes = self.bytes.by_ref().bytes();
        match (bytes.next().transpose()?, bytes.next().transpose()?) {
            (Some(first), Some(second)) => Ok(Some((self.unit)([first, second]))),
            (Some(_), None) => Err(io::Error::other("the UTF-16 text is cut short")),
            (None, _) => Ok(None),
        }
    }
}

impl<R: BufRead> Read for Utf16<R> {
    /// Only `BufReader` calls this, with the whole of its buffer.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const MOST_FOR_TWO_UNITS: usize = 6;
        let mut filled = 0;
        while buffer.len() - filled >= MOST_FOR_TWO_UNITS {
            let Some(first) = self.next_unit()? else { break };
            let is_half = (0xd800..0xdc00).contains(&first);
            let second = if is_half { self.next_unit()? } else { None };
            for character in char::decode_utf16([first].into_iter().chain(second)) {
                let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
                filled += character.encode_utf8(&mut buffer[filled..]).len();
            }
        }
        Ok(filled)
    }
}
