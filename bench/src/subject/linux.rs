//! The kernel's own forwarding.

use anyhow::Result;

use super::Subject;
use crate::table::Table;
use crate::veth::{SUBJECT_CORE, Testbed, ip_batch, route_lines};

/// It uses no CPU while nothing arrives, so it need not be stopped.
pub struct Linux;

impl Linux {
    pub fn install(bed: &Testbed, table: &Table) -> Result<Self> {
        bed.router.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        // Without this, the kernel would forward on the sender's core.
        bed.set_sysfs("in/queues/rx-0/rps_cpus", &format!("{:x}", 1 << SUBJECT_CORE))?;
        ip_batch(&bed.router, &route_lines(table, "route add "))?;
        Ok(Self)
    }
}

impl Subject for Linux {}
