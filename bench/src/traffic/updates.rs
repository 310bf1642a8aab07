//! A stream of route updates, read from a file or generated to resemble a real BGP stream.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sixhop_proto::wire::Prefix;

use crate::traffic::table::{self, Table};

/// The announcement or withdrawal of one prefix.
#[derive(Debug, PartialEq)]
pub struct Update {
    pub prefix: Prefix,
    /// False for a withdrawal.
    pub announced: bool,
}

pub fn read(path: &Path) -> Result<Vec<Update>> {
    table::read_with(path, parse)
}

/// Generates a stream. As in a real one, a few prefixes cause most updates, and one update in forty
/// is a withdrawal.
pub fn generate(table: &Table) -> Vec<Update> {
    let mut random = StdRng::seed_from_u64(40);
    let mut any = || table.prefixes[random.random_range(..table.prefixes.len())];
    let unstable: Vec<_> = (0..30_000).map(|_| any()).collect();
    let update = |_| Update {
        prefix: unstable[(random.random::<f64>().powi(3) * unstable.len() as f64) as usize],
        announced: !random.random_ratio(1, 40),
    };
    (0..300_000).map(update).collect()
}

fn parse(text: &str) -> Result<Vec<Update>> {
    let mut updates = Vec::new();
    for (number, mut words) in table::lines(text) {
        let announced = match words.next() {
            None => continue,
            Some("A" | "a") => true,
            Some("W" | "w") => false,
            Some(word) => bail!("line {number}: {word:?} is neither A (announce) nor W (withdraw)"),
        };
        let prefix = table::routable(words.next().unwrap_or_default(), number)?;
        updates.extend(prefix.map(|prefix| Update { prefix, announced }));
    }
    ensure!(!updates.is_empty(), "the file contains no update, such as `A fd00:1::/32`");
    Ok(updates)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_as_people_save_it_reads_like_a_clean_one() {
        let saved = "# mine\r\n\r\na\tFD01::/32\r\nW fd01::/32 # gone";
        assert_eq!(parse(saved).unwrap(), parse("A fd01::/32\nW fd01::/32\n").unwrap());
        let error = parse("A fd01::/48\r\nA\r\n").unwrap_err().to_string();
        assert!(error.starts_with("line 2"), "{error}");
    }
}
