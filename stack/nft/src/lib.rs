//! Reads an nftables file, as people write it or as `nft list ruleset` prints it, into the
//! [`RuleSet`] that applies to IPv6.
//!
//! Reading has three stages. `syntax` turns text into tokens. `script` runs the file's commands,
//! with their includes and variables, and leaves the declared tables. `lower` translates the parts
//! of those tables that an IPv6 packet can reach. What concerns only IPv4 is left out, and anything
//! else that is not supported is an error.

#![forbid(unsafe_code)]

pub mod limits;
mod lower;
mod script;
mod syntax;
#[cfg(test)]
mod tests;

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use sixhop_filter::model::RuleSet;
use sixhop_text::InputError;

use self::{script::Script, syntax::Diagnostics};

/// The contents of a rule file and of the files that it includes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleFile {
    /// The tables that apply to IPv6.
    pub rules: RuleSet,
    /// Each file that was read, beginning with the main one.
    pub files: Vec<PathBuf>,
}

/// Reads the file at `path` and the files that it includes.
///
/// Loops of jumps are left for the rule set's compiler to refuse.
pub fn read_file(path: &Path) -> Result<RuleFile, InputError> {
    read_from(sixhop_text::open(path)?, &path.to_string_lossy(), Some(path))
}

/// Reads rules that are not in a file, and so cannot include one. `name` is used in messages and as
/// the file of each rule.
pub fn read(rules: impl Read, name: &str) -> Result<RuleSet, InputError> {
    Ok(read_from(rules, name, None)?.rules)
}

fn read_from(file: impl Read, name: &str, path: Option<&Path>) -> Result<RuleFile, InputError> {
    let text = sixhop_text::read(file, name, limits::TEXT_BYTES)?;
    // A failed export leaves an empty file, which must not take all the rules away.
    if path.is_some() && text.trim().is_empty() {
        let problem = "the file is empty: to have no rules, write \"flush ruleset\" in it";
        return Err(InputError::at(name, 1, problem));
    }
    let mut diagnostics = Diagnostics::default();
    let (tables, files) = Script::run(&text, name, path, &mut diagnostics);
    let tables = tables.iter().filter_map(|table| lower::table(table, &mut diagnostics)).collect();
    diagnostics.finish()?;
    Ok(RuleFile { rules: RuleSet { tables }, files })
}
