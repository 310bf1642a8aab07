//! The real program, started from a configuration file as an operator would start it.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use sixhop_netns::{PATIENCE, Process, Signal, output};
use sixhop_proto::wire::Mac;
use tempfile::TempDir;

use super::{Footprint, Subject};
use crate::measure::{SUBJECT_CORE, Spread};
use crate::testbed::kernel::Router;
use crate::traffic::flood::{PORT, REMOTE, TARGET, UPSTREAM};
use crate::traffic::neighbors::ROUTER_ADDRESS;
use crate::traffic::table::{Table, route_lines};
use crate::traffic::vlans::Vlans;
use crate::traffic::{GATEWAYS, ROUTER_IN_MAC, ROUTER_OUT_MAC, SINK_MAC, gateway};

/// The name of the rule file, and the part of the configuration that refers to it.
pub const RULE_FILE: &str = "rules.nft";
pub const FILTER_SECTION: &str = "[filter]\nfile = 'rules.nft'\n";
const IDLE_TIME: Duration = Duration::from_secs(3);

/// `sixhop run` as a subject. It is started again for each measurement.
pub struct Sixhop {
    program: PathBuf,
    router: Router,
    directory: TempDir,
    routes: usize,
    has_flood_targets: bool,
    vlans: Vlans,
    process: Option<Process>,
    load_seconds: Vec<f64>,
    peak_bytes: u64,
}

/// The fields that are read from `sixhop status --json`.
#[derive(Deserialize)]
struct Status {
    routes: usize,
    route_load_seconds: f64,
}

impl Sixhop {
    pub fn install(router: &Router, table: &Table, program: &Path) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("routes"), route_lines(table, ""))?;
        Ok(Self {
            program: program.into(),
            router: router.clone(),
            directory,
            routes: table.prefixes.len(),
            has_flood_targets: false,
            vlans: Vlans::default(),
            process: None,
            load_seconds: Vec::new(),
            peak_bytes: 0,
        })
    }

    fn command(&self) -> Command {
        let mut command = self.router.namespace.command(&self.program);
        command.arg("--socket").arg(self.directory.path().join("control"));
        command
    }

    /// Starts the program and returns its process id.
    fn run(&mut self) -> Result<u32> {
        let path = self.directory.path().join("sixhop.toml");
        let text = match self.vlans.are_used() {
            true => configuration_with_vlans(&self.router.input, self.vlans),
            false => configuration(&self.router, self.has_flood_targets),
        };
        let has_rules = self.directory.path().join(RULE_FILE).exists();
        fs::write(&path, text + if has_rules { FILTER_SECTION } else { "" })?;
        let process = Process::spawn(self.command().arg("run").arg(path))?;
        let process = self.process.insert(process);
        process.wait_for_line("ready", PATIENCE)?;
        let id = process.id();

        self.load_seconds.push(route_load_seconds(self.command(), self.routes)?);
        Ok(id)
    }
}

impl Subject for Sixhop {
    fn add_flood_targets(&mut self) -> Result<()> {
        self.has_flood_targets = true;
        let mut routes =
            fs::File::options().append(true).open(self.directory.path().join("routes"))?;
        Ok(writeln!(routes, "{REMOTE}/32 via {UPSTREAM} dev {}", self.router.input)?)
    }

    fn use_vlans(&mut self, vlans: Vlans, table: &Table) -> Result<()> {
        self.vlans = vlans;
        Ok(fs::write(self.directory.path().join("routes"), vlans.routes(table))?)
    }

    fn use_rules(&mut self, rules: &str) -> Result<()> {
        Ok(fs::write(self.directory.path().join(RULE_FILE), rules)?)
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

/// Returns the configuration. Duplicate Address Detection is off, because it would delay every
/// round.
fn configuration(router: &Router, has_flood_targets: bool) -> String {
    let if_flooded = |line: String| if has_flood_targets { line } else { String::new() };
    let interface = |name: &str, mac, address: &str| {
        let device = if router.links.are_taps() {
            format!("driver = 'tap'\nmac = '{}'", Mac(mac))
        } else {
            "driver = 'xdp'".into()
        };
        let addresses = if_flooded(format!("addresses = ['{address}']\n"));
        format!("[interface.{name}]\n{device}\nnd.dad_transmits = 0\n{addresses}")
    };
    format!(
        "role = 'router'\ncores = [{SUBJECT_CORE}]\nroute_files = ['routes']\n{}{}{}",
        if_flooded(format!("services.discard = {PORT}\n")),
        interface(&router.input, ROUTER_IN_MAC, &format!("{TARGET}/64")),
        interface("out", ROUTER_OUT_MAC, ROUTER_ADDRESS)
    )
}

/// The gateways are static neighbors, because the sink has no VLAN devices on which to answer.
fn configuration_with_vlans(input: &str, vlans: Vlans) -> String {
    let keys = |device| format!("driver = 'xdp'\ndevice = '{device}'");
    let neighbor = |number| {
        let (vlan, address, mac) = (vlans.of_gateway(number), gateway(number), Mac(SINK_MAC));
        format!("[[neighbor]]\ninterface = 'out{vlan}'\naddress = '{address}'\nmac = '{mac}'\n")
    };
    format!(
        "role = 'router'\ncores = [{SUBJECT_CORE}]\nroute_files = ['routes']\n{}{}",
        vlans.interfaces(&keys(input), &keys("out")),
        (0..GATEWAYS).map(neighbor).collect::<String>()
    )
}

/// Checks that a node has loaded `routes` routes, and returns the time that loading took. `sixhop`
/// is a command that already names the node's control socket.
pub fn route_load_seconds(mut sixhop: Command, routes: usize) -> Result<f64> {
    let status = output(sixhop.args(["status", "--json"]), PATIENCE)?.success()?;
    let status: Status =
        serde_json::from_str(&status).context("cannot parse the status of the node")?;
    ensure!(status.routes >= routes, "the node has {} of {routes} routes", status.routes);
    Ok(status.route_load_seconds)
}

/// Returns the peak resident memory, plus the reserved huge pages that the kernel counts apart.
pub fn peak_resident_bytes(process: u32) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let kilobytes = |field| {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        line.trim_end_matches("kB").trim().parse::<u64>().ok()
    };
    let resident = kilobytes("VmHWM:").context("the process has exited")?;
    Ok((resident + kilobytes("HugetlbPages:").unwrap_or(0)) * 1024)
}

/// Returns the total CPU time of the process's threads.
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
