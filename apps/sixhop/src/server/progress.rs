//! Reports the progress of `sixhop route load` to the client, as one line per percent.

use std::io::{self, Read, Write};

/// Reads a file, and writes the percentage that has been read to the client.
pub struct ProgressReader<'a, W> {
    file: io::Cursor<&'a [u8]>,
    reported: u64,
    client: W,
}

impl<'a, W> ProgressReader<'a, W> {
    pub fn new(file: &'a [u8], client: W) -> Self {
        Self { file: io::Cursor::new(file), reported: 0, client }
    }
}

impl<W: Write> Read for ProgressReader<'_, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        let percent = 100 * self.file.position() / self.file.get_ref().len().max(1) as u64;
        if std::mem::replace(&mut self.reported, percent) != percent {
            // The load continues even if the client has disconnected.
            _ = self.client.write_all(format!("{percent}\n").as_bytes());
        }
        Ok(count)
    }
}
