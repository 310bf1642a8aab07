//! The DPDK programs. They are built for this processor from the system's packages, into a
//! directory next to this program.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use sixhop_netns::{PATIENCE, Process, output};
use sixhop_proto::wire::{Mac, Prefix};

use super::DpdkMemory;
use crate::measure::{Machine, SUBJECT_CORE};
use crate::traffic::table::Table;

/// What l3fwd prints when it begins to forward.
pub const L3FWD_READY: &str = "entering main loop";

/// The memory that a DPDK program may need besides the 1 kB groups of its IPv6 FIB.
pub const BASE_MB: usize = 640;

const EXAMPLES: &str = "/usr/share/dpdk/examples";
const INSTALL_HINT: &str = "install it with `sudo apt-get install libdpdk-dev dpdk-doc`";

/// Builds the program that measures `rte_fib6`, and returns its path.
pub fn fib6() -> Result<PathBuf> {
    build_peer("fib6", include_str!("../../peers/fib6.c"))
}

/// Builds the program that measures `rte_acl`, and returns its path.
pub fn acl() -> Result<PathBuf> {
    build_peer("acl", include_str!("../../peers/acl.c"))
}

fn build_peer(name: &str, source: &str) -> Result<PathBuf> {
    let header = ("peer.h".into(), include_str!("../../peers/peer.h").into());
    build(name, &[(format!("{name}.c"), source.into()), header], &["-Wall", "-Wextra", "-Werror"])
}

/// Runs a [prepared](prepare) program from peers/, and returns its rate in millions per second.
/// Fails unless the digest of its answers is `digest`.
pub fn lookup_rate(
    mut command: Command,
    arguments: &[&str],
    duration: Duration,
    digest: u64,
) -> Result<f64> {
    #[derive(Deserialize)]
    struct Printed {
        lookups_per_second: f64,
        digest: u64,
    }
    command.arg("--").args(arguments).arg(duration.as_secs_f64().to_string());
    let text = output(&mut command, duration + PATIENCE)?.success()?;
    let printed: Printed = serde_json::from_str(text.lines().last().unwrap_or_default())?;
    ensure!(printed.digest == digest, "DPDK and sixhop found different answers");
    Ok(printed.lookups_per_second / 1e6)
}

/// Builds DPDK's sample router, changed only to run on virtual devices and to hold a full table.
pub fn l3fwd() -> Result<PathBuf> {
    const CHANGES: [(&str, &str); 5] = [
        (".mq_mode = RTE_ETH_MQ_RX_RSS", ".mq_mode = RTE_ETH_MQ_RX_NONE"),
        (".offloads = RTE_ETH_RX_OFFLOAD_CHECKSUM", ".offloads = 0"),
        (".rss_hf = RTE_ETH_RSS_IP", ".rss_hf = 0"),
        ("config.max_routes = (1 << 16) - 1", "config.max_routes = 1 << 19"),
        ("config.trie.num_tbl8 = (1 << 15)", "config.trie.num_tbl8 = 1 << 18"),
    ];
    let directory = fs::read_dir(format!("{EXAMPLES}/l3fwd"));
    let mut sources = Vec::new();
    for file in directory.with_context(|| format!("l3fwd's source is missing ({INSTALL_HINT})"))? {
        let (path, name) = file.map(|it| (it.path(), it.file_name().display().to_string()))?;
        let change = |text: String, (old, new): &(&str, &str)| text.replace(old, new);
        sources.push((name, CHANGES.iter().fold(fs::read_to_string(path)?, change)));
    }
    sources.sort();
    build("l3fwd", &sources, &["-DALLOW_EXPERIMENTAL_API", &format!("-I{EXAMPLES}/common")])
}

/// Starts l3fwd with `command`. It routes `table` from the first of two virtual `devices` to
/// `next_hop` on the second. l3fwd has only one next hop per port.
pub fn start_l3fwd(
    command: Command,
    directory: &Path,
    devices: [String; 2],
    table: &Table,
    next_hop: [u8; 6],
) -> Result<(Process, DpdkMemory)> {
    let rule = |prefix: &Prefix| match prefix.length() {
        0 => "R::/1 1\nR8000::/1 1\n".into(),
        _ => format!("R{prefix} 1\n"),
    };
    fs::write(directory.join("ipv6"), table.prefixes.iter().map(rule).collect::<String>())?;
    fs::write(directory.join("ipv4"), "R192.0.2.0/24 1\n")?;
    let memory = DpdkMemory::reserve(BASE_MB + 256);
    let mut command = prepare(command, directory, &memory);
    command.args(devices.map(|device| format!("--vdev={device}")));
    command.args([
        "--",
        "-p3",
        "--lookup=fib",
        "--parse-ptype",
        "--rule_ipv4=ipv4",
        "--rule_ipv6=ipv6",
    ]);
    command.arg(format!("--config=(0,0,{SUBJECT_CORE}),(1,0,{SUBJECT_CORE})"));
    // Discard the output, because l3fwd prints every route.
    command.arg(format!("--eth-dest=1,{}", Mac(next_hop))).stdout(Stdio::null());
    Ok((Process::spawn(&mut command)?, memory))
}

/// Makes `command` run in `directory` and on the subject's core, without NICs or shared state.
pub fn prepare(mut command: Command, directory: &Path, memory: &DpdkMemory) -> Command {
    command.current_dir(directory);
    command.env("RUNTIME_DIRECTORY", directory).arg(format!("-l{SUBJECT_CORE}"));
    command.args(memory.options()).args(["--no-pci", "--no-telemetry"]);
    command.arg("--force-max-simd-bitwidth=512");
    command
}

/// Compiles `sources` (pairs of file name and content), unless an identical build exists.
fn build(name: &str, sources: &[(String, String)], options: &[&str]) -> Result<PathBuf> {
    let ask = |question: &[&str]| {
        let answer =
            output(sixhop_netns::command("pkg-config").args(question).arg("libdpdk"), PATIENCE);
        answer
            .and_then(|it| it.success())
            .with_context(|| format!("DPDK is missing ({INSTALL_HINT})"))
    };
    let (flags, version) = (ask(&["--cflags", "--libs"])?, ask(&["--modversion"])?);
    let mut recipe = DefaultHasher::new();
    (sources, options, &flags, version, Machine::describe().processor).hash(&mut recipe);
    let directory = std::env::current_exe()?.with_file_name("peers");
    let program = directory.join(format!("{name}-{:016x}", recipe.finish()));
    if program.exists() {
        return Ok(program);
    }
    eprintln!("building {name}");
    let scratch = fs::create_dir_all(&directory).and_then(|()| tempfile::tempdir_in(&directory));
    let scratch = scratch.with_context(|| format!("cannot build in {}", directory.display()))?;
    let mut compile = sixhop_netns::command("cc");
    compile.current_dir(&scratch).args(["-O3", "-o", name]).args(options);
    for (file, text) in sources {
        fs::write(scratch.path().join(file), text)?;
    }
    let is_included =
        |file: &str| sources.iter().any(|it| it.1.contains(&format!("#include \"{file}\"")));
    compile
        .args(sources.iter().map(|it| &it.0).filter(|it| it.ends_with(".c") && !is_included(it)));
    output(compile.args(flags.split_whitespace()).arg("-march=native"), 10 * PATIENCE)?
        .success()?;
    fs::rename(scratch.path().join(name), &program)?;
    Ok(program)
}
