//! The forwarders that are measured.

mod bare_loop;
mod linux;
mod sixhop;

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

pub use self::sixhop::peak_resident_bytes;
use crate::table::Table;
use crate::veth::Router;

/// A forwarder between the router's devices, which does all its work on the subject's core.
pub trait Subject {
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

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Footprint {
    /// The median over its starts.
    pub route_load_seconds: f64,
    /// The most that was resident at any time, in millions of bytes.
    pub peak_resident_mb: f64,
    /// The share of one core that it uses with no traffic.
    pub idle_cpu_percent: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// `sixhop run` on AF_XDP
    Sixhop,
    /// The kernel's own forwarding
    Linux,
    /// An AF_XDP loop that looks nothing up: the limit of the link
    BareLoop,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sixhop => "sixhop",
            Self::Linux => "Linux",
            Self::BareLoop => "bare loop",
        }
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
            Self::Linux => Box::new(linux::Linux::install(router, table)?),
            Self::BareLoop => Box::new(bare_loop::BareLoop::install(router)?),
        })
    }
}
