//! One subject between two memif links, whose other ends are the tester's.
//!
//! ```text
//!  generator ──memif 0──► subject ──memif 1──► sink
//!   core 0                core 1              core 0
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, bail, ensure};
use sixhop_drivers::memif::{Memif, MemifPort, Settings, Side, Sockets};
use sixhop_drivers::{BATCH, Device, Options, Pool, Port};
use sixhop_netns::{PATIENCE, Process, Signal, wait_until};
use sixhop_proto::wire::Mac;
use tempfile::TempDir;

use crate::dpdk;
use crate::hosts::{ROUTER_ADDRESS, mac_of};
use crate::load::{Check, Link, NextHops, Tester};
use crate::race::on_core;
use crate::subject::{Kind, peak_resident_bytes, route_load_seconds};
use crate::table::Table;
use crate::traffic::{FRAME_BYTES, HOP_LIMIT_AT, LONGEST_FRAME, Traffic};
use crate::veth::{ROUTER_IN_MAC, ROUTER_OUT_MAC, SUBJECT_CORE, gateway, route_lines};

/// One side of both links.
pub struct Ends {
    ports: [MemifPort; 2],
    devices: [Memif; 2],
    /// Where a long frame is put together.
    scratch: Box<[u8; LONGEST_FRAME]>,
}

impl Ends {
    pub fn open(folder: &Path, side: Side) -> Result<Self> {
        let mut sockets = Sockets::default();
        let mut open = |id| {
            sockets.open(&Options::new("memif"), &Settings::new(folder.join("memif"), id, side))
        };
        let mut devices = [open(0)?, open(1)?];
        let ports = [devices[0].port_by_hand(0)?, devices[1].port_by_hand(0)?];
        Ok(Self { ports, devices, scratch: Box::new([0; LONGEST_FRAME]) })
    }

    pub fn are_up(&mut self) -> bool {
        self.devices.each_mut().map(|device| device.link().up) == [true; 2]
    }

    /// Makes frames look routed, through the driver that sixhop uses, until `stop` is set.
    fn pass_frames_on(&mut self, stop: &AtomicBool) -> Result<()> {
        let (mut pool, mut frames) = (Pool::new()?, Vec::with_capacity(BATCH));
        while !stop.load(Ordering::Relaxed) {
            if self.ports[0].receive(&mut pool, &mut frames) > 0 {
                for frame in &mut frames {
                    frame[..6].copy_from_slice(&mac_of(gateway(0)));
                    frame[6..12].copy_from_slice(&ROUTER_OUT_MAC);
                    frame[HOP_LIMIT_AT] -= 1;
                }
                self.ports[1].transmit(&mut pool, &mut frames);
            }
        }
        Ok(())
    }
}

impl Link for Ends {
    #[inline]
    fn send(&mut self, starts: &[[u8; FRAME_BYTES]]) -> usize {
        self.ports[0].send(starts, &mut *self.scratch, Traffic::whole)
    }

    #[inline]
    fn receive(&mut self, each: impl FnMut(&[u8], usize)) -> usize {
        self.ports[1].peek_and_discard(each)
    }

    fn reply(&mut self, frame: &[u8]) {
        self.ports[1].send(&[frame], &mut (), |frame, ()| frame);
    }
}

/// Writes sixhop's files into `folder`, and gives the configuration's path. Only the wait for
/// Duplicate Address Detection differs from the defaults.
pub fn configure_sixhop(folder: &Path, table: &Table) -> Result<PathBuf> {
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
    fs::write(folder.join("routes"), route_lines(table, ""))?;
    fs::write(folder.join("sixhop.toml"), text)?;
    Ok(folder.join("sixhop.toml"))
}

enum Forwarder {
    /// It is stopped between its turns.
    Program(Process),
    Loop(Box<Ends>),
}

pub struct Bed {
    pub kind: Kind,
    pub tester: Tester<Ends>,
    /// For sixhop.
    pub load_seconds: Option<f64>,
    forwarder: Forwarder,
    _folder: TempDir,
}

