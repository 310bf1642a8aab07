//! DPDK's sample router, on AF_XDP.

use anyhow::Result;
use sixhop_netns::{PATIENCE, Process, Signal};
use tempfile::TempDir;

use super::Subject;
use crate::dpdk;
use crate::table::Table;
use crate::veth::{Router, SINK_MAC};

/// It never sleeps, so it is stopped between its turns.
pub struct L3fwd {
    process: Process,
    _folder: TempDir,
}

impl L3fwd {
    pub fn install(router: &Router, table: &Table) -> Result<Self> {
        router.namespace.set_sysctl("net.ipv6.conf.all.disable_ipv6", 1)?;
        let folder = tempfile::tempdir()?;
        let mut command = router.namespace.command(dpdk::l3fwd()?);
        // The dispatcher needs a mounted BPF file system, and would only add to the peer's cost.
        command.env("LIBXDP_SKIP_DISPATCHER", "1");
        let devices =
            [format!("net_af_xdp0,iface={}", router.input), "net_af_xdp1,iface=out".into()];
        let mut process = dpdk::start_l3fwd(command, folder.path(), devices, table, SINK_MAC)?;
        process.wait_for_line(dpdk::L3FWD_READY, PATIENCE)?;
        process.signal(Signal::STOP)?;
        router.steer_xdp()?;
        Ok(Self { process, _folder: folder })
    }
}

impl Subject for L3fwd {
    fn start(&mut self) -> Result<()> {
        self.process.signal(Signal::CONT)
    }

    fn stop(&mut self) -> Result<()> {
        self.process.signal(Signal::STOP)
    }
}
