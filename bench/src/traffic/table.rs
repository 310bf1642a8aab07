//! The routing table of a subject, read from a file or generated to resemble the Internet's.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::Ipv6Addr;
use std::path::Path;
use std::str::SplitWhitespace;

use anyhow::{Context, Result, bail, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sixhop_proto::wire::Prefix;

use super::gateway;

/// Enough for forty times the Internet's table, as a list of prefixes.
const MAX_BYTES: u64 = 256 << 20;

/// How many prefixes of each length the Internet's table had in 2026, rounded.
#[rustfmt::skip]
const SHAPE: [(u8, usize); 24] = [
    (20, 20), (24, 50), (28, 200), (29, 5400), (30, 800), (31, 350), (32, 26_700), (33, 5400),
    (34, 5200), (35, 1800), (36, 9400), (37, 1200), (38, 2700), (39, 1800), (40, 23_100),
    (41, 1700), (42, 2900), (43, 1500), (44, 24_900), (45, 4500), (46, 5600), (47, 8900),
    (48, 111_900), (16, 1),
];

/// A sorted list of distinct prefixes.
#[derive(Clone, Debug)]
pub struct Table {
    /// Where the prefixes came from, for the report.
    pub source: String,
    pub prefixes: Vec<Prefix>,
}

impl Table {
    pub fn default_route() -> Self {
        Self { source: "::/0".into(), prefixes: vec![Prefix::DEFAULT] }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let source = path.display().to_string().escape_debug().to_string();
        Ok(Self { prefixes: read_with(path, parse)?, source })
    }

    /// Returns `count` random addresses, each in a random prefix. Addresses drawn from the whole
    /// address space would nearly all miss.
    pub fn destinations(&self, count: usize) -> Vec<Ipv6Addr> {
        let mut random = StdRng::seed_from_u64(64);
        let destination = |_| {
            let prefix = self.prefixes[random.random_range(..self.prefixes.len())];
            let host = random.random::<u128>().checked_shr(prefix.length().into()).unwrap_or(0);
            Ipv6Addr::from_bits(match prefix.length() {
                0 => 0xfd << 120 | host >> 8,
                _ => prefix.address().to_bits() | host,
            })
        };
        (0..count).map(destination).collect()
    }

    /// Returns `copies` copies of the table, each moved within the same /8 with its structure kept.
    /// The few prefixes that coincide count once.
    pub fn times(&self, copies: u32) -> Self {
        let copy = |number: u32| {
            let shift = u128::from(number.wrapping_mul(0x9e37_79b9) >> 8) << 96;
            self.prefixes
                .iter()
                .filter_map(move |it| prefix(it.address().to_bits() ^ shift, it.length()))
        };
        let mut prefixes: Vec<_> = (0..copies).flat_map(copy).collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        Self { source: format!("{copies} times {}", self.source), prefixes }
    }

    /// Returns this table with more prefixes.
    pub fn with(&self, more: impl IntoIterator<Item = Prefix>) -> Self {
        let prefixes = BTreeSet::from_iter(self.prefixes.iter().copied().chain(more));
        Self { source: self.source.clone(), prefixes: Vec::from_iter(prefixes) }
    }

    /// Returns this table with 1% more prefixes, of 49 to 128 bits, each inside one of its own.
    pub fn with_long_prefixes(&self) -> Self {
        let addresses = self.destinations(self.prefixes.len().div_ceil(100));
        let lengths = (49..=128).cycle();
        self.with(addresses.into_iter().zip(lengths).filter_map(|(it, n)| prefix(it.into(), n)))
    }

    /// Returns about `count` random prefixes of `length` bits, whose first `shared` bits are equal.
    pub fn uniform(count: usize, shared: u8, length: u8) -> Self {
        let mut random = StdRng::seed_from_u64(length.into());
        let next = |_| prefix(0xfd01 << 112 | random.random::<u128>() >> shared, length);
        Self { source: "generated".into(), prefixes: Vec::new() }.with((0..count).filter_map(next))
    }

    /// Generates the same table each time. As in the real table, the long prefixes cluster in a few
    /// allocations, and the allocations in a few blocks.
    pub fn generate() -> Self {
        let mut random = StdRng::seed_from_u64(6);
        let mut allocation = || {
            let block = 0xfd01 + random.random_range(0..48u128);
            block << 112 | u128::from(random.random::<u16>()) << 96
        };
        let allocations: Vec<u128> = (0..8000).map(|_| allocation()).collect();
        let mut prefixes = BTreeSet::new();
        for (length, count) in SHAPE {
            let goal = prefixes.len() + count;
            while prefixes.len() < goal {
                let popular = random.random::<f64>().powi(3) * allocations.len() as f64;
                let kept = if length > 32 { 32 } else { 16 };
                let bits = allocations[popular as usize] & !(u128::MAX >> kept);
                prefixes.extend(prefix(bits | random.random::<u128>() >> kept, length));
            }
        }
        Self { source: "generated".into(), prefixes: prefixes.into_iter().collect() }
    }
}

/// Returns the routes of `table` in the format of `ip -6 route`, with `verb` before each.
pub fn route_lines(table: &Table, verb: &str) -> String {
    let mut lines = String::new();
    for (i, prefix) in table.prefixes.iter().enumerate() {
        let _ = writeln!(lines, "{verb}{prefix} via {} dev out", gateway(i));
    }
    lines
}

/// Returns the prefix that consists of the first `length` bits of `bits`.
pub fn prefix(bits: u128, length: u8) -> Option<Prefix> {
    let host = u128::MAX.checked_shr(length.into()).unwrap_or(0);
    Prefix::new(Ipv6Addr::from_bits(bits & !host), length)
}

/// Reads a text file and parses it with `parse`.
pub fn read_with<T>(path: &Path, parse: fn(&str) -> Result<T>) -> Result<T> {
    let name = sixhop_text::printable(&path.to_string_lossy());
    parse(&sixhop_text::read(sixhop_text::open(path)?, &name, MAX_BYTES)?).context(name)
}

/// Returns each line's number and its words, without comments.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, SplitWhitespace<'_>)> {
    (1..).zip(text.lines().map(|line| sixhop_text::without_comment(line).split_whitespace()))
}

