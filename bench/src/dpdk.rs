//! The peers that use DPDK, built for this processor from the system's packages into a folder
//! beside this program.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use sixhop_lab::{PATIENCE, output};

use crate::report::Machine;
use crate::veth::SUBJECT_CORE;

const CURE: &str = "cure: `sudo apt-get install libdpdk-dev dpdk-doc`";

/// Our program around `rte_fib6`.
pub fn fib6() -> Result<PathBuf> {
    let sources = [("fib6.c".into(), include_str!("../peers/fib6.c").into())];
    build("fib6", &sources, &["-Wall", "-Wextra", "-Werror"])
}

/// A command that runs `program` on the subject's core, with no huge pages, cards or shared
/// state. What files it makes go into `folder`.
pub fn command(program: &Path, folder: &Path) -> Command {
    let mut command = sixhop_lab::command(program);
    command.env("RUNTIME_DIRECTORY", folder).arg(format!("-l{SUBJECT_CORE}"));
    command.args(["--no-huge", "-m2048", "--no-pci", "--no-shconf", "--no-telemetry"]);
    command.arg("--force-max-simd-bitwidth=512");
    command
}

/// Compiles `sources`, which are names and texts, unless the same has been done before.
fn build(name: &str, sources: &[(String, String)], options: &[&str]) -> Result<PathBuf> {
    let ask = |question: &[&str]| {
        let answer =
            output(sixhop_lab::command("pkg-config").args(question).arg("libdpdk"), PATIENCE);
        answer.and_then(|it| it.success()).with_context(|| format!("DPDK is missing ({CURE})"))
    };
    let (flags, version) = (ask(&["--cflags", "--libs"])?, ask(&["--modversion"])?);
    let mut recipe = DefaultHasher::new();
    (sources, options, &flags, version, Machine::describe().processor).hash(&mut recipe);
    let folder = std::env::current_exe()?.with_file_name("peers");
    let program = folder.join(format!("{name}-{:016x}", recipe.finish()));
    if program.exists() {
        return Ok(program);
    }
    eprintln!("building {name}");
    let scratch = fs::create_dir_all(&folder).and_then(|()| tempfile::tempdir_in(&folder));
    let scratch = scratch.with_context(|| format!("cannot build in {}", folder.display()))?;
    let mut compile = sixhop_lab::command("cc");
    compile.current_dir(&scratch).args(["-O3", "-o", name]).args(options);
    for (file, text) in sources {
        fs::write(scratch.path().join(file), text)?;
        compile.args(file.ends_with(".c").then_some(file));
    }
    output(compile.args(flags.split_whitespace()).arg("-march=native"), 10 * PATIENCE)?
        .success()?;
    fs::rename(scratch.path().join(name), &program)?;
    Ok(program)
}