impl Bed {
    /// `program` is sixhop. The traffic is small frames toward `table`.
    pub fn new(kind: Kind, table: &Table, program: &Path) -> Result<Self> {
        let (folder, traffic) = (tempfile::tempdir()?, Traffic::toward(table));
        let mut check = Check { hop_limit: kind.hop_limit(), next_hops: NextHops::any_gateway() };
        let mut load_seconds = None;
        let mut forwarder = match kind {
            Kind::Sixhop => {
                check.next_hops = NextHops::of_table(table, &traffic);
                let command = || {
                    let mut command = sixhop_netns::command(program);
                    command.arg("--socket").arg(folder.path().join("control"));
                    command
                };
                let configuration = configure_sixhop(folder.path(), table)?;
                let mut process = Process::spawn(command().arg("run").arg(configuration))?;
                process.wait_for_line("ready", PATIENCE)?;
                load_seconds = Some(route_load_seconds(command(), table.prefixes.len())?);
                Forwarder::Program(process)
            }
            Kind::L3fwd => {
                let socket = folder.path().join("memif");
                let devices = [(0, ROUTER_IN_MAC), (1, ROUTER_OUT_MAC)].map(|(id, mac)| {
                    let (socket, mac) = (socket.display(), Mac(mac));
                    format!("net_memif{id},id={id},role=server,mac={mac},socket-abstract=no,socket={socket}")
                });
                let command = sixhop_netns::command(dpdk::l3fwd()?);
                let next_hop = mac_of(gateway(0));
                Forwarder::Program(dpdk::start_l3fwd(
                    command,
                    folder.path(),
                    devices,
                    table,
                    next_hop,
                )?)
            }
            Kind::BareLoop => Forwarder::Loop(Ends::open(folder.path(), Side::Server)?.into()),
            Kind::Linux => bail!("Linux has no memif"),
        };
        let mut ends = Ends::open(folder.path(), Side::Client)?;
        wait_until("the memif links", PATIENCE, || match &mut forwarder {
            Forwarder::Loop(others) => Ok(others.are_up() & ends.are_up()),
            Forwarder::Program(process) => {
                ensure!(process.is_running(), "it has ended:\n{}", process.stderr());
                Ok(ends.are_up())
            }
        })?;
        if let Forwarder::Program(process) = &mut forwarder {
            if kind == Kind::L3fwd {
                process.wait_for_line(dpdk::L3FWD_READY, PATIENCE)?;
            }
            process.signal(Signal::STOP)?;
        }
        let tester = Tester::new(ends, traffic, check);
        Ok(Self { kind, tester, load_seconds, forwarder, _folder: folder })
    }

    /// Gives the subject its core, and warms it up for `measure`.
    pub fn turn<T>(&mut self, measure: impl FnOnce(&mut Tester<Ends>) -> Result<T>) -> Result<T> {
        let Self { tester, forwarder, .. } = self;
        let measure = || tester.warm_up().and_then(|()| measure(tester));
        match forwarder {
            Forwarder::Program(process) => {
                process.signal(Signal::CONT)?;
                let outcome = measure();
                ensure!(process.is_running(), "it has ended:\n{}", process.stderr());
                process.signal(Signal::STOP).and(outcome)
            }
            Forwarder::Loop(ends) => {
                let stop = AtomicBool::new(false);
                std::thread::scope(|scope| {
                    let thread =
                        scope.spawn(|| on_core(SUBJECT_CORE, || ends.pass_frames_on(&stop)));
                    let outcome = measure();
                    stop.store(true, Ordering::Relaxed);
                    thread.join().expect("the loop panicked").and(outcome)
                })
            }
        }
    }

    /// The most that was resident at any time, in millions of bytes, if it is a program.
    pub fn peak_resident_mb(&self) -> Result<Option<f64>> {
        let Forwarder::Program(process) = &self.forwarder else { return Ok(None) };
        Ok(Some(peak_resident_bytes(process.id())? as f64 / 1e6))
    }
}