/// Parses `word`, from line `number`. Returns `None` for a multicast or link-local prefix.
pub fn routable(word: &str, number: usize) -> Result<Option<Prefix>> {
    let prefix = match word.parse::<Prefix>() {
        Ok(prefix) => prefix,
        Err(_) if word.eq_ignore_ascii_case("default") => Prefix::DEFAULT,
        Err(_) => bail!("line {number}: {word:?} is not a prefix such as fd00:1::/32"),
    };
    Ok(Some(prefix)
        .filter(|it| !it.address().is_multicast() && !it.address().is_unicast_link_local()))
}

fn parse(text: &str) -> Result<Vec<Prefix>> {
    let mut prefixes = BTreeSet::new();
    for (number, mut words) in lines(text) {
        if let Some(word) = words.next() {
            prefixes.extend(routable(word, number)?);
        }
    }
    ensure!(!prefixes.is_empty(), "the file contains no prefix that can be routed");
    Ok(prefixes.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_as_people_save_it_reads_like_a_clean_one() {
        let saved =
            "\u{feff}# mine\r\n\r\n\tFD02::/32 via fe80::1\r\nfe80::/64\r\nfd01::/48\r\nfd01::/48";
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, saved).unwrap();
        assert_eq!(
            Table::read(file.path()).unwrap().prefixes,
            parse("fd01::/48\nfd02::/32\n").unwrap()
        );
        let error = parse("fd01::/48\r\n10.0.0.0/8\r\n").unwrap_err().to_string();
        assert!(error.starts_with("line 2: \"10.0.0.0/8\""), "{error}");
    }

    #[test]
    fn the_generated_table_is_as_large_as_the_real_one_and_private() {
        let table = Table::generate();
        assert!((245_000..247_000).contains(&table.prefixes.len()));
        assert!(table.prefixes.iter().all(|prefix| prefix.address().octets()[0] == 0xfd));
    }
}
