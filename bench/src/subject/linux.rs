//! The kernel's own forwarding.

use std::net::{Ipv6Addr, TcpListener};

use anyhow::Result;
use sixhop_netns::Need;

use super::Subject;
use crate::testbed::kernel::{Router, ip_batch};
use crate::traffic::flood::{PORT, REMOTE, TARGET, UPSTREAM};
use crate::traffic::neighbors::ROUTER_ADDRESS;
use crate::traffic::table::{Table, route_lines};

/// The kernel as a subject. It uses no CPU without traffic, so it need not be suspended.
pub struct Linux {
    router: Router,
    /// The target of the SYN flood, in the flood case.
    listener: Option<TcpListener>,
}

impl Linux {
    pub fn install(router: &Router, table: &Table) -> Result<Self> {
        router.namespace.set_sysctl("net.ipv6.conf.all.forwarding", 1)?;
        router.steer_the_kernel()?;
        ip_batch(&router.namespace, &route_lines(table, "route add "))?;
        Ok(Self { router: router.clone(), listener: None })
    }

    fn listen(&mut self) -> Result<()> {
        let listen = || TcpListener::bind((Ipv6Addr::UNSPECIFIED, PORT));
        self.listener = None;
        self.listener = Some(self.router.namespace.enter(listen)??);
        Ok(())
    }
}

impl Subject for Linux {
    fn add_flood_targets(&mut self) -> Result<()> {
        let Router { namespace, input, .. } = &self.router;
        let commands = format!(
            "address add {TARGET}/64 dev {input}\naddress add {ROUTER_ADDRESS} dev out\n\
             route add {REMOTE}/32 via {UPSTREAM} dev {input}\n"
        );
        ip_batch(namespace, &commands)?;
        self.listen()
    }

    fn use_rules(&mut self, rules: &str) -> Result<()> {
        Need::Program("nft").check()?;
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, rules)?;
        self.router.namespace.run(&format!("nft -f {}", file.path().display())).map(drop)
    }

    /// Flushes the state that a flood has created, except for fragments, which cannot be flushed.
    fn stop(&mut self) -> Result<()> {
        if self.listener.is_none() {
            return Ok(());
        }
        ip_batch(&self.router.namespace, "neighbor flush all\nroute flush cache\n")?;
        self.listen()
    }
}
