//! One subject between two memif links, whose other ends are the tester's.
//!
//! ```text
//!  generator ──memif 0──► subject ──memif 1──► sink
//!   core 0                core 1              core 0
//! ```

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail, ensure};
use sixhop_drivers::memif::Side;
use sixhop_netns::{PATIENCE, Process, Signal, output, wait_until};
use sixhop_proto::wire::Mac;
use tempfile::TempDir;

use crate::measure::{SUBJECT_CORE, on_core};
use crate::subject::{
    DpdkMemory, FILTER_SECTION, RULE_FILE, SubjectKind, dpdk, peak_resident_bytes,
    route_load_seconds,
};
use crate::testbed::memif::MemifLinks;
use crate::tester::{Check, NextHops, Tester};
use crate::traffic::flood::{PORT, REMOTE, TARGET, UPSTREAM};
use crate::traffic::neighbors::{ROUTER_ADDRESS, mac_of};
use crate::traffic::table::{Table, route_lines};
use crate::traffic::vlans::Vlans;
use crate::traffic::{ROUTER_IN_MAC, ROUTER_OUT_MAC, Traffic, gateway};

/// Writes sixhop's configuration and route file into `directory`, and returns the configuration's
/// path. The only setting that differs from the defaults turns Duplicate Address Detection off.
pub fn configure_sixhop(directory: &Path, table: &Table) -> Result<PathBuf> {
    let interface = |name, id, mac| {
        let mac = Mac(mac);
        format!(
            "[interface.{name}]\ndriver = 'memif'\nsocket = 'memif'\nid = {id}\nmac = '{mac}'\nnd.dad_transmits = 0\n"
        )
    };
    let text = format!(
        "role = 'router'\ncores = [{SUBJECT_CORE}]\nroute_files = ['routes']\n{}{}addresses = ['{ROUTER_ADDRESS}']\n",
        interface("in", 0, ROUTER_IN_MAC),
        interface("out", 1, ROUTER_OUT_MAC)
    );
    fs::write(directory.join("routes"), route_lines(table, ""))?;
    fs::write(directory.join("sixhop.toml"), text)?;
    Ok(directory.join("sixhop.toml"))
}

/// Like [`configure_sixhop`], with VLAN interfaces on both links.
fn configure_with_vlans(directory: &Path, table: &Table, vlans: Vlans) -> Result<PathBuf> {
    let keys =
        |id, mac| format!("driver = 'memif'\nsocket = 'memif'\nid = {id}\nmac = '{}'", Mac(mac));
    let interfaces = vlans.interfaces(&keys(0, ROUTER_IN_MAC), &keys(1, ROUTER_OUT_MAC));
    let text = format!(
        "role = 'router'\ncores = [{SUBJECT_CORE}]\nroute_files = ['routes']\n{interfaces}"
    );
    fs::write(directory.join("routes"), vlans.routes(table))?;
    fs::write(directory.join("sixhop.toml"), text)?;
    Ok(directory.join("sixhop.toml"))
}

enum Forwarder {
    /// A process, which is suspended between its measurements.
    Program(Process),
    Loop(Box<MemifLinks>),
}

/// A running subject, and the tester that is connected to it.
pub struct MemifTestbed {
    pub kind: SubjectKind,
    pub tester: Tester<MemifLinks>,
    /// The time that sixhop took to load its routes. `None` for other subjects.
    pub load_seconds: Option<f64>,
    forwarder: Forwarder,
    /// The memory of l3fwd. `None` for other subjects.
    pub dpdk_memory: Option<DpdkMemory>,
    program: PathBuf,
    directory: TempDir,
}

impl MemifTestbed {
    /// Starts the subject. `program` is the path of sixhop. The traffic is 64-byte frames to
    /// destinations in `table`.
    pub fn new(kind: SubjectKind, table: &Table, program: &Path) -> Result<Self> {
        Self::start(kind, table, program, |directory| configure_sixhop(directory, table))
    }

    /// Starts sixhop with the targets of the [floods](crate::traffic::flood): an address on the
    /// ingress link, a route back to the senders, and a listening port.
    pub fn with_flood_targets(table: &Table, program: &Path) -> Result<Self> {
        Self::start(SubjectKind::Sixhop, table, program, |directory| {
            let path = configure_sixhop(directory, table)?;
            let targets =
                format!("services.discard = {PORT}\n[interface.in]\naddresses = ['{TARGET}/64']\n");
            fs::write(&path, fs::read_to_string(&path)?.replace("[interface.in]\n", &targets))?;
            let mut routes = fs::File::options().append(true).open(directory.join("routes"))?;
            writeln!(routes, "{REMOTE}/32 via {UPSTREAM} dev in")?;
            Ok(path)
        })
    }

    /// Starts sixhop with `vlans` on both links.
    pub fn with_vlans(table: &Table, program: &Path, vlans: Vlans) -> Result<Self> {
        let configure = |directory: &Path| match vlans.are_used() {
            true => configure_with_vlans(directory, table, vlans),
            false => configure_sixhop(directory, table),
        };
        let mut testbed = Self::start(SubjectKind::Sixhop, table, program, configure)?;
        testbed.tester.link.vlans = vlans;
        Ok(testbed)
    }

