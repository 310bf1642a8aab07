//! Man pages and shell completions, both generated from the argument parser.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory, Subcommand, ValueEnum};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::Arguments;
use crate::output::failure::usage_error;
use crate::output::{self, Format};

#[derive(Debug, Subcommand)]
pub enum ManualCommand {
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Write a man page for each command
    ManPages {
        /// The directory for the pages, such as ~/.local/share/man/man1
        directory: PathBuf,
    },
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Shell {
    Bash,
    Zsh,
    Fish,
}

/// The last sections of sixhop(1). Each has a title, and terms with their descriptions.
const CLOSING_SECTIONS: &[(&str, &[(&str, &str)])] = &[
    (
        "EXIT STATUS",
        &[
            ("0", "Success."),
            ("1", "The operation failed: no node, no such route, a missing device or privilege."),
            ("2", "Invalid arguments or configuration."),
        ],
    ),
    (
        "FILES",
        &[
            ("/etc/sixhop/sixhop.toml", "The configuration that sixhop.service runs."),
            ("/run/sixhop/sixhop.sock", "The control socket of that service, or of root's node."),
            ("/usr/share/doc/sixhop", "The manual, with every configuration key."),
        ],
    ),
];

pub fn execute(command: ManualCommand, format: Format) -> Result<()> {
    if format == Format::Json {
        return Err(usage_error("completions and man pages have no --json"));
    }
    match command {
        ManualCommand::Completions { shell } => output::print(&completions(shell)?),
        ManualCommand::ManPages { directory } => write_man_pages(&directory)
            .with_context(|| format!("cannot write man pages to {}", directory.display())),
    }
}

fn completions(shell: Shell) -> Result<String> {
    let shell = match shell {
        Shell::Bash => clap_complete::Shell::Bash,
        Shell::Zsh => clap_complete::Shell::Zsh,
        Shell::Fish => clap_complete::Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "sixhop", &mut script);
    Ok(String::from_utf8(script)?)
}

fn write_man_pages(directory: &Path) -> Result<()> {
    fs::create_dir_all(directory)?;
    let mut program = Arguments::command().disable_help_subcommand(true);
    program.build();
    write_page_tree(&program, None, directory)
}

/// Writes the page of `command`, and those of its subcommands.
fn write_page_tree(command: &Command, parent: Option<&str>, directory: &Path) -> Result<()> {
    let name = command.get_display_name().unwrap_or(command.get_name());
    // clap_mangen's own synopsis omits the options' values.
    let usage = command.clone().render_usage().to_string().replacen("Usage: ", "", 1);
    let man = Man::new(command.clone().override_usage(usage))
        .title(name.to_uppercase())
        // An empty date would shift the other fields of the title line.
        .date(" ")
        .source(concat!("sixhop ", env!("CARGO_PKG_VERSION")))
        .manual("sixhop manual");
    let mut page = Vec::new();
    man.render(&mut page)?;
    let page = String::from_utf8(page)?.replace(".SH EXTRA", ".SH NOTES") + &closing(parent);
    fs::write(directory.join(man.get_filename()), page)?;
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|subcommand| write_page_tree(subcommand, Some(name), directory))
}

fn closing(parent: Option<&str>) -> String {
    let mut roff = Roff::new();
    if let Some(parent) = parent {
        return roff.control("SH", ["SEE ALSO"]).text([bold(parent), roman("(1)")]).to_roff();
    }
    for &(title, terms) in CLOSING_SECTIONS {
        roff.control("SH", [title]);
        for &(term, meaning) in terms {
            roff.control("TP", []).text([bold(term)]).text([roman(meaning)]);
        }
    }
    roff.to_roff()
}
