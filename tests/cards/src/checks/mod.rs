//! The checks, each of which is a column of the table.

mod forwarding;

use anyhow::Result;
pub use forwarding::carries;

use crate::router::Router;

/// What a check found, unless it failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    /// The check passed, and the table shows this word.
    Found(String),
    /// The driver cannot do what the check needs, for this reason.
    NotApplicable(String),
}

/// A claim about the router.
pub struct Check {
    pub name: &'static str,
    pub claim: &'static str,
    /// Starts sixhop as needed. If it passes, it leaves the guest's devices as it found them.
    pub run: fn(&mut Router) -> Result<Outcome>,
}

pub const CHECKS: &[Check] = &[
    Check { name: "mode", claim: "sixhop picks the driver's best mode", run: forwarding::mode },
    Check { name: "slaac", claim: "the LAN's host configures itself", run: forwarding::slaac },
    Check { name: "sizes", claim: "packets of every size pass", run: forwarding::sizes },
    Check { name: "flows", claim: "512 UDP flows pass", run: forwarding::flows },
    Check { name: "tcp", claim: "TCP passes intact, with default offloads", run: forwarding::tcp },
    Check { name: "ipv4", claim: "the kernel's IPv4 passes beside it", run: forwarding::ipv4 },
    Check { name: "busy", claim: "traffic passes with busy polling", run: forwarding::busy },
];
