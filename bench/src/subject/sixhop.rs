//! The real program, started from a configuration file as an operator would start it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use sixhop_netns::{PATIENCE, Process, Signal, output};
use tempfile::TempDir;

use super::{Footprint, Subject};
use crate::flood::{PORT, REMOTE, TARGET, UPSTREAM};
use crate::hosts::ROUTER_ADDRESS;
use crate::report::Spread;
use crate::table::Table;
use crate::veth::{Router, SUBJECT_CORE, route_lines};

const IDLE_TIME: Duration = Duration::from_secs(3);

pub struct Sixhop {
    program: PathBuf,
    router: Router,
    folder: TempDir,
    routes: usize,
    is_exposed: bool,
    process: Option<Process>,
    load_seconds: Vec<f64>,
    peak_bytes: u64,
}

/// What is read from `sixhop status --json`.
#[derive(Deserialize)]
struct Status {
    routes: usize,
    route_load_seconds: f64,
}

impl Sixhop {
    pub fn install(router: &Router, table: &Table, program: &Path) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("routes"), route_lines(table, ""))?;
        Ok(Self {
            program: program.into(),
            router: router.clone(),
            folder,
            routes: table.prefixes.len(),
            is_exposed: false,
            process: None,
            load_seconds: Vec::new(),
            peak_bytes: 0,
        })
    }

    fn command(&self) -> Command {
        let mut command = self.router.namespace.command(&self.program);
        command.arg("--socket").arg(self.folder.path().join("control"));
        command
    }

    /// Starts the program and returns its process id.
    fn run(&mut self) -> Result<u32> {
        let path = self.folder.path().join("sixhop.toml");
        fs::write(&path, configuration(&self.router.input, self.is_exposed))?;
        let process = Process::spawn(self.command().arg("run").arg(path))?;
        let process = self.process.insert(process);
        process.wait_for_line("ready", PATIENCE)?;
        let id = process.id();

        self.load_seconds.push(route_load_seconds(self.command(), self.routes)?);
        Ok(id)
    }
}

impl Subject for Sixhop {
    fn expose(&mut self) -> Result<()> {
        self.is_exposed = true;
        let mut routes =
            fs::File::options().append(true).open(self.folder.path().join("routes"))?;
        Ok(writeln!(routes, "{REMOTE}/32 via {UPSTREAM} dev {}", self.router.input)?)
    }

    fn start(&mut self) -> Result<()> {
        self.run()?;
        self.router.steer_xdp()
    }

    fn stop(&mut self) -> Result<()> {
        let Some(process) = self.process.take() else { return Ok(()) };
        let peak = peak_resident_bytes(process.id());
        process.stop(Signal::TERM)?.success()?;
        self.peak_bytes = self.peak_bytes.max(peak?);
        Ok(())
    }

    fn footprint(&mut self) -> Result<Option<Footprint>> {
        let id = self.run()?;
        let (start, before) = (Instant::now(), cpu_time(id)?);
        std::thread::sleep(IDLE_TIME);
        let idle = cpu_time(id)?.saturating_sub(before).div_duration_f64(start.elapsed());
        self.stop()?;
        Ok(Some(Footprint {
            route_load_seconds: Spread::of(self.load_seconds.iter().copied()).median,
            peak_resident_mb: self.peak_bytes as f64 / 1e6,
            idle_cpu_percent: 100.0 * idle,
        }))
    }
}

impl Drop for Sixhop {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

/// Only the wait for Duplicate Address Detection is shortened, as it would delay every round.
fn configuration(input: &str, is_exposed: bool) -> String {
    let if_exposed = |line: String| if is_exposed { line } else { String::new() };
    let interface = |name: &str, address: &str| {
        let addresses = if_exposed(format!("addresses = ['{address}']\n"));
        format!("[interface.{name}]\ndriver = 'xdp'\nnd.dad_transmits = 0\n{addresses}")
    };
    format!(
        "role = 'router'\ncores = [{SUBJECT_CORE}]\nroute_files = ['routes']\n{}{}{}",
        if_exposed(format!("services.discard = {PORT}\n")),
        interface(input, &format!("{TARGET}/64")),
        interface("out", ROUTER_ADDRESS)
    )
}

/// Asks a node that must have loaded `routes` how long that took. `sixhop` names its socket.
pub fn route_load_seconds(mut sixhop: Command, routes: usize) -> Result<f64> {
    let status = output(sixhop.args(["status", "--json"]), PATIENCE)?.success()?;
    let status: Status = serde_json::from_str(&status).context("cannot read its status")?;
    ensure!(status.routes >= routes, "it has {} of {routes} routes", status.routes);
    Ok(status.route_load_seconds)
}

pub fn peak_resident_bytes(process: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    Ok(line.context("it has ended")?.trim_end_matches("kB").trim().parse::<u64>()? * 1024)
}

/// The time that all its threads have run, to the nanosecond.
fn cpu_time(process: u32) -> Result<Duration> {
    let mut total = 0;
    for thread in fs::read_dir(format!("/proc/{process}/task"))? {
        // A thread that served the last command may be ending just now.
        let Ok(figures) = fs::read_to_string(thread?.path().join("schedstat")) else { continue };
        total += figures.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    ensure!(total > 0, "this kernel keeps no scheduler statistics");
    Ok(Duration::from_nanos(total))
}
