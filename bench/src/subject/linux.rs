//! The kernel's own forwarding.

use anyhow::Result;

use super::Subject;
use crate::table::Table;
use crate::veth::{Router, ip_batch, route_lines};

/// It uses no CPU while nothing arrives, so it need not be stopped.
pub struct Linux;

impl Linux {
    pub fn install(router: &Router, table: &Table) -> Result<Self> {
        router.namespace.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        router.steer_the_kernel()?;
        ip_batch(&router.namespace, &route_lines(table, "route add "))?;
        Ok(Self)
    }
}

impl Subject for Linux {}
