//! What the fuzz targets share. Each target is one file in `bin/`.
//!
//! Built by `cargo fuzz`, a target is a libFuzzer program. Built as usual, it checks the files that
//! it is given, or else its seeds.

mod directory;
mod fields;
pub mod samples;

use std::{env, fs, path::Path};

pub use directory::{DIRECTORY, check_configuration};
pub use fields::{Fields, join_steps, steps};

/// One fuzz target.
pub struct Target {
    /// Panics if a property is violated. Returns whether the product accepted the input.
    pub check: fn(&[u8]) -> bool,
    /// The seed inputs, all of which the product accepts.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Tokens for the fuzzer to splice into inputs.
    pub dictionary: fn() -> Vec<Vec<u8>>,
}

/// Defines the entry point of a program that runs a [`Target`].
#[macro_export]
macro_rules! target {
    ($check:expr, $seeds:expr, $dictionary:expr) => {
        const TARGET: $crate::Target =
            $crate::Target { check: $check, seeds: $seeds, dictionary: $dictionary };

        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(init: TARGET.prepare(), |input: &[u8]| {
            (TARGET.check)(input);
        });

        #[cfg(not(fuzzing))]
        fn main() {
            TARGET.replay();
        }
    };
}

impl Target {
    /// Writes `seeds/` and `dictionary` into the directory that `SIXHOP_FUZZ_DIR` names, before
    /// libFuzzer reads them.
    pub fn prepare(&self) {
        let Some(directory) = env::var_os("SIXHOP_FUZZ_DIR") else { return };
        let directory = Path::new(&directory);
        fs::create_dir_all(directory.join("seeds")).unwrap();
        for (number, seed) in (self.seeds)().iter().enumerate() {
            fs::write(directory.join(format!("seeds/{number}")), seed).unwrap();
        }
        let line = |word: Vec<u8>| {
            format!("\"{}\"\n", String::from_iter(word.iter().map(|byte| format!("\\x{byte:02x}"))))
        };
        let lines = (self.dictionary)().into_iter().map(line);
        fs::write(directory.join("dictionary"), String::from_iter(lines)).unwrap();
    }

    /// Checks the files on the command line, or else the seeds.
    pub fn replay(&self) {
        if env::args_os().len() > 1 {
            return env::args_os().skip(1).for_each(|it| _ = (self.check)(&fs::read(it).unwrap()));
        }
        let seeds = (self.seeds)();
        assert!(!seeds.is_empty() && !(self.dictionary)().is_empty());
        for (number, seed) in seeds.iter().enumerate() {
            assert!((self.check)(seed), "seed {number} is refused: {}", seed.escape_ascii());
            (self.check)(&seed[..seed.len() / 2]);
        }
    }
}

/// A dictionary of the different words in `text`.
pub fn words(text: &str) -> Vec<Vec<u8>> {
    let words = text.split_whitespace().filter(|word| word.len() <= 40);
    std::collections::BTreeSet::from_iter(words).into_iter().map(Vec::from).collect()
}

/// Asserts that text for a terminal contains no control characters except line endings.
#[track_caller]
pub fn assert_printable(text: &str) {
    assert!(text.chars().all(|it| it == '\n' || !it.is_control()), "{text:?}");
}
