//! Finds and reads the files that `include` names.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use glob::{MatchOptions, Pattern};

use crate::{
    limits,
    syntax::{Place, Result},
};

/// The directory in which the nft of most distributions looks for a relative name.
const NFT_DIRECTORY: &str = "/etc";

/// The files that have been read, and those that are being read.
pub struct Includes {
    /// The main file, the file that it is including now, and so on. Empty if there is no file.
    open: Vec<PathBuf>,
    read: Vec<PathBuf>,
    bytes: u64,
    /// The number of patterns that have matched no file. Each counts as one included file.
    empty_patterns: usize,
}

impl Includes {
    /// Starts with the main file, which has `bytes` bytes of text.
    pub fn new(main: Option<&Path>, bytes: usize) -> Self {
        let open = Vec::from_iter(main.map(Path::to_owned));
        Self { read: open.clone(), open, bytes: bytes as u64, empty_patterns: 0 }
    }

    /// Returns each file that was read, once.
    pub fn into_files(mut self) -> Vec<PathBuf> {
        let mut seen = HashSet::new();
        self.read.retain(|path| seen.insert(path.clone()));
        self.read
    }

    /// Returns the files that `name` stands for. A relative name is looked up beside the including
    /// file, then beside the main file, and then where nft looks.
    pub fn find(&mut self, name: &str, place: Place) -> Result<Vec<PathBuf>> {
        let (Some(main), Some(current)) = (self.open.first(), self.open.last()) else {
            return place.invalid("these rules are not in a file, so they cannot include one");
        };
        let mut directories = Vec::from_iter([current, main].map(|it| it.parent().unwrap_or(it)));
        if !name.starts_with("./") && !name.starts_with("../") {
            directories.push(Path::new(NFT_DIRECTORY));
        }
        let name = name.strip_prefix("./").unwrap_or(name);
        if !name.contains(['*', '?', '[']) {
            let paths = Vec::from_iter(directories.iter().map(|directory| directory.join(name)));
            return Ok(vec![paths.iter().find(|path| path.exists()).unwrap_or(&paths[0]).clone()]);
        }
        for directory in directories {
            let paths = matching_files(directory, name, place)?;
            if !paths.is_empty() {
                return Ok(paths);
            }
        }
        self.check_count(place)?;
        self.empty_patterns += 1;
        Ok(Vec::new())
    }

    /// Fails if no further file may be included.
    fn check_count(&self, place: Place) -> Result<()> {
        let limit = limits::INCLUDED_FILES;
        match self.read.len() + self.empty_patterns <= limit {
            true => Ok(()),
            false => place.fatal(format!("over {limit} files are included: join some of them")),
        }
    }

    /// Returns the text of an included file, which is the current file until [`Self::leave`].
    pub fn enter(&mut self, path: &Path, place: Place) -> Result<String> {
        let name = path.to_string_lossy();
        let real = fs::canonicalize(path).ok();
        if real.is_some() && self.open.iter().any(|open| fs::canonicalize(open).ok() == real) {
            return place.fatal(format!("{name} includes itself: remove this include"));
        }
        if self.open.len() > limits::INCLUDE_DEPTH {
            return place.fatal(format!("includes are nested over {} deep", limits::INCLUDE_DEPTH));
        }
        self.check_count(place)?;
        // Opening a FIFO would block.
        if path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return place.invalid(format!("cannot include {name}: it is not a regular file"));
        }
        self.read.push(path.to_owned());
        let read = |file| sixhop_text::read(file, &name, limits::TEXT_BYTES);
        let text = match sixhop_text::open(path) {
            Ok(file) => read(file).or_else(|error| place.fatal(format!("cannot include {error}"))),
            Err(error) => place.invalid(format!("cannot include {error}")),
        }?;
        self.bytes += text.len() as u64;
        if self.bytes > limits::TEXT_BYTES {
            let limit = limits::TEXT_BYTES >> 20;
            return place.fatal(format!("with {name}, the rules are larger than {limit} MiB"));
        }
        self.open.push(path.to_owned());
        Ok(text)
    }

    pub fn leave(&mut self) {
        self.open.pop();
    }
}

/// Returns the files that match `pattern`, in alphabetical order and without hidden files.
fn matching_files(directory: &Path, pattern: &str, place: Place) -> Result<Vec<PathBuf>> {
    // In a shell's pattern, `**` means the same as `*`.
    let mut pattern = Vec::from_iter(pattern.chars());
    pattern.dedup_by(|a, b| *a == '*' && *b == '*');
    let directory = Pattern::escape(&directory.to_string_lossy());
    let pattern = Path::new(&directory).join(String::from_iter(pattern));
    let pattern = pattern.to_string_lossy();
    let refuse = |cause: &dyn std::fmt::Display| format!("cannot include {pattern}: {cause}");
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let found = glob::glob_with(&pattern, options).or_else(|it| place.invalid(refuse(&it.msg)))?;
    let files = found.filter(|path| !path.as_ref().is_ok_and(|path| path.is_dir()));
    let files = files.take(limits::INCLUDED_FILES + 1);
    files.map(|path| path.or_else(|error| place.invalid(refuse(&error)))).collect()
}
