//! The subject's namespace, and the steering of receive processing to the subject's core.
//!
//! By default a veth does the receiver's work on the sender's core. The generator would then do
//! half of the forwarding work and become the bottleneck.

use std::fs;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result};
use sixhop_netns::{Namespace, PATIENCE, output};

use crate::measure::SUBJECT_CORE;

/// The kind of the router's two devices.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    /// The subject does all its work on one core, as Linux does.
    Veth,
    /// As is the default of a veth, the generator's core runs the XDP program and copies each frame
    /// into the UMEM.
    UnsteeredVeth,
    Tap,
    /// DPDK opens a TAP only with `IFF_MULTI_QUEUE`, even for one queue.
    MultiQueueTap,
}

impl Links {
    pub fn are_taps(self) -> bool {
        matches!(self, Self::Tap | Self::MultiQueueTap)
    }
}

/// The subject's namespace, which has the devices `input` and `out`.
#[derive(Clone)]
pub struct Router {
    pub namespace: Namespace,
    pub input: String,
    pub links: Links,
}

impl Router {
    /// Returns a name that is unique on the host, so that the device's NAPI thread can be found.
    pub(super) fn input_name() -> String {
        format!("in{:08x}", RandomState::new().hash_one(()) as u32)
    }

    /// Steers the kernel's own receive processing to the subject's core with RPS.
    pub fn steer_the_kernel(&self) -> Result<()> {
        self.set_sysfs("queues/rx-0/rps_cpus", &format!("{:x}", 1 << SUBJECT_CORE))
    }

    /// Steers the XDP program, which must already be attached, and the copy into the UMEM.
    ///
    /// Busy polling would do that, but in Linux 6.18 it has no effect on a veth. The device
    /// therefore gets a NAPI thread, which runs every 200 µs like a NIC's moderated interrupt.
    pub fn steer_xdp(&self) -> Result<()> {
        if self.links != Links::Veth {
            return Ok(());
        }
        self.set_sysfs("napi_defer_hard_irqs", "2")?;
        self.set_sysfs("gro_flush_timeout", "200000")?;
        self.set_sysfs("threaded", "1")?;
        let name = format!("napi/{}", self.input);
        let thread = fs::read_dir("/proc")?.flatten().find(|process| {
            fs::read_to_string(process.path().join("comm")).is_ok_and(|is| is.starts_with(&name))
        });
        let thread = thread.context(
            "cannot see the kernel's threads: leave the container, or use `--case veth-unsteered`",
        )?;
        let id = thread.file_name().display().to_string();
        self.namespace.run(&format!("taskset --pid --cpu-list {SUBJECT_CORE} {id}"))?;
        self.namespace.run(&format!("chrt --fifo --pid 1 {id}")).map(drop)
    }

    fn set_sysfs(&self, setting: &str, value: &str) -> Result<()> {
        // The host's /sys shows only the host's devices, so mount the namespace's own.
        let script = r#"mount -t sysfs sysfs /sys && echo "$2" > "/sys/class/net/$0/$1""#;
        let mut command = self.namespace.command("unshare");
        command.args(["--mount", "sh", "-c", script, &self.input, setting, value]);
        output(&mut command, PATIENCE)?.success().map(drop)
    }
}
