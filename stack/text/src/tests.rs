use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::*;

const TEXT: &str = "one # é 🌍\n\nthree\n";

fn read_saved(bytes: &[u8], limit: u64) -> Result<String, String> {
    read(bytes, "file", limit).map_err(|error| error.to_string())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn encodings(text: &str) -> [Vec<u8>; 3] {
    let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

#[test]
fn every_encoding_yields_the_same_text() {
    for mark in ["", "\u{feff}"] {
        for end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", TEXT.replace('\n', end));
            for bytes in [encodings(&text), encodings(text.trim_end())].concat() {
                assert_eq!(read_saved(&bytes, 1000).as_deref(), Ok(TEXT), "{bytes:?}");
                assert_eq!(read_saved(&gzip(&bytes), 1000).as_deref(), Ok(TEXT), "{bytes:?}");
            }
        }
    }
}

#[test]
fn characters_and_line_ends_may_straddle_buffers() {
    // The length is odd, so that over many buffers every position in the line falls on a boundary.
    let text = "a🌍\r\n".repeat(100_000);
    for bytes in encodings(&text) {
        assert!(read_saved(&bytes, 1 << 20) == Ok(text.replace('\r', "")));
    }
}

#[test]
fn joined_files_read_as_one() {
    let joined = gzip("\u{feff}line\n".as_bytes()).repeat(2);
    assert_eq!(read_saved(&joined, 1000).as_deref(), Ok("line\nline\n"));
    assert_eq!(read_saved(b"", 1000).as_deref(), Ok(""));
}

#[test]
fn bytes_of_another_code_page_are_replaced() {
    assert_eq!(read_saved(b"# caf\xe9\nx", 1000).as_deref(), Ok("# caf\u{fffd}\nx\n"));
}

#[test]
fn an_unreadable_file_is_refused_with_the_cause() {
    let packed = gzip(TEXT.as_bytes());
    let bomb = gzip(&[[b'#'; 65_535].as_slice(), b"\n"].concat().repeat(16));
    let cases: [(&[u8], u64, &str); 9] = [
        (&packed[..packed.len() - 3], 1000, "damaged or cut short"),
        (b"\x28\xb5\x2f\xfd....", 1000, "zstd"),
        (b"\xff\xfe\0\0a\0\0\0", 1000, "UTF-32"),
        (b"\xff\xfea\0b", 1000, "cut short"),
        (b"text\n\x7fELF\0\0", 1000, ":2: this is not text"),
        (&[b'\n'; 2049], 2048, "limit of 2 KiB"),
        (&gzip(&[b'\n'; 2049]), 2048, "limit of 2 KiB"),
        (&vec![b'x'; 2 << 20], 1 << 30, ":1: the line is longer"),
        (&bomb.repeat(1000), 1 << 30, "times its size"),
    ];
    for (bytes, limit, cause) in cases {
        let error = read_saved(bytes, limit).map(|text| text.len()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn messages_hold_no_control_characters() {
    let error = InputError::at("a\nb", 3, "\x1b[2J");
    assert_eq!(error.to_string(), r"a\nb:3: \u{1b}[2J");
}
