//! The subjects: the forwarders under test.

mod baseline;
pub mod dpdk;
mod huge_pages;
mod l3fwd;
mod linux;
mod sixhop;
mod tap_baseline;

use std::path::Path;

use anyhow::{Result, bail};

pub use self::huge_pages::DpdkMemory;
pub use self::sixhop::{FILTER_SECTION, RULE_FILE, peak_resident_bytes, route_load_seconds};
use crate::testbed::kernel::Router;
use crate::traffic::HOP_LIMIT;
use crate::traffic::table::Table;
use crate::traffic::vlans::Vlans;

/// A forwarder between the router's devices, which does all its work on the subject's core.
pub trait Subject {
    /// Configures the targets of the [floods](crate::traffic::flood): an address on each link, a
    /// route back to the senders, and a listening port.
    fn add_flood_targets(&mut self) -> Result<()> {
        bail!("this subject has no addresses of its own")
    }

    /// Configures VLAN interfaces in place of the two untagged ones.
    fn use_vlans(&mut self, _vlans: Vlans, _table: &Table) -> Result<()> {
        bail!("this subject has no VLANs")
    }

    /// Makes the subject filter with the rules of an nftables file.
    fn use_rules(&mut self, _rules: &str) -> Result<()> {
        bail!("this subject has no filter")
    }

    /// Returns when the subject is ready to forward.
    fn start(&mut self) -> Result<()> {
        Ok(())
    }

    /// Frees the core for the next subject.
    fn stop(&mut self) -> Result<()> {
        Ok(())
    }

    /// Returns a note for the report, if the subject could not be set up in the best way.
    fn note(&self) -> Option<String> {
        None
    }

    /// Measures the subject's costs other than forwarding. Called once, after the last measurement.
    fn footprint(&mut self) -> Result<Option<Footprint>> {
        Ok(None)
    }
}

/// A subject's costs other than forwarding.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// The median over all starts of the subject.
    pub route_load_seconds: f64,
    /// The peak resident memory in MB.
    pub peak_resident_mb: f64,
    /// The share of one core that the subject uses without traffic.
    pub idle_cpu_percent: f64,
}

/// A value of `--subject`.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum SubjectKind {
    /// `sixhop run`
    Sixhop,
    /// DPDK's sample router
    L3fwd,
    /// The kernel's own forwarding, on veth only
    Linux,
    /// A baseline forwarder without lookups, which shows the limit of the link
    #[value(name = "bare-loop")]
    Baseline,
}

impl SubjectKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sixhop => "sixhop",
            Self::L3fwd => "l3fwd",
            Self::Linux => "Linux",
            Self::Baseline => "bare loop",
        }
    }

    /// Returns the hop limit of a frame that this subject has forwarded.
    pub fn hop_limit(self) -> u8 {
        if self == Self::L3fwd { HOP_LIMIT } else { HOP_LIMIT - 1 }
    }

    /// Performs the subject's one-time setup.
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
            Self::Baseline => Box::new(baseline::Baseline::install(router)?),
        })
    }
}
