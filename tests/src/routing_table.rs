//! A large routing table for tests.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::Result;
use flate2::read::GzDecoder;
use sixhop::Prefix;
use sixhop_netns::report_skipped;

/// Returns the prefixes of the real Internet table in `../shared/data`. If that is missing, reports
/// it and returns 60,000 generated prefixes, so that the test still checks a large table.
pub fn full_table() -> Result<Vec<Prefix>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/routes/table.txt.gz");
    let Ok(file) = File::open(&path) else {
        report_skipped(
            "the real table is not in ../shared/data/routes, so a generated one is used",
        );
        let prefix = |n: u16| format!("fd01:{:x}:{:x}::/48", n / 8, n % 8 * 77).parse();
        return Ok((0..60_000).map(prefix).collect::<Result<_, _>>()?);
    };
    let text = io::read_to_string(GzDecoder::new(file))?;
    Ok(text.lines().map(str::parse).collect::<Result<_, _>>()?)
}
