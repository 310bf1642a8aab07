//! Checks for the privileges and programs that a test or the demo needs.

use std::env;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, sched_getaffinity};

use crate::{Namespace, PATIENCE, command, output};

/// The Python that sees the modules of Debian's packages.
pub const SYSTEM_PYTHON: &str = "/usr/bin/python3";

/// A requirement that not every system or user meets.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// The privilege to create network namespaces, and `ip` to configure them.
    Namespaces,
    /// [`Need::Namespaces`], and access to /dev/net/tun.
    Tap,
    /// [`Need::Namespaces`], and the right to load XDP programs.
    Xdp,
    /// Being root on the host, and so able to switch to another user.
    Root,
    /// A build with debug assertions.
    DebugBuild,
    /// At least this many cores to run on.
    Cores(usize),
    /// A program, by its name or its path.
    Program(&'static str),
    /// Modules of the [`SYSTEM_PYTHON`].
    Python(&'static [&'static str]),
}

impl Need {
    /// Fails if the requirement is not met, with a message that explains how to meet it.
    pub fn check(self) -> Result<()> {
        match self {
            Need::Namespaces => {
                Need::Program("ip").check()?;
                Namespace::new().map(drop)
            }
            Need::Tap => {
                Need::Namespaces.check()?;
                File::options().read(true).write(true).open("/dev/net/tun").map(drop).context(
                    "cannot open /dev/net/tun (fix: `sudo modprobe tun; \
                     sudo chmod 0666 /dev/net/tun`, its usual mode)",
                )
            }
            Need::Xdp => {
                Need::Namespaces.check()?;
                Need::Root.check().context("cannot load XDP programs")
            }
            Need::Root => {
                ensure!(is_real_root(), "this needs root (fix: use sudo)");
                Ok(())
            }
            Need::DebugBuild => {
                ensure!(cfg!(debug_assertions), "this needs a debug build (fix: omit --release)");
                Ok(())
            }
            Need::Cores(count) => {
                ensure!(cores().len() >= count, "this needs {count} cores");
                Ok(())
            }
            Need::Python(modules) => modules.iter().try_for_each(|module| {
                let import = format!("import {module}");
                let tried = output(command(SYSTEM_PYTHON).args(["-c", &import]), PATIENCE);
                ensure!(
                    tried.is_ok_and(|it| it.status.success()),
                    "{module} is not installed (fix: `sudo apt-get install python3-{module}`)"
                );
                Ok(())
            }),
            Need::Program(name) => find_program(name).map(drop).with_context(|| {
                format!("`{name}` is not installed (fix: `sudo apt-get install {}`)", package(name))
            }),
        }
    }
}

/// Returns whether a test can run: `if !require(&[Need::Xdp]) { return; }`. If it cannot, the test
/// is reported as skipped on standard error.
///
/// # Panics
///
/// Panics instead of skipping when `CI=true`, so that CI cannot pass by running nothing.
#[must_use]
pub fn require(needs: &[Need]) -> bool {
    let Err(why) = needs.iter().try_for_each(|need| need.check()) else { return true };
    assert!(env::var("CI").as_deref() != Ok("true"), "CI must run this test, but {why:#}");
    report_skipped(format_args!("{why:#}"));
    false
}

/// Reports on standard error that the current test is skipped. Call it directly only for third-party
/// data, which CI does not have either.
pub fn report_skipped(why: impl std::fmt::Display) {
    let thread = std::thread::current();
    // Not `eprintln!`, whose output the test runner hides when a test passes.
    let _ = writeln!(io::stderr(), "skipped {}: {why}", thread.name().unwrap_or("a test"));
}

/// Looks for a program on the `PATH`, and in the `sbin` directories that a user's `PATH` often
/// lacks.
pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|directory| directory.join(name))
        .find(|file| file.is_file())
}

/// The cores on which this thread may run.
pub fn cores() -> Vec<usize> {
    let allowed = sched_getaffinity(None).unwrap_or_default();
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
}

/// The kernel allows BPF only for the host's root, not for the root of a user namespace.
fn is_real_root() -> bool {
    let maps_every_user = std::fs::read_to_string("/proc/self/uid_map")
        .map_or(true, |map| map.split_whitespace().eq(["0", "0", "4294967295"]));
    maps_every_user
        && capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_ADMIN))
}

/// The Debian package that has a program.
fn package(program: &str) -> &str {
    match program {
        "ip" | "ss" | "tc" => "iproute2",
        "bird" => "bird2",
        "promtool" => "prometheus",
        "dnsmasq" => "dnsmasq-base",
        "nc" => "netcat-openbsd",
        "dpdk-testpmd" => "dpdk-dev",
        "ping" => "iputils-ping",
        "tracepath" => "iputils-tracepath",
        "/usr/lib/frr/zebra" | "/usr/lib/frr/ospf6d" => "frr",
        "rdisc6" => "ndisc6",
        "dpkg-shlibdeps" => "dpkg-dev",
        "man" => "man-db",
        "strip" => "binutils",
        "systemd-analyze" => "systemd",
        "chrt" | "nsenter" | "setpriv" | "taskset" | "unshare" => "util-linux",
        same => same,
    }
}
