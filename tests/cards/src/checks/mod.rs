//! The checks, each of which is a column of the table.

mod forwarding;
mod lifecycle;
mod modes;
mod mtu;
mod resets;
pub mod systemd;
mod vlans;

use anyhow::Result;
pub use forwarding::carries;

use crate::router::Router;

/// What a check found, unless it failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    /// The check passed, and the table shows this word.
    Found(String),
    /// The check does not depend on the NIC, and runs with another.
    Skipped,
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
    Check { name: "mode", claim: "sixhop picks the driver's best mode", run: modes::automatic },
    Check { name: "slaac", claim: "the LAN's host configures itself", run: forwarding::slaac },
    Check { name: "sizes", claim: "packets of every size pass", run: forwarding::sizes },
    Check { name: "flows", claim: "512 UDP flows pass", run: forwarding::flows },
    Check { name: "tcp", claim: "TCP passes intact, with default offloads", run: forwarding::tcp },
    Check { name: "ipv4", claim: "the kernel's IPv4 passes beside it", run: forwarding::ipv4 },
    Check {
        name: "link",
        claim: "traffic resumes after the cable is pulled, and after a link reset",
        run: resets::link,
    },
    Check { name: "rings", claim: "traffic resumes after `ethtool -G`", run: resets::rings },
    Check {
        name: "queues",
        claim: "every queue is served after `ethtool -L`",
        run: resets::queues,
    },
    Check {
        name: "mtu",
        claim: "the MTU can change while sixhop runs, and be configured",
        run: mtu::changes,
    },
    Check {
        name: "jumbo",
        claim: "an MTU of 9000 works, or else the largest that the error names",
        run: mtu::jumbo,
    },
    Check { name: "busy", claim: "traffic passes with busy polling", run: modes::busy },
    Check { name: "xdp-mode", claim: "each `xdp_mode` works or is refused", run: modes::forced },
    Check {
        name: "vlan",
        claim: "tagged interfaces work beside the untagged one and the kernel's VLANs",
        run: vlans::tagged,
    },
    Check {
        name: "user",
        claim: "an ordinary user needs only the four documented capabilities",
        run: lifecycle::ordinary_user,
    },
    Check { name: "stop", claim: "a stop leaves the NIC as it was", run: lifecycle::stop },
    Check {
        name: "kill",
        claim: "a restart after SIGKILL works, and its stop restores the NIC",
        run: lifecycle::kill,
    },
    Check {
        name: "tap",
        claim: "only the queues in use are bound, on a TAP device with 256 allocated",
        run: modes::allocated_queues,
    },
];