    /// Starts sixhop with the rules of an nftables file, and with `more` at the end of its configuration.
    pub fn with_rules(table: &Table, program: &Path, rules: &str, more: &str) -> Result<Self> {
        Self::start(SubjectKind::Sixhop, table, program, |directory| {
            let path = configure_sixhop(directory, table)?;
            fs::write(directory.join(RULE_FILE), rules)?;
            fs::write(&path, fs::read_to_string(&path)? + FILTER_SECTION + more)?;
            Ok(path)
        })
    }

    /// Replaces the rule file, which sixhop reads at its next reload.
    pub fn write_rules(&self, rules: &str) -> Result<()> {
        Ok(fs::write(self.directory.path().join(RULE_FILE), rules)?)
    }

    /// Resumes sixhop for one of its commands, and returns the command's output.
    pub fn ask(&mut self, arguments: &[&str]) -> Result<String> {
        let Forwarder::Program(process) = &mut self.forwarder else { bail!("not a program") };
        let mut command = sixhop_netns::command(&self.program);
        command.arg("--socket").arg(self.directory.path().join("control")).args(arguments);
        process.signal(Signal::CONT)?;
        let answer = output(&mut command, PATIENCE).and_then(|it| it.success());
        process.signal(Signal::STOP).and(answer)
    }

    fn start(
        kind: SubjectKind,
        table: &Table,
        program: &Path,
        configure: impl FnOnce(&Path) -> Result<PathBuf>,
    ) -> Result<Self> {
        let (directory, traffic) = (tempfile::tempdir()?, Traffic::toward(table));
        let mut check = Check { hop_limit: kind.hop_limit(), next_hops: NextHops::any_gateway() };
        let (mut load_seconds, mut dpdk_memory) = (None, None);
        let mut forwarder = match kind {
            SubjectKind::Sixhop => {
                check.next_hops = NextHops::of_table(table, &traffic);
                let command = || {
                    let mut command = sixhop_netns::command(program);
                    command.arg("--socket").arg(directory.path().join("control"));
                    command
                };
                let configuration = configure(directory.path())?;
                let mut process = Process::spawn(command().arg("run").arg(configuration))?;
                process.wait_for_line("ready", PATIENCE)?;
                load_seconds = Some(route_load_seconds(command(), table.prefixes.len())?);
                Forwarder::Program(process)
            }
            SubjectKind::L3fwd => {
                let socket = directory.path().join("memif");
                let devices = [(0, ROUTER_IN_MAC), (1, ROUTER_OUT_MAC)].map(|(id, mac)| {
                    let (socket, mac) = (socket.display(), Mac(mac));
                    format!("net_memif{id},id={id},role=server,mac={mac},socket-abstract=no,socket={socket}")
                });
                let command = sixhop_netns::command(dpdk::l3fwd()?);
                let next_hop = mac_of(gateway(0));
                let (process, memory) =
                    dpdk::start_l3fwd(command, directory.path(), devices, table, next_hop)?;
                dpdk_memory = Some(memory);
                Forwarder::Program(process)
            }
            SubjectKind::Baseline => {
                Forwarder::Loop(MemifLinks::open(directory.path(), Side::Server)?.into())
            }
            SubjectKind::Linux => bail!("Linux has no memif"),
        };
        let mut links = MemifLinks::open(directory.path(), Side::Client)?;
        wait_until("the memif links", PATIENCE, || match &mut forwarder {
            Forwarder::Loop(others) => Ok(others.are_up() & links.are_up()),
            Forwarder::Program(process) => {
                ensure!(process.is_running(), "the process has exited:\n{}", process.stderr());
                Ok(links.are_up())
            }
        })?;
        if let Forwarder::Program(process) = &mut forwarder {
            if kind == SubjectKind::L3fwd {
                process.wait_for_line(dpdk::L3FWD_READY, PATIENCE)?;
            }
            process.signal(Signal::STOP)?;
        }
        let tester = Tester::new(links, traffic, check);
        Ok(Self {
            kind,
            tester,
            load_seconds,
            forwarder,
            dpdk_memory,
            program: program.into(),
            directory,
        })
    }

    /// Resumes the subject, warms it up, and calls `measure`.
    pub fn turn<T>(
        &mut self,
        measure: impl FnOnce(&mut Tester<MemifLinks>) -> Result<T>,
    ) -> Result<T> {
        let Self { tester, forwarder, .. } = self;
        let measure = || tester.warm_up().and_then(|()| measure(tester));
        match forwarder {
            Forwarder::Program(process) => {
                process.signal(Signal::CONT)?;
                let outcome = measure();
                ensure!(process.is_running(), "the process has exited:\n{}", process.stderr());
                process.signal(Signal::STOP).and(outcome)
            }
            Forwarder::Loop(links) => {
                let stop = AtomicBool::new(false);
                std::thread::scope(|scope| {
                    let thread =
                        scope.spawn(|| on_core(SUBJECT_CORE, || links.forward_until(&stop)));
                    let outcome = measure();
                    stop.store(true, Ordering::Relaxed);
                    thread.join().expect("the loop panicked").and(outcome)
                })
            }
        }
    }

    /// Returns the subject's peak resident memory in MB, or `None` if the subject is not a process.
    pub fn peak_resident_mb(&self) -> Result<Option<f64>> {
        let Forwarder::Program(process) = &self.forwarder else { return Ok(None) };
        Ok(Some(peak_resident_bytes(process.id())? as f64 / 1e6))
    }
}
