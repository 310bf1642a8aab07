//! Converts a radvd configuration into a sixhop configuration that sends the same advertisements.
//!
//! Defaults and limits follow the actual behavior of radvd 2.19, which differs from its manual in
//! places. The keywords of later versions are also accepted. The conversion does not depend on the
//! system that it runs on.

#![forbid(unsafe_code)]

mod grammar;
mod interface;
mod options;
mod output;
mod parse;
#[cfg(test)]
mod tests;
mod timing;
mod tokens;
mod warnings;

use std::io::Read;

use sixhop_proto::config::MAX_INTERFACES;
use sixhop_text::{InputError, printable};

use self::{output::Output, warnings::Warnings};

/// The maximum file size: enough for hundreds of interfaces, each with radvd's full commented
/// example.
const MAX_FILE: u64 = 4 << 20;

/// The result of converting a radvd file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Import {
    /// A valid configuration, in TOML.
    pub configuration: String,
    /// The differences from radvd's behavior, in line order.
    pub warnings: Vec<Warning>,
}

/// A warning about a setting that was omitted or changed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Warning {
    /// Its line in the radvd file.
    pub line: usize,
    /// What sixhop does instead. The text contains no control characters.
    pub message: String,
}

/// Converts a radvd file in any common encoding. `name` is used in error messages.
pub fn import(file: impl Read, name: &str) -> Result<Import, InputError> {
    let text = sixhop_text::read(file, name, MAX_FILE)?;
    convert(&text).map_err(|error| InputError::at(name, error.line, &error.problem))
}

fn convert(text: &str) -> Result<Import, ImportError> {
    let interfaces = parse::file(text)?;
    if let Some(extra) = interfaces.get(MAX_INTERFACES) {
        return error_at(extra.line, format!("sixhop has at most {MAX_INTERFACES} interfaces"));
    }
    let (mut output, mut warnings) = (Output::default(), Warnings::default());
    output.comment("Made from a radvd configuration by `sixhop import radvd`.");
    output.text("role", "router");
    for (number, block) in interfaces.iter().enumerate() {
        if let Some(first) = interfaces[..number].iter().find(|it| it.value == block.value) {
            let problem = format!("this interface is on line {} too: join the two", first.line);
            return error_at(block.line, problem);
        }
        interface::convert(block, &mut output, &mut warnings)?;
    }
    let sorted = warnings.in_order().map(|it| Warning { message: printable(&it.message), ..it });
    Ok(Import { configuration: output.finish(), warnings: sorted.collect() })
}

/// An error in the radvd file.
#[derive(Debug)]
struct ImportError {
    line: usize,
    problem: String,
}

fn error_at<T>(line: usize, problem: impl Into<String>) -> Result<T, ImportError> {
    Err(ImportError { line, problem: problem.into() })
}
