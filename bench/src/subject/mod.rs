//! The forwarders that are measured.

mod bare_loop;
mod l3fwd;
mod linux;
mod sixhop;

use std::path::Path;

use anyhow::{Result, bail};

pub use self::sixhop::{peak_resident_bytes, route_load_seconds};
use crate::table::Table;
use crate::traffic::HOP_LIMIT;
use crate::veth::Router;

/// A forwarder between the router's devices, which does all its work on the subject's core.
pub trait Subject {
    /// Gives it what [floods](crate::flood) aim at: an address on each link, a route back to their
    /// senders and a port that listens.
    fn expose(&mut self) -> Result<()> {
        bail!("it has no addresses of its own")
    }

    /// Returns when it is ready to forward.
    fn start(&mut self) -> Result<()> {
        Ok(())
    }

    /// Leaves the core to the next subject.
    fn stop(&mut self) -> Result<()> {
        Ok(())
    }

    /// What it costs apart from forwarding. It is asked once, after the last measurement.
    fn footprint(&mut self) -> Result<Option<Footprint>> {
        Ok(None)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// The median over its starts.
    pub route_load_seconds: f64,
    /// The most that was resident at any time, in millions of bytes.
    pub peak_resident_mb: f64,
    /// The share of one core that it uses with no traffic.
    pub idle_cpu_percent: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Kind {
    /// `sixhop run`
    Sixhop,
    /// DPDK's sample router
    L3fwd,
    /// The kernel's own forwarding, on veth only
    Linux,
    /// A loop that looks nothing up: the limit of the link
    BareLoop,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sixhop => "sixhop",
            Self::L3fwd => "l3fwd",
            Self::Linux => "Linux",
            Self::BareLoop => "bare loop",
        }
    }

    /// The hop limit of a frame that it has forwarded.
    pub fn hop_limit(self) -> u8 {
        if self == Self::L3fwd { HOP_LIMIT } else { HOP_LIMIT - 1 }
    }

    /// Does what needs doing only once.
    pub fn install(
        self,
        router: &Router,
        table: &Table,
        program: &Path,
    ) -> Result<Box<dyn Subject>> {
        Ok(match self {
            Self::Sixhop => Box::new(sixhop::Sixhop::install(router, table, program)?),
            Self::L3fwd => Box::new(l3fwd::L3fwd::install(router, table)?),
            Self::Linux => Box::new(linux::Linux::install(router, table)?),
            Self::BareLoop => Box::new(bare_loop::BareLoop::install(router)?),
        })
    }
}
