//! DPDK's sample router, on AF_XDP or on its own TAP driver.

use anyhow::Result;
use sixhop_netns::{PATIENCE, Process, Signal};
use sixhop_proto::wire::Mac;
use tempfile::TempDir;

use super::{DpdkMemory, Subject};
use crate::subject::dpdk;
use crate::testbed::kernel::Router;
use crate::traffic::table::Table;
use crate::traffic::{ROUTER_OUT_MAC, SINK_MAC};

/// A running l3fwd. It never sleeps, so it is suspended between its measurements.
pub struct L3fwd {
    process: Process,
    memory: DpdkMemory,
    _directory: TempDir,
}

impl L3fwd {
    pub fn install(router: &Router, table: &Table) -> Result<Self> {
        router.namespace.set_sysctl("net.ipv6.conf.all.disable_ipv6", 1)?;
        let directory = tempfile::tempdir()?;
        let mut command = router.namespace.command(dpdk::l3fwd()?);
        // The dispatcher needs a mounted BPF file system, and would only make l3fwd slower.
        command.env("LIBXDP_SKIP_DISPATCHER", "1");
        let devices = if router.links.are_taps() {
            let output = format!("net_tap1,iface=out,mac={}", Mac(ROUTER_OUT_MAC));
            [format!("net_tap0,iface={}", router.input), output]
        } else {
            [format!("net_af_xdp0,iface={}", router.input), "net_af_xdp1,iface=out".into()]
        };
        let (mut process, memory) =
            dpdk::start_l3fwd(command, directory.path(), devices, table, SINK_MAC)?;
        process.wait_for_line(dpdk::L3FWD_READY, PATIENCE)?;
        process.signal(Signal::STOP)?;
        router.steer_xdp()?;
        Ok(Self { process, memory, _directory: directory })
    }
}

impl Subject for L3fwd {
    fn note(&self) -> Option<String> {
        self.memory.note()
    }

    fn start(&mut self) -> Result<()> {
        self.process.signal(Signal::CONT)
    }

    fn stop(&mut self) -> Result<()> {
        self.process.signal(Signal::STOP)
    }
}
