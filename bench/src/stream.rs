//! A stream of route updates: read from a file, or made in the shape of the real one.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use sixhop_proto::wire::Prefix;

use crate::table::{self, Table};

#[derive(Debug, PartialEq)]
pub struct Update {
    pub prefix: Prefix,
    /// Or else withdrawn.
    pub announced: bool,
}

pub fn read(path: &Path) -> Result<Vec<Update>> {
    table::read_with(path, parse)
}

/// As in the real one, a few prefixes make most of the noise, and one update in forty withdraws.
pub fn generate(table: &Table) -> Vec<Update> {
    let mut random = StdRng::seed_from_u64(40);
    let mut any = || table.prefixes[random.random_range(..table.prefixes.len())];
    let restless: Vec<_> = (0..30_000).map(|_| any()).collect();
    let update = |_| Update {
        prefix: restless[(random.random::<f64>().powi(3) * restless.len() as f64) as usize],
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
    ensure!(!updates.is_empty(), "it holds no update, such as `A fd00:1::/32`");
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
