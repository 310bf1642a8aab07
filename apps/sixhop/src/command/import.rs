//! `sixhop import`: converts another program's configuration.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use sixhop_radvd::Warning;

use crate::output::{Format, printable};

#[derive(Debug, Subcommand)]
pub enum Source {
    /// Print a configuration that sends the same advertisements as a radvd.conf
    #[command(after_help = "Example: sixhop import radvd /etc/radvd.conf > sixhop.toml")]
    Radvd {
        /// radvd's configuration; `-` is standard input
        file: PathBuf,
    },
}

pub fn import(Source::Radvd { file }: Source, format: Format) -> Result<()> {
    let (name, import) = if file.as_os_str() == "-" {
        ("standard input".into(), sixhop_radvd::import(io::stdin(), "standard input")?)
    } else {
        let name = printable(&file.to_string_lossy());
        let import = sixhop_radvd::import(sixhop_text::open(&file)?, &name)?;
        (name, import)
    };
    let mut warnings = Vec::new();
    for Warning { line, message } in &import.warnings {
        let _ = writeln!(io::stderr(), "sixhop: {name}:{line}: warning: {message}");
        warnings.push(json!({ "line": line, "message": message }));
    }
    let whole = json!({ "configuration": import.configuration, "warnings": warnings });
    format.print(&whole, || import.configuration)
}
