//! Turns a radvd configuration into one for sixhop that advertises the same.
//!
//! Defaults and limits are those of radvd 2.19 as it runs, which in places is not as its manual
//! says. The keywords of later versions are known too. Nothing here looks at the machine.

#![forbid(unsafe_code)]

mod grammar;
mod interface;
mod notes;
mod options;
mod output;
mod parse;
#[cfg(test)]
mod tests;
mod timing;
mod words;

use std::io::Read;

use sixhop_proto::config::MAX_INTERFACES;
use sixhop_text::{InputError, printable};

use self::{notes::Notes, output::Output};

/// Room for the most interfaces, each with radvd's whole commented example.
const MAX_FILE: u64 = 4 << 20;

/// What a radvd file becomes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Import {
    /// A valid configuration, in TOML.
    pub configuration: String,
    /// What will be different, in the order of the lines.
    pub warnings: Vec<Warning>,
}

/// A setting that was left out or changed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Warning {
    /// Its line in the radvd file.
    pub line: usize,
    /// What sixhop does in its place. It holds no control characters.
    pub message: String,
}

/// Converts the bytes of a radvd file, however it was saved. `name` is for messages.
pub fn import(file: impl Read, name: &str) -> Result<Import, InputError> {
    let text = sixhop_text::read(file, name, MAX_FILE)?;
    convert(&text).map_err(|fault| InputError::at(name, fault.line, &fault.problem))
}

fn convert(text: &str) -> Result<Import, Fault> {
    let interfaces = parse::file(text)?;
    if let Some(extra) = interfaces.get(MAX_INTERFACES) {
        return fault(extra.line, format!("sixhop has at most {MAX_INTERFACES} interfaces"));
    }
    let (mut output, mut notes) = (Output::default(), Notes::default());
    output.comment("Made from a radvd configuration by `sixhop import radvd`.");
    output.text("role", "router");
    for (number, block) in interfaces.iter().enumerate() {
        if let Some(first) = interfaces[..number].iter().find(|it| it.value == block.value) {
            let problem = format!("this interface is on line {} too: join the two", first.line);
            return fault(block.line, problem);
        }
        interface::convert(block, &mut output, &mut notes)?;
    }
    let warnings = notes.in_order().map(|it| Warning { message: printable(&it.message), ..it });
    Ok(Import { configuration: output.finish(), warnings: warnings.collect() })
}

/// Why a file is refused.
#[derive(Debug)]
struct Fault {
    line: usize,
    problem: String,
}

fn fault<T>(line: usize, problem: impl Into<String>) -> Result<T, Fault> {
    Err(Fault { line, problem: problem.into() })
}
